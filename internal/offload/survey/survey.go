// Package survey describes what a policy can tell apart among SYNs and SYN-ACKs
// with plain options. Package policy fills it in from its analysis, and hands it
// over through Of, so that none of this is part of its public API.
package survey

import "net/netip"

// Of surveys a *policy.Policy for segments whose options have these names.
// Package policy sets it.
var Of func(policy Policy, options []string) *Survey

// Policy stands for *policy.Policy, which this package cannot import.
type Policy interface{ Revision() string }

// Input stands for *policy.Input.
type Input interface{ SegmentJSON() []byte }

// A Survey lists the distinctions that a policy can draw. Two segments of one
// phase that have the same options, and that nothing here tells apart, get the
// same decisions unless Examine finds an Obstacle. It is not safe for concurrent use.
type Survey struct {
	// Networks, Ports and Ifaces are indexed by tcpopt.Side.
	Networks [2][]Run
	Ports    [2]Number
	Ifaces   [2]Text

	TTL, Window, MSS, Scale Number
	Layout                  Text
	// Bodies are the constants with which an option's data is compared.
	Bodies []string
	// These say which other fields are read.
	BridgePort, DontFragment, Flags, PathMSS, Negotiation bool
	// PathMSSOnlyClamps says that input.path_mss is used for nothing but the value
	// of a rewrite.
	PathMSSOnlyClamps bool

	// Rules has the definitions of the rules that decide.
	Rules []*Rule
	// Examine returns the Fields on which the decisions for a segment depend: changing any
	// other of those fields changes no decision. If the decisions depend on something that
	// this Survey cannot describe, Examine also returns an Obstacle.
	Examine func(Input) (Fields, *Obstacle)
	// Evaluations counts the questions that Examine has put to OPA.
	Evaluations int
	// Fired returns the rules that fire for a segment.
	Fired func(Input) []*Rule
}

// Fields is a set of the fields that a policy often reads for some segments only.
type Fields uint16

// The fields.
const (
	ClientPort Fields = 1 << iota
	ServerPort
	ClientIface
	ServerIface
	TTL
	DontFragment
	Flags
	Window
	PathMSS
	MSS
	Scale
	Negotiation
	Anomalies
	// FiredOnHistory is not a field. It says that a rule which reads Negotiation or
	// Anomalies may fire.
	FiredOnHistory
)

// A Run is the addresses from First up to the next Run, or to the end of their
// family. Runs are sorted, and cover both families.
type Run struct {
	First netip.Addr
	Class uint32
}

// A Number says how a numeric field is read.
type Number struct {
	// Starts has the lowest value of each class, from 0 up. It is empty if the field
	// is not compared with constants.
	Starts []uint32
	// Exact says that every value may be treated differently.
	Exact bool
}

// Read reports whether the field matters at all.
func (n Number) Read() bool { return n.Exact || len(n.Starts) > 1 }

// A Text says how a string is read.
type Text struct {
	// Constants are what it is compared with. All other strings are alike, unless Exact.
	Constants []string
	Exact     bool
}

// Read reports whether the field matters at all.
func (t Text) Read() bool { return t.Exact || len(t.Constants) > 0 }

// A Rule is one definition of a rule that decides.
type Rule struct {
	// Name is "strip", "drop" or the like.
	Name string
	File string
	Line int
	// Exact names the fields with many values that it reads other than by comparing
	// them with constants, such as "input.server.port".
	Exact []string
	// These say what else it reads. History is input.negotiation or input.anomalies.
	Iface, BridgePort, History bool
}

// An Obstacle is a place where a policy reads something that can differ for every
// connection.
type Obstacle struct {
	// Rules are those that may fire, and depend on it.
	Rules []*Rule
	// Field is a path such as "input.client.port", or "" for the time or a random number.
	Field string
	File  string
	Line  int
}
