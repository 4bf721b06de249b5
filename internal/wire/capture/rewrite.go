package capture

import (
	"bytes"
	"hash/crc32"
	"io"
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

// An output writes records in the order they were read, although what becomes of
// a fragment is known only when its packet is whole.
type output struct {
	to      io.Writer // nil when nothing is written
	waiting []*slot
	err     error
}

// A WriteError is a failure of the output, and no fault of the capture.
type WriteError struct{ error }

type slot struct {
	raw    []byte
	filled bool
}

// reserve keeps the next place for a record that is not known yet.
func (o *output) reserve() *slot {
	if o.to == nil {
		return nil
	}
	s := new(slot)
	o.waiting = append(o.waiting, s)
	return s
}

// write puts raw in a reserved place, or with a nil slot in the next one.
func (o *output) write(s *slot, raw []byte) {
	switch {
	case o.to == nil:
		return
	case len(o.waiting) == 0:
		o.emit(raw)
		return
	case s == nil:
		s = o.reserve()
	}
	*s = slot{raw: bytes.Clone(raw), filled: true}
	for len(o.waiting) > 0 && o.waiting[0].filled {
		o.emit(o.waiting[0].raw)
		o.waiting[0], o.waiting = nil, o.waiting[1:]
	}
}

func (o *output) emit(raw []byte) {
	if o.err == nil {
		if _, err := o.to.Write(raw); err != nil {
			o.err = WriteError{err}
		}
	}
}
