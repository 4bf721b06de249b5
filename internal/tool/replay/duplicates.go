package replay

import (
	"hash/maphash"
	"slices"
	"time"

	"aggfw/internal/engine"
	"aggfw/internal/wire/segment"
)

const (
	// A packet crosses a machine before its sender would repeat a SYN.
	maxTransitTime = 900 * time.Millisecond
	// No sender repeats itself this soon, so it is one packet even where the
	// capture does not tell the two points apart, as with a mirror port.
	minRepeatTime = time.Millisecond

	seenPacketOverhead = 256
	seenPacketsWeight  = 2 << 20
	maxPoints          = 8
)

// A seenPacket is a judged packet, which may yet be seen again.
type seenPacket struct {
	cachedVerdict
	frame               int
	time                time.Time
	points              [maxPoints]uint64 // of which numPoints are in use
	network             uint64
	contentHash         uint64
	checksum            [2]byte
	hopLimit, numPoints uint8
}

// duplicates tells one packet seen at two points, as tcpdump -i any sees all
// that a router forwards, from a retransmission.
type duplicates struct {
	boundedMap[*seenPacket]
	key uint64 // of the packet that find was last called with
	// Each generation of the map has a packetStore for its packets, which is reused.
	store, olderStore packetStore
}

type packetStore struct {
	packets []seenPacket
	records []byte
}

func (d *duplicates) init() {
	d.boundedMap = newBoundedMap[*seenPacket](seenPacketsWeight, maxTransitTime)
}

// contentHash hashes what no router changes, and returns the checksum apart, since
// checksum offload often fills it in between two capture points.
func contentHash(s *judgedSegment) (hash uint64, checksum [2]byte) {
	tcp := s.Data[s.TCP:]
	if len(tcp) < segment.HeaderLen {
		return maphash.Bytes(hashSeed, tcp), checksum
	}
	return maphash.Bytes(hashSeed, tcp[:16])*3 + maphash.Bytes(hashSeed, tcp[18:]), [2]byte(tcp[16:])
}

// find returns the first copy of a packet that has been seen before, and
// whether its bytes are still the same.
func (d *duplicates) find(s *judgedSegment) (first *seenPacket, same bool) {
	seg := &s.seg
	d.key = maphash.Comparable(hashSeed, [4]uint64{s.ends[0], s.ends[1], uint64(seg.Seq)<<32 | uint64(seg.Ack), uint64(s.ID())<<8 | uint64(seg.Flags)})
	if first = d.get(d.key); first == nil {
		return nil, false
	}
	hash, checksum := contentHash(s)
	same, gap := hash == first.contentHash, s.Time.Sub(first.time).Abs()
	var isCopy bool
	switch {
	case slices.Contains(first.points[:first.numPoints], s.Point):
		// With no IP identification, two equal ACKs may well be two packets.
		isCopy = gap < minRepeatTime && same && checksum == first.checksum && (s.ID() != 0 || seg.Flags.Has(segment.SYN))
	case s.Network != first.network && s.HopLimit() == first.hopLimit:
		// Nothing routed it, so unless it was bridged this is another network.
		isCopy = gap < minRepeatTime && same
	default:
		// It counts as a copy only with the same bytes, an IP identification or a SYN flag.
		isCopy = gap < maxTransitTime && (same || s.ID() != 0 || seg.Flags.Has(segment.SYN))
	}
	if !isCopy {
		return nil, false
	}
	if first.numPoints < maxPoints {
		first.points[first.numPoints] = s.Point
		first.numPoints++
	}
	return first, same
}

// remember notes the packet that find was last asked about.
func (d *duplicates) remember(s *judgedSegment, v cachedVerdict, now time.Time) {
	if s.result.Cause == engine.Held {
		return // the next copy may be the one that can be judged
	}
	if d.rotateIfDue(now) {
		d.store, d.olderStore = packetStore{d.olderStore.packets[:0], d.olderStore.records[:0]}, d.store
	}
	start := len(d.store.records)
	d.store.records = append(d.store.records, v.record...)
	v.record = d.store.records[start:]
	d.store.packets = append(d.store.packets, seenPacket{cachedVerdict: v, frame: s.Frame, time: s.Time, numPoints: 1, network: s.Network, hopLimit: s.HopLimit()})
	first := &d.store.packets[len(d.store.packets)-1]
	first.points[0] = s.Point
	first.contentHash, first.checksum = contentHash(s)
	delete(d.newer, d.key) // so that its weight counts
	d.put(d.key, first, seenPacketOverhead+len(v.record)+v.edit.Size())
}
