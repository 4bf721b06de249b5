// Package scheme says what the engine asks of a way to carry more options than
// the TCP header holds. Each such scheme is a package in this folder, and a row
// of the table in package schemes.
package scheme

import (
	"aggfw/aggopt"
	"aggfw/internal/wire/tcpopt"
)

// A Description is what holds for a scheme in every connection.
type Description struct {
	// Feature is the name under which the two ends negotiate the scheme.
	Feature tcpopt.Feature
	// Form is what policy is told of the options that it carries, and Area is
	// where their bytes are.
	Form tcpopt.Form
	Area Area
	// Anomalies has the responses that suit each of its anomalies, the default first.
	Anomalies map[tcpopt.Anomaly][]Response
	// SetDefaults fills in its part of the code points.
	SetDefaults func(*tcpopt.Codes)
	// CodePoints says which options are its own.
	CodePoints func(*tcpopt.Codes) []tcpopt.Assignment
	// OutlastsHandshake reports whether a connection that uses it has to be followed
	// afterwards, and so counts against state.connections.
	OutlastsHandshake func(*tcpopt.Codes) bool
	// SeveralOptions says that the code points of Feature are different options,
	// so that one is no duplicate of another.
	SeveralOptions bool
}

// Always is an OutlastsHandshake that no setting changes.
func Always(*tcpopt.Codes) bool { return true }

// An Area is a part of a segment that holds options.
type Area uint8

// The areas, in wire order.
const (
	InHeader    Area = iota
	InExtension      // beyond the Data Offset, but outside the sequence space
	InData           // in the sequence space
)

// Editable reports whether an option in the area can be stripped or rewritten.
// TCP data cannot: another copy of it may be cut into other segments.
func (a Area) Editable() bool { return a != InData }

// A State is what a scheme remembers of one connection. It is stored in the state table,
// so it holds no pointer, and its zero value stands for a connection that does not use the
// scheme. Only Record changes it.
type State interface {
	// Check judges one option that has the scheme's Feature and a possible length.
	Check(seg *Segment, conn Connection, o *tcpopt.Option, area Area) Check
	// Find looks for the options that the scheme carries beyond the Data Offset.
	// It may append to spare, to join options that do not lie side by side.
	Find(seg *Segment, conn Connection, soFar Contents, spare []byte) Found
	// Record notes a segment that was forwarded, and returns the connection's
	// StreamTracker from now on.
	Record(seg *Segment, conn Connection, sent Forwarded) StreamTracker
	// Needs says what the scheme needs of the rest of the connection.
	Needs(conn Connection) Needs
	// Loss says which options are lost if a capture holds only so many bytes of the
	// segment's data.
	Loss(seg *Segment, captured int) Loss
}

// A Check is a scheme's judgement of one of its own options.
type Check struct {
	Anomalies tcpopt.Anomalies
	// Faults are those of Anomalies that are repaired by removing the option.
	Faults tcpopt.Anomalies
	// Ignored says that no receiver would act on the option.
	Ignored bool
	// Reject, unless it is empty, is why the connection cannot go on.
	Reject string

	// Bits are the bits that are set in an Aggregated Option. BadBits are those that may not
	// be used, and BitFaults is their anomaly.
	Bits, BadBits aggopt.Bits
	BitFaults     tcpopt.Anomalies
	// DropEmptyBlocks asks for a repair that keeps every bit.
	DropEmptyBlocks bool
	// Signal is its part in an exchange after the handshake, or 0.
	Signal aggopt.Signal
}

// Found is what a scheme finds in a segment.
type Found struct {
	Anomalies tcpopt.Anomalies
	// Lists are the lists of options that it carries, and Malformed has the
	// anomaly of one that cannot be read to its end, if its Area is not editable.
	Lists     [2][]byte
	Malformed tcpopt.Anomalies
	// Hold, unless it is empty, is why the segment cannot be judged yet.
	Hold string

	// Length is set when Lists[0] extends the header. LengthUnknown says that the header may
	// be extended by an unknown amount.
	Length        LengthOption
	LengthUnknown bool

	// Upgrade says that a handshake segment offers or accepts options in the connection's
	// data, as Inner Space's SYN-U does. With Implicit no header option says so, only the
	// data's layout, which policy is shown as an option that has no kind.
	Upgrade, Implicit bool
	// Implied has the features that the SYN offered without naming them.
	Implied tcpopt.Set
	// NoAnswer has the features whose options in this SYN-ACK agree to nothing.
	NoAnswer tcpopt.Set
	// Scanned says that the connection's StreamTracker has taken the segment in.
	Scanned bool
}

// A LengthOption is the option that says where an extended header ends. When the
// header is laid out anew, it goes last and is brought up to date.
type LengthOption interface {
	// Matches reports whether o is such an option.
	Matches(o tcpopt.Option) bool
	// Grow updates its body for a header that has grown by n bytes.
	Grow(body []byte, n int)
}

// A StreamTracker keeps track of options in a connection's data. That takes more
// memory than a State may hold, so the engine keeps it beside the flow.
type StreamTracker interface {
	// Scan takes in a segment's data, and appends the options that it completes.
	Scan(dst []byte, seg *Segment, data []byte) ([]byte, error)
	// Undo takes back the latest Scan, of a segment that was then not forwarded.
	Undo(from tcpopt.Side)
	// Acknowledge takes in the acknowledgement of a side's data, and reports
	// whether there is nothing left to follow.
	Acknowledge(of tcpopt.Side, ack uint32) (finished bool)
}

// Needs is what a connection needs of the gateway. Sets combine with |.
type Needs uint8

// The needs.
const (
	// EarlySegments has the first few segments after the handshake queued.
	EarlySegments Needs = 1 << iota
	// AllSegments has every segment queued.
	AllSegments
	// Flagged has the kernel flag each queued segment as part of a followed connection.
	// After a restart that flag is all that a gateway knows of it.
	Flagged
	// NoEviction keeps the flow in a full table.
	NoEviction
	// LongTimeout keeps it for state.connection_timeout without traffic.
	LongTimeout
)

// Has reports whether need is among n.
func (n Needs) Has(need Needs) bool { return n&need != 0 }

// A Loss says which options a capture's snap length has cut off.
type Loss uint8

// The losses, from the least to the worst.
const (
	NoOptions      Loss = iota
	SegmentOptions      // some options of this segment
	LaterOptions        // those, and all later ones, which can no longer be found
)
