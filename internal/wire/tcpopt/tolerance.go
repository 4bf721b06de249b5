package tcpopt

import "slices"

// A Stripping says from which segments an option may be stripped.
type Stripping uint8

// The values, from the strictest. Any option but a signature may also be stripped on a
// connection where its feature is known to be off.
const (
	StripNever         Stripping = iota
	StripFromSYN                 // a server that has seen the offer has the feature on
	StripFromHandshake           // the server waits for the third segment to confirm it
	StripAnywhere                // no end relies on its arrival
)

// A Tolerance says which edits of an option leave the two ends in agreement.
type Tolerance struct {
	Features Set
	// Subtypes, unless empty, narrows a row of MPTCP.
	Subtypes []Subtype
	// Offers are the other options of a SYN that turn it on.
	Offers Set
	// Late marks an option that only segments after the handshake carry.
	Late    bool
	Strip   Stripping
	Rewrite bool
	// Why gives the reason, and Source the text or the code that shows it.
	Why, Source string
}

const (
	linuxInput = "Linux 6.12, net/ipv4/tcp_input.c: "
	linuxMPTCP = "Linux 6.12, net/mptcp/: "

	// All that can be said of any option is that its receiver may not know it.
	whyNothingKnown = "A SYN without it is that of a host that lacks it. No other edit is known to be safe."
	optionsIgnored  = "RFC 9293 section 3.1, MUST-6"
)

// Tolerances is the one table of what each option tolerates. The safety rules and
// the checks of a policy read it, and docs/options.md prints it. The first row that
// matches an option applies. A name that the config defines gets the last row.
var Tolerances = []Tolerance{
	{
		Features: 1 << MSS, Strip: StripAnywhere, Rewrite: true,
		Why:    "It limits only what its receiver sends. No edit may raise it.",
		Source: linuxInput + "tcp_parse_options",
	}, {
		Features: 1 << WindowScale, Strip: StripFromSYN,
		Why:    "A server that was offered it scales from then on, by the shifts as they were sent.",
		Source: linuxInput + "tcp_openreq_init",
	}, {
		Features: 1 << SACKPermitted, Strip: StripFromSYN,
		Why:    "A server that was offered it waits for SACK blocks, and no longer counts duplicate ACKs.",
		Source: linuxInput + "tcp_openreq_init, tcp_fastretrans_alert",
	}, {
		Features: 1 << SACK, Offers: 1 << SACKPermitted, Late: true, Strip: StripFromSYN,
		Why:    "Without the true blocks a sender repairs a loss only after a timeout.",
		Source: linuxInput + "tcp_fastretrans_alert",
	}, {
		Features: 1 << Timestamps, Strip: StripFromSYN,
		Why:    "A server that was offered them has them on, and each end tests and echoes the other's values.",
		Source: linuxInput + "tcp_openreq_init, tcp_validate_incoming",
	}, {
		Features: 1 << FastOpen, Strip: StripAnywhere, Rewrite: true,
		Why:    "With no cookie or a wrong one, the client sends its data again after the handshake.",
		Source: "Linux 6.12, net/ipv4/: tcp_try_fastopen, tcp_rcv_fastopen_synack",
	}, {
		Features: 1 << MPTCP, Subtypes: []Subtype{MPCapable}, Strip: StripFromHandshake,
		Why:    "Both ends fall back to TCP unless the third segment has it. Its keys number the data.",
		Source: linuxMPTCP + "subflow_finish_connect, subflow_syn_recv_sock",
	}, {
		Features: 1 << MPTCP, Subtypes: []Subtype{MPJoin}, Strip: StripFromHandshake,
		Why:    "The client resets the new subflow, and the others go on. Its bytes are authenticated.",
		Source: linuxMPTCP + "subflow_finish_connect",
	}, {
		Features: 1 << MPTCP, Subtypes: []Subtype{AddAddr, RemoveAddr, MPPrio, MPTCPRst}, Late: true, Strip: StripAnywhere,
		Why:    "These are notices, without which the subflows go on as they were. ADD_ADDR is authenticated.",
		Source: linuxMPTCP + "mptcp_incoming_options, mptcp_pm_add_timer",
	}, {
		Features: 1 << MPTCP, Subtypes: []Subtype{DSS, MPFail, MPFastClose, UnknownSubtype}, Late: true, Strip: StripFromHandshake,
		Why:    "These place and acknowledge the data, or end its flow.",
		Source: linuxMPTCP + "mptcp_incoming_options, check_fully_established",
	}, {
		Features: 1 << ENO, Strip: StripFromHandshake,
		Why:    "A client encrypts once it has the answer, and a server only if the next segment has the option. Its bytes go into the keys.",
		Source: "tcpcrypt, tcpcrypt.c: do_input_hello_sent, do_input_pkconf_sent, compute_ss",
	}, {
		Features: 1 << AccECN, Strip: StripAnywhere,
		Why:    "The ends go on with the header's counter alone. A middlebox must not change the option's counters.",
		Source: "draft-ietf-tcpm-accurate-ecn-34 sections 3.2.3.2.3 and 3.3.2",
	}, {
		Features: 1 << UserTimeout, Strip: StripAnywhere, Rewrite: true,
		Why:    "It is advice to its receiver.",
		Source: "RFC 5482, abstract",
	}, {
		Features: 1 << HostID, Strip: StripAnywhere, Rewrite: true,
		Why:    "It tells the server who is behind a shared address, and negotiates nothing.",
		Source: "RFC 7974, abstract",
	}, {
		Features: 1 << SMCR, Strip: StripFromSYN,
		Why:    "A server that was offered it reads the first data as an SMC proposal.",
		Source: "Linux 6.12, net/smc/af_smc.c: smc_listen_work",
	}, {
		Features: 1<<MD5 | 1<<TCPAO, Strip: StripNever,
		Why:    "The receiver discards a segment whose signature is missing or wrong.",
		Source: "Linux 6.12, net/ipv4/tcp.c: tcp_inbound_hash",
	}, {
		Features: 1 << Aggregated, Strip: StripFromSYN,
		Why:    "A server has turned on what it answers as bits.",
		Source: "draft-nishida-tcpm-agg-syn-ext-00 sections 3.1 and 5.2",
	}, {
		Features: 1 << EDO, Strip: StripFromSYN,
		Why:    "It alone tells the extended options from data.",
		Source: "draft-touch-tcpm-tcp-edo-03 section 4",
	}, {
		Features: 1<<InnerSpace | 1<<InnerSpaceEcho | 1<<ModeSwitch, Offers: 1 << InnerSpace, Strip: StripFromSYN,
		Why:    "An upgraded end frames its data, and waits for its cookie to come back unchanged.",
		Source: "draft-briscoe-tcpm-inner-space-00 sections 2.3.3, 2.5 and A.1",
	}, {
		Features: 1<<CC | 1<<CCNew | 1<<CCEcho, Offers: 1<<CC | 1<<CCNew, Strip: StripFromSYN,
		Why:    "Once T/TCP is on, a segment whose count is missing or wrong is dropped.",
		Source: "BSD with T/TCP, tcp_input.c",
	}, {
		Features: 1<<Echo | 1<<EchoReply, Offers: 1 << Echo, Strip: StripFromSYN,
		Why: whyNothingKnown, Source: optionsIgnored,
	}, {
		Features: 1<<PartialOrderPermitted | 1<<PartialOrderProfile, Offers: 1 << PartialOrderPermitted, Strip: StripFromSYN,
		Why: whyNothingKnown, Source: optionsIgnored,
	}, {
		Features: 1<<AltChecksumRequest | 1<<AltChecksumData, Offers: 1 << AltChecksumRequest, Strip: StripFromSYN,
		Why: whyNothingKnown, Source: optionsIgnored,
	}, {
		Features: 1<<SCPSCapabilities | 1<<SelectiveNAK | 1<<RecordBoundaries | 1<<CorruptionExperienced, Offers: 1 << SCPSCapabilities, Strip: StripFromSYN,
		Why: whyNothingKnown, Source: optionsIgnored,
	}, {
		Features: SetOf(Skeeter, Bubba, TrailerChecksum, SNAP, CompressionFilter, QuickStart, AckRateRequest,
			BidirectionalTraceroute, ASCompensation, Capability, SCONE, TimestampInterval, LowLatency),
		Strip: StripFromSYN,
		Why:   whyNothingKnown, Source: optionsIgnored,
	}, {
		Features: 1 << Unknown, Strip: StripAnywhere, Rewrite: true,
		Why: "The policy's author knows the option, and aggfw does not.",
	},
}

// Sets of features that the table treats alike.
var (
	// MustAgree may be stripped from a SYN, and from nothing later.
	MustAgree = strippedAs(StripFromSYN)
	// Signatures are never stripped or rewritten.
	Signatures = strippedAs(StripNever)
)

func strippedAs(s Stripping) (features Set) {
	for _, t := range Tolerances {
		if t.Strip == s {
			features |= t.Features
		}
	}
	return features
}

// MustAgree reports whether a connection may break when only one end believes
// that the feature is on.
func (f Feature) MustAgree() bool { return MustAgree.Has(f) }

// ToleranceOf returns the row of a feature. The subtype counts only for MPTCP.
func ToleranceOf(f Feature, s Subtype) *Tolerance {
	for i := range Tolerances {
		if t := &Tolerances[i]; t.Features.Has(f) && (t.Subtypes == nil || slices.Contains(t.Subtypes, s)) {
			return t
		}
	}
	return &Tolerances[len(Tolerances)-1]
}

// Tolerance returns the option's row.
func (o *Option) Tolerance() *Tolerance {
	subtype, _ := o.Subtype()
	return ToleranceOf(o.Feature, subtype)
}
