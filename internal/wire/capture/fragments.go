package capture

import (
	"bytes"
	"cmp"
	"net/netip"
	"slices"
	"time"

	"aggfw/internal/wire/segment"
)

// A packet is given up when its fragments are further apart than this. The
// distance bounds the fragments in memory, and the records that wait behind
// them to be written.
const (
	fragmentTimeout  = 30 * time.Second // as Linux has it for IPv4
	fragmentDistance = 8 << 20          // of Stream.position
	maxReassemblies  = 1024
	maxFragments     = 1024
)

// An ipFrame is a frame, or a reassembled packet, with a whole IP packet or one fragment
// in it.
type ipFrame struct {
	rec *record
	encapsulation
	datagram
	// slot is its place in the output, when it has had to wait.
	slot *slot
	// fragments, if any, are the fragments from which rec was put together. It is
	// then a bare IP packet, and none of the file's records.
	fragments []*ipFrame
}

// eachFrame calls f for each of the file's frames that p came in.
func (p *ipFrame) eachFrame(f func(*ipFrame)) {
	if p.fragments == nil {
		f(p)
	}
	for _, part := range p.fragments {
		part.eachFrame(f)
	}
}

func (p *ipFrame) size() int { return p.length - p.payload }

// clone returns a copy that outlives the reader's buffer.
func (p *ipFrame) clone() *ipFrame {
	kept, rec := *p, *p.rec
	rec.raw, kept.fixups = bytes.Clone(rec.raw), slices.Clone(p.fixups)
	kept.rec, kept.data = &rec, rec.frame()[p.start:][:len(p.data)]
	return &kept
}

// A reassembly is a packet of which some fragments have come.
type reassembly struct {
	key       fragmentKey
	fragments []*ipFrame // by offset
	received  int
	time      time.Time
	position  int64
}

type fragmentKey struct {
	id                  uint32
	protocol            byte
	tunnels             Tunnels
	network             uint64
	source, destination netip.Addr
}

// search returns the index at which p belongs, and whether a copy of it is already there.
func (a *reassembly) search(p *ipFrame) (i int, repeated bool) {
	i, found := slices.BinarySearchFunc(a.fragments, p.offset, func(q *ipFrame, offset int) int { return cmp.Compare(q.offset, offset) })
	return i, found && a.fragments[i].size() == p.size()
}

// add reports whether p fits. Linux discards a packet with overlapping
// fragments (RFC 5722), and so the gateway would not see it.
func (a *reassembly) add(p *ipFrame) bool {
	i, _ := a.search(p)
	a.fragments, a.received = slices.Insert(a.fragments, i, p), a.received+p.size()
	follows := func(left, right *ipFrame) bool { return left.more && left.offset+left.size() <= right.offset }
	return p.size() > 0 && len(a.fragments) <= maxFragments &&
		(i == 0 || follows(a.fragments[i-1], p)) && (i == len(a.fragments)-1 || follows(p, a.fragments[i+1]))
}

func (a *reassembly) complete() bool {
	last := a.fragments[len(a.fragments)-1]
	return !last.more && a.received == last.offset+last.size()
}

// unfragmentableLen returns the length of the headers that the reassembled packet takes
// from its first fragment.
func (p *ipFrame) unfragmentableLen() int {
	if isIPv4(p.data) {
		return p.payload
	}
	return p.payload - fragmentHeader
}

// join returns the whole packet as far as it was captured, and its length.
func (a *reassembly) join() (packet []byte, length int) {
	first := a.fragments[0]
	length = first.unfragmentableLen() + a.received
	packet = append(make([]byte, 0, length), first.data[:first.unfragmentableLen()]...)
	if !isIPv4(packet) {
		packet[first.nextHeaderAt] = first.data[first.unfragmentableLen()]
	}
	setLength(packet, length, true)
	for _, p := range a.fragments {
		if packet = append(packet, p.data[p.payload:]...); len(p.data) < p.length {
			break
		}
	}
	return packet, length
}

// editedFragment returns p's fragment of an edited payload, of which known is what was
// captured. The last fragment takes up a change of size, and one that is left
// with nothing is nil.
func (p *ipFrame) editedFragment(known []byte, size int) (packet []byte, length int) {
	end := p.offset + p.size()
	if !p.more || end > size {
		end = size
	}
	if end <= p.offset {
		return nil, 0
	}
	packet = bytes.Clone(p.data[:p.payload])
	if p.offset < len(known) {
		packet = append(packet, known[p.offset:min(end, len(known))]...)
	} else {
		packet = append(packet, p.data[p.payload:]...)
	}
	if end == size && !isIPv4(packet) {
		packet[p.unfragmentableLen()+3] &^= 1
	}
	length = p.payload + end - p.offset
	setLength(packet, length, end == size)
	return packet[:min(len(packet), length)], length
}

// reassemble takes a fragment, and returns its packet if that is now complete.
func (s *Stream) reassemble(p *ipFrame) (*ipFrame, Skip) {
	kept := p.clone()
	if kept.fragments == nil {
		kept.slot = s.out.reserve()
	}
	a := s.addFragment(kept)
	if a == nil {
		return nil, notSkipped
	}
	packet, length := a.join()
	whole := &ipFrame{
		rec:           &record{raw: packet, number: p.rec.number, time: p.rec.time, captured: len(packet), length: length},
		encapsulation: encapsulation{Place: p.Place, end: len(packet), wireEnd: length}, fragments: a.fragments,
	}
	if length > segment.MaxPacketLen {
		return whole, TooLong
	}
	skip := whole.parse(packet, length)
	if whole.fragment {
		skip = BadIP
	}
	return whole, skip
}

// addFragment takes a fragment, and returns its reassembly if that is now complete.
func (s *Stream) addFragment(p *ipFrame) *reassembly {
	key := fragmentKey{id: p.id, network: p.Network, tunnels: p.Tunnels}
	if isIPv4(p.data) { // IPv6's fragments need not agree on it (RFC 8200 section 4.5)
		key.protocol = p.protocol
	}
	key.source, key.destination = addresses(p.data)
	// A fragment that comes again was seen at a second point, and starts a
	// second copy of the packet.
	i := slices.IndexFunc(s.reassemblies, func(a *reassembly) bool {
		if a.key != key {
			return false
		}
		_, repeated := a.search(p)
		return !repeated
	})
	if i < 0 {
		i = len(s.reassemblies)
		s.reassemblies = append(s.reassemblies, &reassembly{key: key, time: p.rec.time, position: s.position})
	}
	a := s.reassemblies[i]
	fits := a.add(p)
	if fits && !a.complete() {
		return nil
	}
	if s.reassemblies = slices.Delete(s.reassemblies, i, i+1); !fits {
		s.skip(FragmentsOverlap, a.fragments...)
		return nil
	}
	return a
}

// expire gives up the packets that have waited too long.
func (s *Stream) expire(now time.Time) {
	for len(s.reassemblies) > 0 {
		a := s.reassemblies[0]
		if len(s.reassemblies) < maxReassemblies && now.Sub(a.time) < fragmentTimeout && s.position-a.position < fragmentDistance {
			return
		}
		s.reassemblies = slices.Delete(s.reassemblies, 0, 1)
		s.skip(FragmentsMissing, a.fragments...)
	}
}
