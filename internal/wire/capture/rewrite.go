package capture

import (
	"hash/crc32"
	"slices"
)

// frameWith returns p's frame with another IP packet in it, of which packet is the
// captured part, and the frame's length on the wire.
func (p *ipFrame) frameWith(packet []byte, length int) (frame []byte, onWire int) {
	old, packetEnd := p.rec.frame(), p.start+len(p.data)
	frame = slices.Concat(old[:p.start], packet, old[packetEnd:])
	wireGrowth := length - p.length
	for _, f := range slices.Backward(p.fixups) {
		if f.kind != frameCheckSequence || f.end-packetEnd >= crc32.Size {
			frame = f.apply(old, frame, wireGrowth)
		}
	}
	paddingGrowth := len(frame) - len(old) - (len(packet) - len(p.data))
	return frame, max(p.rec.length, p.rec.captured) + wireGrowth + paddingGrowth
}

// replace writes the frames of p with another IP packet in them.
func (o *output) replace(p *ipFrame, packet []byte, length int) {
	frame, onWire := p.frameWith(packet, length)
	if rec := p.rec; p.fragments == nil {
		if frame = frame[:min(len(frame), max(rec.iface.snap(len(frame)), rec.captured))]; rec.block == 0 {
			o.write(p.slot, rec.pcapWith(frame, onWire))
		} else {
			o.write(p.slot, rec.blockWith(frame, onWire))
		}
		return
	}
	headers := p.fragments[0].unfragmentableLen()
	for _, part := range p.fragments {
		if fragment, n := part.editedFragment(frame[headers:], onWire-headers); fragment != nil {
			o.replace(part, fragment, n)
		} else {
			o.omit(part)
		}
	}
}

func (o *output) omit(p *ipFrame) { p.eachFrame(func(f *ipFrame) { o.write(f.slot, nil) }) }
