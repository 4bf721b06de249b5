package capture

import (
	"errors"
	"io"
)

// A Stream yields the TCP packets of a capture in bounded memory.
type Stream struct {
	// Skipped, if set, is called for each frame that is part of no Packet.
	Skipped func(completesPacket int, why Skip)
	// Decapsulate has it yield the TCP inside tunnels too.
	Decapsulate bool

	reader *reader
	out    output
	// position grows with each record by about the memory it would take.
	position     int64
	reassemblies []*reassembly // oldest first
	// unknownLink is the latest link type that was not understood.
	unknownLink uint16

	unwrapper unwrapper
	ipFrame   ipFrame
	packet    Packet
	// current has the frames of packet, until they have been written.
	current *ipFrame
}

const recordOverhead = 256

// NewStream starts to read a pcap or pcapng capture, which may be gzipped.
// Unless out is nil, it gets the capture again, with the changes of Drop and
// Replace.
func NewStream(in io.Reader, out io.Writer) (*Stream, error) {
	r, err := newReader(in)
	if err != nil {
		return nil, err
	}
	return &Stream{reader: r, out: output{to: out}}, nil
}

// Frames returns the number of whole frames read so far.
func (s *Stream) Frames() int { return s.reader.frames }

// UnknownLink returns the link type behind the latest UnknownLink skip.
func (s *Stream) UnknownLink() int { return int(s.unknownLink) }

// Next returns the next packet. At the end it returns io.EOF or ErrCutOff, and
// then every whole frame has been written. No call may follow an error.
func (s *Stream) Next() (*Packet, error) {
	s.writeUnchanged(s.takeCurrent())
	for s.out.err == nil {
		rec, err := s.reader.next()
		if err != nil {
			return nil, s.end(err)
		}
		s.position += int64(len(rec.raw) + recordOverhead)
		s.expire(rec.time)
		if rec.number == 0 {
			s.out.write(nil, rec.raw)
		} else if s.completesPacket(rec) {
			return &s.packet, nil
		}
	}
	return nil, s.out.err
}

func (s *Stream) end(err error) error {
	for _, a := range s.reassemblies {
		s.skip(FragmentsMissing, a.fragments...)
	}
	if errors.Is(err, ErrCutOff) && s.Skipped != nil {
		s.Skipped(s.Frames()+1, CutOff)
	}
	if s.out.err != nil {
		return s.out.err
	}
	return err
}

// completesPacket reports whether rec completes a packet.
func (s *Stream) completesPacket(rec *record) bool {
	p := &s.ipFrame
	p.rec = rec
	skip := s.unwrapper.findOuterIP(p)
	if skip == UnknownLink {
		s.unknownLink = rec.iface.link
	}
	for skip == notSkipped { // once for each IP header
		skip = p.parse(p.rec.frame()[p.start:p.end], p.maxWireLength())
		if skip == notSkipped && p.fragment && (s.Decapsulate || p.protocol == protoTCP || isExtension(p.protocol)) {
			if p, skip = s.reassemble(p); p == nil {
				return false
			}
		}
		if skip != notSkipped || p.protocol == protoTCP {
			break
		}
		skip = s.unwrapper.enterTunnel(p, s.Decapsulate)
	}
	if skip == notSkipped && p.optionsCut() {
		skip = HeadersCut
	}
	if skip != notSkipped {
		s.skip(skip, p)
		return false
	}
	s.current = p
	s.packet = Packet{Frame: rec.number, Time: rec.time, Place: p.Place, Data: p.data, Length: p.length, TCP: p.payload}
	p.eachFrame(func(*ipFrame) { s.packet.Fragments++ })
	return true
}

// maxWireLength returns how long p's packet can have been on the wire.
func (p *ipFrame) maxWireLength() int {
	wireLength := p.wireEnd - p.start
	if data := p.rec.frame()[p.start:p.end]; p.mayBeCut && len(data) >= 6 {
		return max(wireLength, statedLength(data))
	}
	return wireLength
}

func (s *Stream) skip(why Skip, pieces ...*ipFrame) {
	for _, p := range pieces {
		if s.Skipped != nil {
			p.eachFrame(func(f *ipFrame) { s.Skipped(f.rec.number, why) })
		}
		s.writeUnchanged(p)
	}
}

// writeUnchanged writes the frames of p, which may be nil, as they came.
func (s *Stream) writeUnchanged(p *ipFrame) {
	if p != nil && s.out.to != nil {
		p.eachFrame(func(f *ipFrame) { s.out.write(f.slot, f.rec.raw) })
	}
}

// takeCurrent returns the current packet's ipFrame for the caller to write, or nil if it
// has been written.
func (s *Stream) takeCurrent() (p *ipFrame) {
	p, s.current = s.current, nil
	return p
}

// Skip has the frames of the current packet count as skipped.
func (s *Stream) Skip(why Skip) { s.skip(why, s.takeCurrent()) }

// HasFrame reports whether a frame is part of the current packet.
func (s *Stream) HasFrame(frame int) (holds bool) {
	s.current.eachFrame(func(f *ipFrame) { holds = holds || f.rec.number == frame })
	return holds
}

// Drop leaves the frames of the current packet out of the output.
func (s *Stream) Drop() { s.out.omit(s.takeCurrent()) }

// Replace writes the current packet with an edit, which may have been made to
// another copy of it.
func (s *Stream) Replace(edit Edit) {
	if s.out.to != nil {
		packet, length := s.packet.edited(edit)
		s.out.replace(s.takeCurrent(), packet, length)
	}
}
