package nft

import (
	"encoding/binary"
	"time"

	"golang.org/x/sys/unix"
)

// Attributes are netlink attributes, one after another.
type Attributes []byte

// Bytes adds an attribute.
func (a Attributes) Bytes(kind uint16, value []byte) Attributes {
	a = binary.NativeEndian.AppendUint16(binary.NativeEndian.AppendUint16(a, uint16(unix.NLA_HDRLEN+len(value))), kind)
	return append(append(a, value...), make([]byte, -len(value)&3)...)
}

// Nested adds an attribute that holds others.
func (a Attributes) Nested(kind uint16, inner Attributes) Attributes {
	return a.Bytes(kind|unix.NLA_F_NESTED, inner)
}

// Text adds a string.
func (a Attributes) Text(kind uint16, s string) Attributes {
	return a.Bytes(kind, append([]byte(s), 0))
}

// Number adds a number, as netfilter wants them.
func (a Attributes) Number(kind uint16, n uint32) Attributes {
	return a.Bytes(kind, binary.BigEndian.AppendUint32(nil, n))
}

// Each calls visit with the kind and the value of each attribute.
func (a Attributes) Each(visit func(kind uint16, value Attributes)) {
	for len(a) >= unix.NLA_HDRLEN {
		n := int(binary.NativeEndian.Uint16(a))
		if n < unix.NLA_HDRLEN || n > len(a) {
			return
		}
		visit(binary.NativeEndian.Uint16(a[2:])&^(unix.NLA_F_NESTED|unix.NLA_F_NET_BYTEORDER), a[unix.NLA_HDRLEN:n])
		a = a[min((n+3)&^3, len(a)):]
	}
}

// Find returns the value at the end of a path of kinds, or nil.
func (a Attributes) Find(path ...uint16) Attributes {
	for _, wanted := range path {
		var found Attributes
		a.Each(func(kind uint16, value Attributes) {
			if kind == wanted {
				found = value
			}
		})
		a = found
	}
	return a
}

// These read the value that Find returned. An absent attribute is "" or 0.

// AsText returns a string without its final NUL.
func (a Attributes) AsText() string { return unix.ByteSliceToString(a) }

// AsNumber returns a number of 8, 16 or 32 bits in network byte order, as netfilter
// sends them.
func (a Attributes) AsNumber() uint32 { return a.number(binary.BigEndian) }

// AsNativeNumber is AsNumber for the host's byte order, which rtnetlink uses.
func (a Attributes) AsNativeNumber() uint32 { return a.number(binary.NativeEndian) }

// AsMilliseconds returns a time that netfilter has sent as 64 bits.
func (a Attributes) AsMilliseconds() time.Duration {
	if len(a) != 8 {
		return 0
	}
	return time.Duration(binary.BigEndian.Uint64(a)) * time.Millisecond
}

func (a Attributes) number(order binary.ByteOrder) uint32 {
	switch len(a) {
	case 1:
		return uint32(a[0])
	case 2:
		return uint32(order.Uint16(a))
	case 4:
		return order.Uint32(a)
	}
	return 0
}
