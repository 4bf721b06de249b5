package capture

import (
	"encoding/binary"
	"hash/crc32"
	"slices"
)

// A fixup is a length or a checksum around a packet, which has to follow when
// the packet is edited.
type fixup struct {
	kind fixupKind
	// at is an offset in the frame, and end the end of what it covers, as far as
	// that was captured.
	at, end int
}

type fixupKind uint8

// The kinds, each with what is at its offset.
const (
	lengthField        fixupKind = iota // 16 bits in network order
	ipLength                            // an outer IP header
	udpChecksum                         // a UDP header
	greChecksum                         // a GRE header
	frameCheckSequence                  // a frame that may end in a CRC
	nflogPayload                        // the value of NFLOG's attribute
)

// apply updates the field in frame. old is the frame before the edit, which grew its
// packet by wireGrowth bytes on the wire. The fixups of inner headers have already been
// applied.
func (f fixup) apply(old, frame []byte, wireGrowth int) []byte {
	end := f.end + len(frame) - len(old)
	switch f.kind {
	case lengthField:
		be.PutUint16(frame[f.at:], be.Uint16(frame[f.at:])+uint16(wireGrowth))
	case ipLength:
		if stated := statedLength(frame[f.at:]); stated != 0 {
			setLength(frame[f.at:], stated+wireGrowth, false)
		}
	case udpChecksum:
		// The pseudo-header has the length too, and 0 stands for no checksum.
		change := onesAdd(sumChange(old[f.at:f.end], frame[f.at:end]), sumChange(old[f.at+4:f.at+6], frame[f.at+4:f.at+6]))
		if adjustChecksum(frame[f.at+6:], change); be.Uint16(frame[f.at+6:]) == 0 {
			be.PutUint16(frame[f.at+6:], 0xFFFF)
		}
	case greChecksum:
		adjustChecksum(frame[f.at+4:], sumChange(old[f.at:f.end], frame[f.at:end]))
	case frameCheckSequence:
		// Few formats say whether their frames have one, but it is rarely right by chance.
		was, is := f.end-crc32.Size, end-crc32.Size
		if binary.LittleEndian.Uint32(old[was:]) == crc32.ChecksumIEEE(old[f.at:was]) {
			binary.LittleEndian.PutUint32(frame[is:], crc32.ChecksumIEEE(frame[f.at:is]))
		}
	case nflogPayload:
		if end == f.end {
			break
		}
		// An attribute is padded, though at the frame's end it need not be.
		header := frame[f.at-4:]
		if attributeOrder(header).PutUint16(header, uint16(4+end-f.at)); f.end < len(old) {
			return slices.Concat(frame[:end], make([]byte, -(end-f.at)&3), old[min(f.at+align(f.end-f.at), len(old)):])
		}
	}
	return frame
}
