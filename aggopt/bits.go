package aggopt

import (
	"fmt"
	"iter"
	"math/bits"
)

// The size of the bit space (draft-01 section 3.1).
const (
	// Groups is the number of groups. They are numbered from 1.
	Groups = 4
	// BitsPerGroup is the number of option bits in a block. They are
	// numbered from 0, and bit 0 is the highest (0x20).
	BitsPerGroup = 6
	// MaxBlocks is the most blocks that one option can hold.
	MaxBlocks = 3

	bitsMask = 1<<BitsPerGroup - 1
)

// A Bit is a position in the Aggregated Option.
type Bit struct {
	Group uint8 // 1 to Groups
	Index uint8 // 0 to BitsPerGroup-1
}

// Valid reports whether the position exists.
func (b Bit) Valid() bool {
	return b.Group >= 1 && b.Group <= Groups && b.Index < BitsPerGroup
}

// String returns "group.index", such as "1.4".
func (b Bit) String() string { return fmt.Sprintf("%d.%d", b.Group, b.Index) }

// Bits is a set of positions. Sets combine with |, & and &^.
type Bits uint32

// Of returns the set of the given positions, leaving out invalid ones.
func Of(positions ...Bit) Bits {
	var s Bits
	for _, b := range positions {
		if b.Valid() {
			s |= inGroup(b.Group, 1<<(BitsPerGroup-1-b.Index))
		}
	}
	return s
}

// Has reports whether b is in the set.
func (s Bits) Has(b Bit) bool { return s&Of(b) != 0 }

// All yields the positions in the set, from 1.0 to 4.5.
func (s Bits) All() iter.Seq[Bit] {
	return func(yield func(Bit) bool) {
		for rest := uint32(s) & (1<<(Groups*BitsPerGroup) - 1); rest != 0; {
			top := bits.Len32(rest) - 1
			n := uint8(Groups*BitsPerGroup - 1 - top)
			if !yield(Bit{Group: n/BitsPerGroup + 1, Index: n % BitsPerGroup}) {
				return
			}
			rest &^= 1 << top
		}
	}
}

// Blocks returns the number of blocks that it takes to carry the set.
func (s Bits) Blocks() int {
	n := 0
	for g := uint8(1); g <= Groups; g++ {
		if s.group(g) != 0 {
			n++
		}
	}
	return n
}

// group returns the six option bits of group g.
func (s Bits) group(g uint8) byte { return byte(s>>((Groups-g)*BitsPerGroup)) & bitsMask }

// inGroup is the inverse of group.
func inGroup(g uint8, six byte) Bits { return Bits(six&bitsMask) << ((Groups - g) * BitsPerGroup) }
