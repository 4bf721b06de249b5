package nft

import (
	"slices"

	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// A Type is one of nft's types. The kernel knows only its length.
type Type struct {
	Magic, Len uint32
	// typeOf describes the expression by which nft names a type that has no name.
	typeOf []byte
}

// The types that have names, numbered as in nft's datatype.h.
var (
	TypeVerdict = Type{Magic: unix.NFT_DATA_VERDICT}
	TypeIPv4    = Type{Magic: 7, Len: 4}
	TypeIPv6    = Type{Magic: 8, Len: 16}
)

// The types that are those of header fields, with the numbers of nft's proto.h.
var (
	TypeOfLinkDestination = typeOfField(Type{Magic: 9, Len: 6}, 17, 1)
	TypeOfIPSource        = typeOfField(TypeIPv4, 12, 11)
	TypeOfIPDestination   = typeOfField(TypeIPv4, 12, 12)
	TypeOfIP6Source       = typeOfField(TypeIPv6, 13, 8)
	TypeOfIP6Destination  = typeOfField(TypeIPv6, 13, 9)
	TypeOfSourcePort      = typeOfField(Type{Magic: 13, Len: 2}, 8, 1)
	TypeOfDestinationPort = typeOfField(Type{Magic: 13, Len: 2}, 8, 2)
)

// The kinds of expression in nft's expression.h.
const (
	payloadExpression = 7
	concatExpression  = 13
)

func (t Type) of(expression uint32, description ...[]byte) Type {
	t.typeOf = slices.Concat(userData(0, Native32(expression)), userData(1, slices.Concat(description...)))
	return t
}

func typeOfField(t Type, header, field uint32) Type {
	return t.of(payloadExpression, userData(0, Native32(header)), userData(1, Native32(field)))
}

// TypeOfBytes is "typeof @BASE,OFFSET,LENGTH".
func TypeOfBytes(base expr.PayloadBase, offset, length uint32) Type {
	return TypeInteger(int(length)).of(payloadExpression, userData(0, Native32(0)), userData(1, Native32(0)),
		userData(2, Native32(uint32(base)+1)), userData(3, Native32(8*offset)), userData(4, Native32(8*length)))
}

// TypeInteger is for an anonymous set, which takes its type from its rule.
func TypeInteger(length int) Type { return Type{Magic: 4, Len: uint32(length)} }

// Concat returns the type of some values side by side, each padded to a register. nft
// can list at most four that have no name.
func Concat(types ...Type) (t Type) {
	var parts [][]byte
	for i, part := range types {
		t.Magic, t.Len = t.Magic<<6|part.Magic, t.Len+(part.Len+3)&^3
		if part.typeOf != nil {
			parts = append(parts, userData(byte(i), part.typeOf))
		}
	}
	if len(parts) < len(types) {
		return t
	}
	return t.of(concatExpression, parts...)
}
