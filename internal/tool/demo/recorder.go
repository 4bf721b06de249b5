package demo

import (
	"net/netip"
	"slices"
	"sync"
	"time"

	"aggfw/internal/engine"
	"aggfw/internal/render/ladder"
	"aggfw/internal/testbed/lab"
	"aggfw/internal/wire/segment"
	"aggfw/internal/wire/tcpopt"
)

// A segmentID is the fields that no gateway changes, by which a segment is known on each link.
type segmentID struct {
	src, dst netip.AddrPort
	seq, ack uint32
	flags    segment.Flags
	data     int
}

func idOf(s *segment.Segment) segmentID {
	return segmentID{s.Src, s.Dst, s.Seq, s.Ack, s.Flags, len(s.Data())}
}

// gatewayNotes are what one gateway had to say of one segment.
type gatewayNotes struct {
	gateway int
	segment segmentID
	notes   []ladder.Note
}

// A recorder keeps what crosses the links, and the gateways' reasons.
type recorder struct {
	taps []*lab.Tap // from the client's link on
	skip []int      // how many of each tap's packets came before start

	mu      sync.Mutex
	notes   []gatewayNotes
	dropped func()
}

func (r *recorder) tap(links []*lab.Iface) error {
	for _, link := range links {
		tap, err := link.Tap()
		if err != nil {
			return err
		}
		r.taps, r.skip = append(r.taps, tap), append(r.skip, 0)
	}
	return nil
}

// start forgets all that has gone before. From now on a drop calls dropped.
func (r *recorder) start(dropped func()) {
	for i, tap := range r.taps {
		r.skip[i] = len(tap.Packets())
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.notes, r.dropped = nil, dropped
}

func (r *recorder) observe(gateway int, p *engine.Packet, result *engine.Result) {
	var s segment.Segment
	if s.Parse(p.Data) != nil {
		return
	}
	notes := ladder.Notes(result)
	for i := range notes {
		notes[i].Gateway = gateway
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.notes = append(r.notes, gatewayNotes{gateway, idOf(&s), notes})
	if result.Verdict == engine.Drop && result.Cause != engine.Held && r.dropped != nil {
		r.dropped()
	}
}

// A tappedSegment is a segment on one link.
type tappedSegment struct {
	segment.Segment
	time time.Time
	from tcpopt.Side
	// hop counts the links from that end.
	hop int
}

// tappedSegments returns the segments of the connections that began after start, in
// the order in which they were seen.
func (r *recorder) tappedSegments() []tappedSegment {
	var all []tappedSegment
	clients := map[netip.AddrPort]bool{}
	for link, tap := range r.taps {
		for _, p := range tap.Packets()[r.skip[link]:] {
			s := tappedSegment{time: p.Time, from: tcpopt.Client, hop: link}
			if !p.Sent {
				s.from, s.hop = tcpopt.Server, len(r.taps)-1-link
			}
			if s.Parse(p.Data) != nil {
				continue
			}
			if engine.PhaseOf(s.Flags) == tcpopt.PhaseSYN {
				clients[s.Src] = true
			}
			if clients[s.Src] || clients[s.Dst] {
				all = append(all, s)
			}
		}
	}
	slices.SortStableFunc(all, func(a, b tappedSegment) int { return a.time.Compare(b.time) })
	return all
}

// A trace is one segment on each link that it crossed.
type trace struct {
	ladder.Step
	segmentID
}

// traces joins the segments tapped since start. A segment that was not seen on the
// previous link starts a trace: it was sent by an end, or by the gateway just before its
// link.
func (r *recorder) traces() []trace {
	var all []trace
	for _, s := range r.tappedSegments() {
		id := idOf(&s.Segment)
		label, leg := readSegment(&s.Segment)
		i := slices.IndexFunc(all, func(tr trace) bool { return tr.segmentID == id && tr.Skip+len(tr.Legs) == s.hop })
		if i < 0 {
			i, all = len(all), append(all, trace{ladder.Step{Label: label, From: s.from, Skip: s.hop}, id})
		}
		all[i].Legs = append(all[i].Legs, leg)
	}

	r.mu.Lock()
	defer r.mu.Unlock()
	copies := map[segmentID][2]int{} // that each gateway has judged
	for _, judged := range r.notes {
		seen := copies[judged.segment]
		nth := seen[judged.gateway]
		seen[judged.gateway]++
		copies[judged.segment] = seen
		for i := range all {
			if tr := &all[i]; tr.segmentID == judged.segment {
				if nth--; nth == -1 {
					tr.Notes = append(tr.Notes, judged.notes...)
				}
			}
		}
	}
	return all
}
