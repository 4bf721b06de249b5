package scheme

import (
	"time"

	"aggfw/aggopt"
	"aggfw/internal/wire/segment"
	"aggfw/internal/wire/tcpopt"
)

// A Segment is a segment as it came, and the settings by which it is read.
type Segment struct {
	segment.Segment
	Phase tcpopt.Phase
	From  tcpopt.Side

	Catalog   *tcpopt.Catalog
	Responses *Responses
}

// Numbering returns how the segment numbers the groups of its bits.
func (s *Segment) Numbering() aggopt.Segment {
	if s.Phase == tcpopt.PhaseSYNACK {
		return aggopt.SYNACK
	}
	return aggopt.SYN
}

// A Connection is what every scheme is told of a segment's connection. The zero
// value stands for one of which nothing is known.
type Connection struct {
	// Forwarded is what the server was offered, and Agreed what both ends use.
	Forwarded, Agreed tcpopt.Set
	// Age is the time since the first segment.
	Age time.Duration
	// StreamTracker is nil unless options are being followed through its data.
	StreamTracker StreamTracker
	// ISN is the client's initial sequence number.
	ISN uint32
	// SYNSeen says that Forwarded is known, and Settled that Agreed is too.
	SYNSeen, Settled bool
	// Upgraded says that a handshake segment was found to be an Upgrade.
	Upgraded bool
	// Flagged says that the kernel flags its segments, because a scheme's Needs once had
	// Flagged.
	Flagged bool
	// Reset says that the gateway has reset it.
	Reset bool
	// Finished says which sides have sent a FIN.
	Finished [2]bool
}

// Contents is what has been found in a segment.
type Contents struct {
	// Seen has the features of the options that are not bits.
	Seen tcpopt.Set
	// Data is what follows the header and its extension.
	Data []byte
	// Length is nil unless the header is extended.
	Length LengthOption
	// Upgrade and Signal are as some scheme's Found or Check had them.
	Upgrade bool
	Signal  aggopt.Signal
}

// Forwarded describes a segment that was sent on. Its Signal includes one that the
// gateway added.
type Forwarded struct {
	Contents
	// Agreed has the features that a SYN-ACK newly agrees on, and Begins says that
	// the connection begins, or begins again, with it.
	Agreed tcpopt.Set
	Begins bool
}
