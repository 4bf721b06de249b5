// Package field names the parts of the input document.
package field

import (
	"iter"
	"math/bits"

	"aggfw/internal/scheme/schemes"
	"aggfw/internal/wire/segment"
	"aggfw/internal/wire/tcpopt"
)

// A Field is the input, or a part of it.
type Field uint8

// The fields.
const (
	Input Field = iota
	Phase
	From
	Client
	ClientIP
	ClientPort
	ClientIface
	ClientBridgePort
	Server
	ServerIP
	ServerPort
	ServerIface
	ServerBridgePort
	Source
	SourceIP
	SourcePort
	SourceIface
	SourceBridgePort
	Destination
	DestinationIP
	DestinationPort
	DestinationIface
	DestinationBridgePort
	IPVersion
	IP
	TTL
	DontFragment
	TCP
	Layout
	Window
	Flags
	PayloadLength
	PathMSS
	Options
	Negotiation
	Offered
	Agreed
	Anomalies
	Option
	Name
	Form
	Kind
	ExID
	Group
	Bit
	Value
	Data
	Subtype

	// Shape is no field, but which of the Optional ones there are.
	Shape
	// Outside is no field, but whatever else can change an answer: the clock,
	// or chance.
	Outside
)

var tree = [Shape]struct {
	parent Field
	key    string
}{
	Input: {Input, "input"}, Phase: {Input, "phase"}, From: {Input, "from"},
	Client: {Input, "client"}, ClientIP: {Client, "ip"}, ClientPort: {Client, "port"},
	ClientIface: {Client, "iface"}, ClientBridgePort: {Client, "bridge_port"},
	Server: {Input, "server"}, ServerIP: {Server, "ip"}, ServerPort: {Server, "port"},
	ServerIface: {Server, "iface"}, ServerBridgePort: {Server, "bridge_port"},
	Source: {Input, "source"}, SourceIP: {Source, "ip"}, SourcePort: {Source, "port"},
	SourceIface: {Source, "iface"}, SourceBridgePort: {Source, "bridge_port"},
	Destination: {Input, "destination"}, DestinationIP: {Destination, "ip"}, DestinationPort: {Destination, "port"},
	DestinationIface: {Destination, "iface"}, DestinationBridgePort: {Destination, "bridge_port"},
	IP: {Input, "ip"}, TTL: {IP, "ttl"}, DontFragment: {IP, "dont_fragment"},
	TCP: {Input, "tcp"}, Layout: {TCP, "layout"}, Window: {TCP, "window"}, Flags: {TCP, "flags"},
	IPVersion: {Input, "ip_version"}, PayloadLength: {Input, "payload_length"}, PathMSS: {Input, "path_mss"},
	Options: {Input, "options"}, Anomalies: {Input, "anomalies"},
	Negotiation: {Input, "negotiation"}, Offered: {Negotiation, "offered"}, Agreed: {Negotiation, "agreed"},
	Option: {Input, "option"}, Name: {Option, "name"}, Form: {Option, "form"}, Kind: {Option, "kind"},
	ExID: {Option, "exid"}, Group: {Option, "group"}, Bit: {Option, "bit"}, Value: {Option, "value"}, Data: {Option, "data"},
	Subtype: {Option, "subtype"},
}

// A Set is a set of fields. Sets combine with |, & and &^.
type Set uint64

// Fields that are alike.
const (
	// Optional fields are missing from some options.
	Optional Set = 1<<Kind | 1<<ExID | 1<<Group | 1<<Bit | 1<<Value | 1<<Data | 1<<Subtype
	// OfOption is all that the segment's question lacks.
	OfOption Set = Optional | 1<<Name | 1<<Form | 1<<Shape
	// Lists are the arrays of names.
	Lists Set = 1<<Options | 1<<Offered | 1<<Agreed | 1<<Anomalies | 1<<Flags
	// These are the same field of each end.
	Addresses   Set = 1<<ClientIP | 1<<ServerIP | 1<<SourceIP | 1<<DestinationIP
	Ports       Set = 1<<ClientPort | 1<<ServerPort | 1<<SourcePort | 1<<DestinationPort
	Ifaces      Set = 1<<ClientIface | 1<<ServerIface | 1<<SourceIface | 1<<DestinationIface
	BridgePorts Set = 1<<ClientBridgePort | 1<<ServerBridgePort | 1<<SourceBridgePort | 1<<DestinationBridgePort
	// Ranged are the numbers with too many values to cache one by one.
	Ranged  Set = Ports | 1<<TTL | 1<<Window | 1<<PayloadLength | 1<<Value
	Numbers Set = Ranged | 1<<IPVersion | 1<<PathMSS | 1<<Kind | 1<<ExID | 1<<Group | 1<<Bit
	// Situational fields have so few values that the rules which can fire are worked out for
	// each combination.
	Situational Set = 1<<Phase | 1<<From | 1<<Name | 1<<Form | 1<<Subtype
	// Volatile fields can differ for every connection, so an answer that depends
	// on their exact value is seldom of use again.
	Volatile Set = Addresses | Ports&^(1<<ServerPort) | 1<<Data | 1<<Outside
)

// A Situation is a value for each Situational field.
type Situation struct {
	Phase tcpopt.Phase
	From  tcpopt.Side
	Name  tcpopt.Feature
	Form  tcpopt.Form
	// Subtype counts only for MPTCP.
	Subtype tcpopt.Subtype
}

// Has reports whether f is in the set.
func (s Set) Has(f Field) bool { return s&(1<<f) != 0 }

// All yields the fields in rising order.
func (s Set) All() iter.Seq[Field] {
	return func(yield func(Field) bool) {
		for ; s != 0; s &= s - 1 {
			if !yield(Field(bits.TrailingZeros64(uint64(s)))) {
				return
			}
		}
	}
}

// Only returns the set's field, if it has exactly one.
func (s Set) Only() (Field, bool) {
	return Field(bits.TrailingZeros64(uint64(s))), bits.OnesCount64(uint64(s)) == 1
}

// Parent returns the object that has the field.
func (f Field) Parent() Field { return tree[f].parent }

// Key returns the field's name within its parent.
func (f Field) Key() string { return tree[f].key }

// String returns the field's path, such as "input.client.ip".
func (f Field) String() string {
	if f == Input {
		return f.Key()
	}
	return tree[f].parent.String() + "." + f.Key()
}

// children and leaves hold what the methods of those names return.
var children, leaves = func() (children, leaves [Outside + 1]Set) {
	// A field comes after its parent, so going backwards completes it first.
	for f := Outside; f > Input; f-- {
		if children[f] == 0 {
			leaves[f] = 1 << f
		}
		if f < Shape {
			children[f.Parent()] |= 1 << f
			leaves[f.Parent()] |= leaves[f]
		}
	}
	return children, leaves
}()

// Children returns the fields of an object, and nothing for any other field.
func (f Field) Children() Set { return children[f] }

// Child returns the field of f that has this key.
func (f Field) Child(key string) (Field, bool) {
	for c := range f.Children().All() {
		if c.Key() == key {
			return c, true
		}
	}
	return 0, false
}

// Leaves returns f, or all the fields beneath it that are not objects.
func (f Field) Leaves() Set { return leaves[f] }

// Words returns every string that the field, or an element of the list, can
// be. It is nil for a field that has no fixed vocabulary.
func (f Field) Words() []string {
	switch f {
	case Phase:
		return []string{tcpopt.PhaseSYN.String(), tcpopt.PhaseSYNACK.String(), tcpopt.PhaseACK.String()}
	case From:
		return []string{tcpopt.Client.String(), tcpopt.Server.String()}
	case Form:
		var forms []string
		for _, form := range schemes.Forms() {
			forms = append(forms, form.String())
		}
		return forms
	case Name, Options, Offered, Agreed:
		return tcpopt.Features().Names()
	case Flags:
		return (^segment.Flags(0)).Names(true)
	case Subtype:
		return tcpopt.SubtypeNames()
	case Anomalies:
		return tcpopt.AllAnomalies.Names()
	default:
		return nil
	}
}
