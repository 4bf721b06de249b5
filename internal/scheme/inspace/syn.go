// Package inspace reads the structure that Inner Space
// (draft-briscoe-tcpm-inner-space-00) gives to TCP data. It never changes a byte
// of it (section 2.3.3).
//
//	SYN:        MagicA | InSpace (8) | prefix options | suffix options | payload
//	SYN, A.4:   payload | prefix options | suffix options | InSpace (8) | MagicA
//	later:      InSpace (4, or 8 in the jumbo form) | inner options | payload | InSpace ...
package inspace

import (
	"encoding/binary"
	"errors"
)

const (
	word = 4
	// The values of the InSpace option's Len field, in words.
	lenShort = 1
	lenLong  = 2
	lenMask  = 3

	// SYNOverhead is the length of Magic A and the InSpace option in a SYN-U.
	SYNOverhead = word + lenLong*word
)

// ErrMalformed is for inner options that cannot be told apart, and for more of
// them than this package is willing to hold.
var ErrMalformed = errors.New("malformed Inner Space structure")

// Magic holds the two numbers that mark an upgraded SYN.
type Magic struct {
	A uint32
	B uint16
}

// A SYNLayout is the structure of a SYN-U or SYN/ACK-U.
type SYNLayout struct {
	Prefix, Suffix []byte
	// Tail is the payload, if it ends the data.
	Tail []byte
	// Lead is how many bytes of payload precede the next InSpace option, once
	// this segment has ended. Only the layout of appendix A.4 has any.
	Lead int
	// Err is ErrMalformed when the suffix starts beyond the inner options.
	// Prefix then has them all.
	Err error
}

// ParseSYN applies the four tests of section 2.3.2.1 to the data of a SYN or
// SYN-ACK, and reports whether it is upgraded.
func (m Magic) ParseSYN(data []byte) (SYNLayout, bool) {
	if len(data) < SYNOverhead {
		return SYNLayout{}, false
	}
	atFront := binary.BigEndian.Uint32(data) == m.A
	option := data[word:SYNOverhead]
	if !atFront {
		if binary.BigEndian.Uint32(data[len(data)-word:]) != m.A {
			return SYNLayout{}, false
		}
		option = data[len(data)-SYNOverhead:]
	}
	payload, options := shortSizes(option)
	if option[3]&lenMask != lenLong || binary.BigEndian.Uint16(option[4:]) != m.B || SYNOverhead+options+payload != len(data) {
		return SYNLayout{}, false
	}

	o := SYNLayout{Prefix: data[SYNOverhead:][:options], Tail: data[SYNOverhead+options:]}
	if !atFront {
		o = SYNLayout{Prefix: data[payload:][:options], Lead: payload}
	}
	if prefix := word * int(binary.BigEndian.Uint16(option[6:])>>2); prefix > options {
		o.Err = ErrMalformed
	} else {
		o.Prefix, o.Suffix = o.Prefix[:prefix], o.Prefix[prefix:]
	}
	return o, true
}

// An Outline is what a Stream needs to know of the data of its SYN or SYN-ACK.
type Outline struct {
	// InnerData is the length of that data, and Tail that of the payload at its end.
	InnerData, Tail uint16
	// InnerLead is the Lead of its SYNLayout.
	InnerLead uint16
	// First has the first word of the tail, or as much as there is.
	First [word]byte
}

// Outline returns the outline of any handshake segment's data.
func (m Magic) Outline(data []byte) Outline {
	layout, _ := m.ParseSYN(data)
	o := Outline{InnerData: uint16(len(data)), Tail: uint16(len(layout.Tail)), InnerLead: uint16(layout.Lead)}
	copy(o.First[:], layout.Tail)
	return o
}

// shortSizes reads the Sent Payload Size and the Inner Options Offset, both in
// bytes, from the first word of an InSpace option (figure 3).
func shortSizes(option []byte) (payload, options int) {
	return int(binary.BigEndian.Uint16(option)), word * int(binary.BigEndian.Uint16(option[2:])>>2)
}
