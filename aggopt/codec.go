// Package aggopt encodes and decodes the TCP Aggregated Option of
// draft-nishida-tcpm-agg-syn-ext, revisions 00 and 01, and maps its bits to
// features. It depends on the standard library only, and decoding does not
// allocate.
//
//	+------+--------+- - - - - - - -+---------+- - - - -+- - - - -+
//	| Kind | Length | ExID (2 bytes)| Block 1 | Block 2 | Block 3 |
//	+------+--------+- - - - - - - -+---------+- - - - -+- - - - -+
//	Block: group ID (2 bits), option bits (6 bits)
//
// IANA has assigned neither a kind nor bits. The defaults are local choices.
package aggopt

import (
	"encoding/binary"
	"errors"
)

// A Revision is a version of the draft.
type Revision uint8

// The supported revisions. The zero value is revision 01.
const (
	Rev01 Revision = iota // four groups, and nothing after the handshake
	Rev00                 // three groups, and parameters that follow the handshake
)

// String returns "00" or "01".
func (r Revision) String() string {
	if r == Rev00 {
		return "00"
	}
	return "01"
}

// Usable returns the positions that can stand for a feature: revision 00
// reserves the fourth group.
func (r Revision) Usable() Bits {
	all := inGroup(1, bitsMask) | inGroup(2, bitsMask) | inGroup(3, bitsMask)
	if r != Rev00 {
		all |= inGroup(4, bitsMask)
	}
	return all
}

// A Segment says which handshake segment carries the blocks. The two number
// their groups differently, so that a host that merely copies the option
// back is not taken to agree (draft-01 figure 3).
type Segment uint8

// The segments that can carry blocks.
const (
	SYN Segment = iota
	SYNACK
)

// group returns the group of a block.
func (s Segment) group(block byte) uint8 { return (block>>BitsPerGroup+Groups-uint8(s))%Groups + 1 }

// A Signal is a form of the option that revision 00 sends after the handshake.
type Signal uint8

// The signals of draft-00 section 3.2.
const (
	More Signal = iota + 1 // the 2-byte form: parameters that want an acknowledgement
	Fin                    // the exchange is over
)

const finBlock = 0xC0

// The errors of Decode, DecodeSignal, Append and AppendSignal.
var (
	ErrNotAggregated  = errors.New("not an Aggregated Option")
	ErrNoBlocks       = errors.New("the Aggregated Option has no blocks")
	ErrTooManyBlocks  = errors.New("the Aggregated Option has more than three blocks")
	ErrRepeatedGroup  = errors.New("the Aggregated Option has a group twice")
	ErrReservedGroup  = errors.New("revision 00 reserves the fourth group")
	ErrAfterHandshake = errors.New("revision 01 has no Aggregated Option after the handshake")
	ErrNotSignal      = errors.New("the Aggregated Option has blocks outside a SYN")
)

// A Codec is a code point and a revision.
type Codec struct {
	// Kind is the option's kind.
	Kind uint8
	// ExID is the RFC 6994 experiment ID, or 0 for the drafts' own format,
	// a bare kind. An ExID is recognised under both kinds 253 and 254.
	ExID     uint16
	Revision Revision
}

// DefaultCodec returns revision 01 under kind 253 and ExID 0xA660.
func DefaultCodec() Codec { return Codec{Kind: 253, ExID: 0xA660} }

// Len returns the length of an option with the given number of blocks.
func (c Codec) Len(blocks int) int {
	if c.ExID != 0 {
		return 4 + blocks
	}
	return 2 + blocks
}

// body returns what follows the code point in one whole option.
func (c Codec) body(option []byte) ([]byte, bool) {
	head := c.Len(0)
	if len(option) < head || int(option[1]) != len(option) {
		return nil, false
	}
	ours := option[0] == c.Kind
	if c.ExID != 0 {
		ours = (ours || option[0] == 253 || option[0] == 254) && binary.BigEndian.Uint16(option[2:]) == c.ExID
	}
	return option[head:], ours
}

// Decode reads one whole option, from its kind on, of a SYN or SYN-ACK.
//
// When the blocks break a rule of the draft, Decode returns the error together
// with every bit that is set, since a lenient receiver may act on them.
func (c Codec) Decode(option []byte, in Segment) (Bits, error) {
	blocks, ok := c.body(option)
	if !ok {
		return 0, ErrNotAggregated
	}
	var set, seen Bits
	repeated := false
	for _, b := range blocks {
		g := in.group(b)
		repeated = repeated || seen.group(g) != 0
		seen |= inGroup(g, bitsMask)
		set |= inGroup(g, b)
	}
	switch {
	case len(blocks) == 0:
		return 0, ErrNoBlocks
	case len(blocks) > MaxBlocks:
		return set, ErrTooManyBlocks
	case repeated:
		return set, ErrRepeatedGroup
	case seen&^c.Revision.Usable() != 0:
		return set, ErrReservedGroup
	}
	return set, nil
}

// Append appends the option that carries set, with its groups in rising order.
// On error it returns dst as it was.
func (c Codec) Append(dst []byte, set Bits, in Segment) ([]byte, error) {
	n := set.Blocks()
	switch {
	case n == 0:
		return dst, ErrNoBlocks
	case n > MaxBlocks:
		return dst, ErrTooManyBlocks
	case set&^c.Revision.Usable() != 0:
		return dst, ErrReservedGroup
	}
	dst = c.appendHead(dst, n)
	for g := uint8(1); g <= Groups; g++ {
		if six := set.group(g); six != 0 {
			dst = append(dst, (g-1+uint8(in))%Groups<<BitsPerGroup|six)
		}
	}
	return dst, nil
}

// Clear takes bits out of one whole option, in place, and returns what is left
// of it. Blocks with no bits go, and the others keep their order. When none is
// left the result is empty, since an option with no blocks means something else.
// Any other option is returned as it is.
func (c Codec) Clear(option []byte, bits Bits, in Segment) []byte {
	blocks, ok := c.body(option)
	if !ok {
		return option
	}
	left := option[:c.Len(0)]
	for _, b := range blocks {
		if b &^= bits.group(in.group(b)); b&bitsMask != 0 {
			left = append(left, b)
		}
	}
	if len(left) == c.Len(0) {
		return left[:0]
	}
	left[1] = byte(len(left))
	return left
}

// DecodeSignal reads one whole option of a segment that is no SYN or SYN-ACK.
func (c Codec) DecodeSignal(option []byte) (Signal, error) {
	body, ok := c.body(option)
	switch {
	case !ok:
		return 0, ErrNotAggregated
	case c.Revision != Rev00:
		return 0, ErrAfterHandshake
	case len(body) == 0:
		return More, nil
	case len(body) == 1 && body[0] == finBlock:
		return Fin, nil
	}
	return 0, ErrNotSignal
}

// AppendSignal appends the option that carries s. On error it returns dst as
// it was.
func (c Codec) AppendSignal(dst []byte, s Signal) ([]byte, error) {
	switch {
	case c.Revision != Rev00:
		return dst, ErrAfterHandshake
	case s == More:
		return c.appendHead(dst, 0), nil
	case s == Fin:
		return append(c.appendHead(dst, 1), finBlock), nil
	}
	return dst, ErrNotSignal
}

func (c Codec) appendHead(dst []byte, blocks int) []byte {
	dst = append(dst, c.Kind, byte(c.Len(blocks)))
	if c.ExID != 0 {
		dst = binary.BigEndian.AppendUint16(dst, c.ExID)
	}
	return dst
}
