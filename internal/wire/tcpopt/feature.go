// Package tcpopt is the vocabulary that the rest of aggfw shares: the names of
// features and anomalies, the code points, and the one record that stands for
// an option wherever it was found.
package tcpopt

import (
	"fmt"
	"iter"
	"math/bits"
	"regexp"
	"slices"
	"sync"
	"sync/atomic"
)

// A Feature is what an option negotiates or carries. It has one name in every
// form: kind 34, ExID 0xF989 and bit 1.1 are all FastOpen.
type Feature uint8

// The features of IANA's two registries, and of the drafts.
const (
	Unknown Feature = iota
	MSS
	WindowScale
	SACKPermitted
	SACK
	Echo
	EchoReply
	Timestamps
	PartialOrderPermitted
	PartialOrderProfile
	CC
	CCNew
	CCEcho
	AltChecksumRequest
	AltChecksumData
	Skeeter
	Bubba
	TrailerChecksum
	MD5
	SCPSCapabilities
	SelectiveNAK
	RecordBoundaries
	CorruptionExperienced
	SNAP
	CompressionFilter
	QuickStart
	UserTimeout
	TCPAO
	MPTCP
	FastOpen
	ENO
	AccECN
	AckRateRequest
	BidirectionalTraceroute
	HostID
	ASCompensation
	Capability
	SCONE
	TimestampInterval
	SMCR
	LowLatency
	EDO
	Aggregated
	InnerSpace
	InnerSpaceEcho
	ModeSwitch

	// MaxFeatures bounds every Feature, the ones from Define included.
	MaxFeatures = 64
)

var builtinNames = []string{
	Unknown: "unknown", MSS: "mss", WindowScale: "window_scale", SACKPermitted: "sack_permitted",
	SACK: "sack", Echo: "echo", EchoReply: "echo_reply", Timestamps: "timestamps",
	PartialOrderPermitted: "partial_order_permitted", PartialOrderProfile: "partial_order_profile",
	CC: "cc", CCNew: "cc_new", CCEcho: "cc_echo",
	AltChecksumRequest: "alt_checksum_request", AltChecksumData: "alt_checksum_data",
	Skeeter: "skeeter", Bubba: "bubba", TrailerChecksum: "trailer_checksum", MD5: "md5",
	SCPSCapabilities: "scps_capabilities", SelectiveNAK: "selective_nak", RecordBoundaries: "record_boundaries",
	CorruptionExperienced: "corruption_experienced", SNAP: "snap", CompressionFilter: "compression_filter",
	QuickStart: "quick_start", UserTimeout: "user_timeout", TCPAO: "tcp_ao", MPTCP: "mptcp",
	FastOpen: "fast_open", ENO: "eno", AccECN: "accecn", AckRateRequest: "ack_rate_request",
	BidirectionalTraceroute: "bidirectional_traceroute", HostID: "host_id", ASCompensation: "as_compensation",
	Capability: "capability", SCONE: "scone", TimestampInterval: "timestamp_interval", SMCR: "smc_r",
	LowLatency: "low_latency", EDO: "edo", Aggregated: "aggregated", InnerSpace: "inner_space",
	InnerSpaceEcho: "inner_space_echo", ModeSwitch: "mode_switch",
}

// Names are interned for the life of the process, so that a set of features
// fits one word and prints without a table at hand.
var (
	defineMu     sync.Mutex
	definedNames atomic.Pointer[[]string]
	validName    = regexp.MustCompile(`^[a-z][a-z0-9_]{0,31}$`)
)

func names() []string {
	if p := definedNames.Load(); p != nil {
		return *p
	}
	return builtinNames
}

// Define returns the feature with this name, and makes one if the name is new.
// It serves bit registries that name an operator's own experiment.
func Define(name string) (Feature, error) {
	defineMu.Lock()
	defer defineMu.Unlock()
	if f, ok := Named(name); ok {
		return f, nil
	}
	if !validName.MatchString(name) {
		return Unknown, fmt.Errorf("%q is not a name: use up to 32 of a-z, 0-9 and _", name)
	}
	all := append(slices.Clone(names()), name)
	if len(all) > MaxFeatures {
		return Unknown, fmt.Errorf("no room for %q: at most %d names can be added", name, MaxFeatures-len(builtinNames))
	}
	definedNames.Store(&all)
	return Feature(len(all) - 1), nil
}

// Named returns the feature with this name.
func Named(name string) (Feature, bool) {
	i := slices.Index(names(), name)
	return Feature(max(i, 0)), i >= 0
}

// Features returns every feature that has a name.
func Features() Set { return ^Set(0) >> (MaxFeatures - len(names())) }

// String returns the name that policy sees.
func (f Feature) String() string { return names()[f] }

// NeedNoOffer has the features that may be in a SYN-ACK although the SYN lacked them.
const NeedNoOffer Set = 1<<MSS | 1<<UserTimeout | 1<<AccECN

// A Set is a set of features. Sets combine with |, & and &^.
type Set uint64

// SetOf returns the set of the given features.
func SetOf(features ...Feature) Set {
	var s Set
	for _, f := range features {
		s.Add(f)
	}
	return s
}

// Has reports whether f is in the set.
func (s Set) Has(f Feature) bool { return s&(1<<f) != 0 }

// Add puts f in the set.
func (s *Set) Add(f Feature) { *s |= 1 << f }

// All yields the features in rising order.
func (s Set) All() iter.Seq[Feature] {
	return func(yield func(Feature) bool) {
		for s != 0 && yield(Feature(bits.TrailingZeros64(uint64(s)))) {
			s &= s - 1
		}
	}
}

// Names returns the names in the set, sorted. The result is never nil.
func (s Set) Names() []string {
	out := []string{}
	for f := range s.All() {
		out = append(out, f.String())
	}
	slices.Sort(out)
	return out
}
