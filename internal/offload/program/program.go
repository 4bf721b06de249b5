// Package program works out which handshakes the kernel can judge, and how. It
// compiles no Rego and knows no safety rule. It asks the policy's analysis which
// segments must get the same answers, puts one made-up segment of each such class
// to the real engine, and arranges the results as a decision diagram.
//
//	layouts    the arrangements of options that ordinary stacks send
//	space      the fields to tell apart, and the classes of each
//	networks   the classes of addresses
//	segments   a made-up segment of one class
//	probe      what the engine does with that segment
//	explore    every class of segment that begins a connection's state
//	followups  which segments get the same outcome when they follow another
//	explain    what that means for each rule of the policy
//
// Whatever is not in the diagram goes to the queue.
package program

import (
	"net/netip"

	"aggfw/internal/engine"
	"aggfw/internal/wire/tcpopt"
	"aggfw/policy"
)

// A Program is a policy, as far as the kernel can carry it out.
type Program struct {
	Policy *policy.Policy
	// Roots has the diagram of each phase. Nil sends every segment to the queue.
	Roots [tcpopt.PhaseSYNACK + 1]*Node
	// Leaves has every Leaf, by its Index.
	Leaves []*Leaf
	// Layouts are to be tried in order.
	Layouts []*Layout
	// Ifaces has the names that the values of ClientIface and ServerIface index.
	Ifaces []string
	// UsualMSS has the values, in order, for which a clamp to the path is to be counted.
	UsualMSS []uint32
	// Bridges says which segments on a bridge must be kept from the diagrams.
	Bridges Bridges
	// NeedsHistory says that some SYN-ACK has a different outcome if its SYN is not known,
	// so a SYN that the kernel cannot remember must be queued.
	NeedsHistory bool
	// Exceeded names the bound that kept a part of the policy out, if one did.
	Exceeded string

	space        *space
	placementLog *placementLog // nil unless Options.Explain is set
	readsRoutes  bool
}

// Bridges says which segments on a bridge must be queued, because the kernel's rules
// cannot see all that the policy reads of them.
type Bridges uint8

// The choices.
const (
	NoBridges Bridges = iota
	// Bridged frames have no route, no outgoing interface, and an undecremented TTL.
	Bridged
	// AllBridges has every segment that comes or goes by a bridge: the rules cannot
	// name its port.
	AllBridges
)

// A Field is something about a segment that the kernel can test.
type Field uint8

// The fields, in the order in which a diagram tests them. Those before Hook are
// the same in every segment of a connection.
const (
	Family        Field = iota // 4 or 6
	ClientNetwork              // a class of addresses: see Program.Addresses
	ServerNetwork
	ClientPort
	ServerPort
	Hook        // one of the hooks below
	ClientIface // an index of Program.Ifaces
	ServerIface
	PathMSS
	Scale
	MSS
	Group // of the layout
	Window
	TTL // as the hook sees it
	DontFragment
	ECN // the flags AE, CWR and ECE, as three bits

	numFields
)

// The values of Hook.
const (
	Forward uint32 = iota
	Input
	Output
)

// A Range is the values from First to Last.
type Range struct{ First, Last uint32 }

// A Node tests one field, unless it is a Leaf. Equivalent nodes are shared, so nodes can
// be compared by pointer. A nil Node stands for the queue.
type Node struct {
	Leaf  *Leaf
	Field Field
	// Branches have no value in common. Else takes the values that none has.
	Branches []Branch
	Else     *Node

	id         int
	elseSample uint32
}

// Absorbs reports whether next's test can be made in the same rule as the test of n's
// branch to next. That needs both nodes to have the same Else. A test of Family is no rule:
// it picks the chain at which a segment enters.
func (n *Node) Absorbs(next *Node) bool {
	return next != nil && next.Leaf == nil && n.Field != Family && n.Field != Group && next.Field != Group && next.Else == n.Else
}

// Continues reports whether the tests of Else can follow in the same chain as n's.
func (n *Node) Continues() bool {
	return n.Else != nil && n.Else.Leaf == nil && n.Field != Family && n.Else.Field != Group
}

// ReadsRoutes reports whether the kernel must look at a segment's route.
func (p *Program) ReadsRoutes() bool { return p.readsRoutes }

// A Branch leads some values of a field to the next Node.
type Branch struct {
	Values []Range
	Next   *Node
	sample uint32
}

// A Leaf is a class of segments that the engine treats, counts and remembers alike.
type Leaf struct {
	Index int
	Outcome
	// After has the SYN leaves that this segment can follow in one connection, and still
	// get the outcome that it gets alone. If this is a SYN, it also leaves the flow's
	// state as the first SYN left it.
	After []*Leaf
	// Repeats says that a retransmission of this SYN-ACK gets the same outcome.
	Repeats bool
	// Agreed is what a connection's first SYN-ACK agrees.
	Agreed tcpopt.Set
	// Reasons has some of the reasons for the Effect, by the kind of the option that
	// is edited. Those for a drop are under 0.
	Reasons map[uint8][]string
}

// An Outcome is what the engine makes of a segment.
type Outcome struct {
	Phase tcpopt.Phase
	Effect
	Cause engine.Cause
	// Options is indexed as Kinds is. For the MSS it has the outcome when no clamp lowers
	// it.
	Options [len(Kinds)]OptionOutcome
}

// Kinds are the kinds of all options that a Layout can have.
var Kinds = [...]uint8{KindMSS, KindScale, kindSACK, KindTimestamps, kindMPTCP, kindFastOpen}

// An OptionOutcome is what became of the option of one of Kinds.
type OptionOutcome struct {
	Present bool
	Feature tcpopt.Feature
	Action  engine.Action
	Refusal engine.Refusal
}

// An Effect is what the kernel does to a segment.
type Effect struct {
	Drop bool
	// Strip is indexed as Kinds is.
	Strip [len(Kinds)]bool
	// MaxMSS, unless it is 0, lowers the MSS. So does ToPath, to what the routes allow.
	MaxMSS uint16
	ToPath bool
}

// Strips reports whether it strips any option.
func (e Effect) Strips() bool { return e.Strip != Effect{}.Strip }

// A Span is the addresses from First to Last.
type Span struct{ First, Last netip.Addr }

// Addresses returns the addresses of a value of ClientNetwork or ServerNetwork.
func (p *Program) Addresses(f Field, class uint32) []Span {
	return p.space.networks[f.side()].spans[class]
}

func (f Field) side() tcpopt.Side {
	if f == ClientNetwork || f == ClientPort || f == ClientIface {
		return tcpopt.Client
	}
	return tcpopt.Server
}
