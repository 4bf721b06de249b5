package capture

import (
	"bytes"
	"slices"

	"aggfw/internal/wire/segment"
)

// An Edit is a change to the start of a TCP segment. The zero Edit is none.
type Edit struct {
	// head takes the place of the first replaced bytes.
	head     []byte
	replaced int
	// change is what the edit adds to the sum behind the checksum.
	change uint16
}

// Edit returns the difference between the packet as AsQueued gave it and as it was edited.
// It shares no memory with either.
func (p *Packet) Edit(before, after []byte) Edit {
	before, after = before[p.TCP:], after[p.TCP:]
	change := onesAdd(be.Uint16(before[tcpChecksum:]), ^be.Uint16(after[tcpChecksum:]))
	for min(len(before), len(after)) > segment.HeaderLen && before[len(before)-1] == after[len(after)-1] {
		before, after = before[:len(before)-1], after[:len(after)-1]
	}
	return Edit{bytes.Clone(after), len(before), change}
}

// Size returns the bytes that e holds, which is 0 only for no edit.
func (e Edit) Size() int { return len(e.head) }

// edited returns the captured part of the packet after an edit, and its length.
func (p *Packet) edited(e Edit) (packet []byte, length int) {
	growth, tcp := len(e.head)-e.replaced, p.Data[p.TCP:]
	packet = slices.Concat(p.Data[:p.TCP], e.head, tcp[min(e.replaced, len(tcp)):])[:len(p.Data)+growth]
	length = p.Length + growth
	setLength(packet, length, true)

	var seg segment.Segment
	field, old := packet[p.TCP+tcpChecksum:], be.Uint16(tcp[tcpChecksum:])
	switch {
	case seg.Parse(p.ZeroPadded(new([]byte))) != nil || !p.checksumOffloaded(&seg):
		be.PutUint16(field, ^onesAdd(^old, e.change))
	case p.Cut(): // it has to stay unfinished
		if seg.ChecksumUnfinished() {
			old = onesAdd(onesAdd(old, ^uint16(len(seg.TCP()))), uint16(len(seg.TCP())+growth))
		}
		be.PutUint16(field, old)
	case seg.Parse(packet) == nil:
		seg.FinishChecksums()
	}
	return packet, length
}
