package aggregated

import (
	"slices"

	"aggfw/aggopt"
	"aggfw/internal/wire/tcpopt"
)

// State is the Aggregated Option's scheme.State.
type State struct {
	// Bits were forwarded in some copy of the SYN, and DeniedBits stripped from one.
	Bits, DeniedBits aggopt.Bits
	// Expanded are the client's bits that the gateway made plain, and Aggregated
	// the bits that it made from plain options.
	Expanded, Aggregated aggopt.Bits
	// Exchange follows revision 00.
	Exchange Exchange
	// Blocks has the Aggregated Options that the server was sent, each as a count and its
	// blocks. Copies of a SYN can differ, so this keeps the first two and the latest.
	Blocks [3][1 + aggopt.MaxBlocks]byte
	// BitsAlone says that the gateway left out the plain forms of Aggregated.
	BitsAlone bool
}

// A Translation is what the gateway turned from one form into the other.
type Translation struct {
	// Expanded are the bits that it made plain, and Aggregated those that it made.
	Expanded, Aggregated aggopt.Bits
	// BitsAlone says that the plain forms of Aggregated were left out of a SYN.
	BitsAlone bool
}

// An Offer is what became of the bits of one SYN.
type Offer struct {
	// Kept and Stripped divide the client's own bits.
	Kept, Stripped aggopt.Bits
	Translation
}

// Forwarded returns the bits that the server was sent.
func (o Offer) Forwarded() aggopt.Bits { return o.Kept&^o.Expanded | o.Aggregated }

// RecordOffer notes a SYN that was forwarded with these options in its header.
func (s *State) RecordOffer(o Offer, catalog *tcpopt.Catalog, header []byte) {
	s.Bits |= o.Forwarded()
	s.DeniedBits |= o.Stripped &^ o.Kept
	// A bit that the client set itself needs no translating back.
	s.Aggregated |= o.Aggregated &^ o.Kept
	if o.Aggregated != 0 {
		s.BitsAlone = o.BitsAlone
	}
	// An answer may always be plain, so it takes the form of the latest SYN.
	if s.Expanded = o.Expanded; o.Expanded == 0 {
		s.Exchange.Withdraw()
	}
	if o.Forwarded() == 0 {
		return
	}
	for option := range catalog.Options(header, tcpopt.Plain) {
		if option.Feature == tcpopt.Aggregated && len(option.Body()) <= aggopt.MaxBlocks {
			s.recordSent(option.Body())
		}
	}
}

// recordSent notes an option's blocks, which a server that reflects options
// would send back.
func (s *State) recordSent(body []byte) {
	sent, blocks := s.Blocks[:], withCount(body)
	for len(sent) > 1 && sent[0][0] != 0 && sent[0] != blocks {
		sent = sent[1:]
	}
	sent[0] = blocks
}

// wasSent reports whether the server was sent an option with these blocks.
func (s *State) wasSent(body []byte) bool {
	return len(body) != 0 && slices.Contains(s.Blocks[:], withCount(body))
}

func withCount(body []byte) (blocks [1 + aggopt.MaxBlocks]byte) {
	blocks[0] = byte(len(body))
	copy(blocks[1:], body)
	return blocks
}

// ServerReadsBits reports whether a SYN-ACK with the features in answered shows
// that the server knows the option: it has one, or a plain answer to what was
// offered only as a bit (draft-00 figure 7). An MSS shows nothing.
func (s *State) ServerReadsBits(answered, onlyAsBits tcpopt.Set) bool {
	return s.Bits != 0 && (answered.Has(tcpopt.Aggregated) || answered&onlyAsBits&^tcpopt.NeedNoOffer != 0)
}

// BeginExchange works out who will take part after a revision 00 SYN-ACK, which
// the gateway translated in this way.
func (s *State) BeginExchange(serverReadsBits bool, answer Translation) {
	switch clientSentBits := s.Bits&^s.Aggregated != 0 || s.Expanded != 0; {
	case serverReadsBits && clientSentBits:
		s.Exchange.Begin(Observer, true)
	case serverReadsBits:
		s.Exchange.Begin(Initiator, true)
	case s.Expanded != 0:
		s.Exchange.Begin(Responder, answer.Aggregated != 0)
	}
}
