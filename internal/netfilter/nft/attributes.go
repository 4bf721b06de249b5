package nft

import (
	"encoding/binary"

	"golang.org/x/sys/unix"
)

// These read the value that Find returned. An absent attribute is "" or 0.

// AsText returns a string without its final NUL.
func (a Attributes) AsText() string { return unix.ByteSliceToString(a) }

// AsNumber returns a number of 8, 16 or 32 bits in network byte order, as netfilter
// sends them.
func (a Attributes) AsNumber() uint32 { return a.number(binary.BigEndian) }

// AsNativeNumber is AsNumber for the host's byte order, which rtnetlink uses.
func (a Attributes) AsNativeNumber() uint32 { return a.number(binary.NativeEndian) }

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
