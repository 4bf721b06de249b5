package replay

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"aggfw/internal/edo"
	"aggfw/internal/engine"
	"aggfw/internal/segment"
	"aggfw/internal/tcpopt"
	"aggfw/state"
)

// A connection is what replay has to know of one beyond what the engine does.
type connection struct {
	client, server netip.AddrPort
	// frame is its first that was judged, and isn the client's first number.
	frame int
	isn   uint32
	vlans uint64
	// ifaces are the capture's interfaces on the client's and the server's side.
	ifaces [2]string

	// dialect and inner say that options lie beyond the Data Offset, and lost
	// that the snap length has broken the Inner Space chain.
	dialect     edo.Dialect
	inner, lost bool

	upgraded bool
	// twin is the other half of its dual handshake, whose SYN was gap away.
	twin *connection
	gap  time.Duration

	// These say that the summary has counted it.
	counted, affected, changed bool
	drawing                    *drawing
}

// A half is a handshake that may be one of a dual handshake's two.
type half struct {
	conn *connection
	flow state.Flow
}

const (
	connectionsKept = 8 << 10
	halvesKept      = 2 << 10
	// halvesOfPeers is how many handshakes between two hosts may be on their way.
	halvesOfPeers = 8
	twinWindow    = 3 * time.Second
)

type connections struct {
	// byEnds has the connections with the same ends, one for each lane.
	byEnds recent[[]*connection]
	// byPeers has the latest handshakes from one address to one server.
	byPeers recent[[]*half]
	// shared says that two VLANs have had connections with the same ends.
	shared bool
	pairs  int
}

func (c *connections) init() {
	c.byEnds = newRecent[[]*connection](connectionsKept, 0)
	c.byPeers = newRecent[[]*half](halvesKept, twinWindow)
}

func (s *passage) isSYN() bool { return s.seg.Flags&(segment.SYN|segment.ACK) == segment.SYN }

// key is the same in both directions.
func (s *passage) key() uint64 { return s.ends[0] + s.ends[1] }

// find returns the index of a segment's connection among those with its ends,
// or len(all) for a new one. The two directions of a connection may be on
// different VLANs, so only a SYN on a new VLAN starts another.
func find(all []*connection, s *passage) int {
	if i := slices.IndexFunc(all, func(c *connection) bool { return c.vlans == s.VLANs }); i >= 0 {
		return i
	} else if s.isSYN() || len(all) == 0 {
		return len(all) % maxLanes
	}
	if i := slices.IndexFunc(all, func(c *connection) bool { return c.isn+1 == s.seg.Ack || c.isn+1 == s.seg.Seq }); i >= 0 {
		return i
	}
	return len(all) - 1
}

// lane returns the lane of a segment's connection.
func (c *connections) lane(s *passage) int {
	if !c.shared && !s.isSYN() {
		return 0
	}
	return find(c.byEnds.get(s.key()), s)
}

// of returns the connection of a segment that is to be judged.
func (c *connections) of(s *passage, now time.Time) *connection {
	all, seg := c.byEnds.get(s.key()), &s.seg
	i := find(all, s)
	if i == len(all) {
		all = append(all, nil)
	}
	old := all[i]
	if old == nil || s.isSYN() && (old.isn != seg.Seq || old.client != seg.Src || old.vlans != s.VLANs) {
		conn := &connection{client: seg.Src, server: seg.Dst, frame: s.Frame, isn: seg.Seq, vlans: s.VLANs}
		// With no SYN to go by, the engine too takes the lower port for the server's.
		if !s.isSYN() && (seg.Flags.Has(segment.SYN) || seg.Src.Port() < seg.Dst.Port()) {
			conn.client, conn.server, conn.isn = seg.Dst, seg.Src, seg.Ack-1
		}
		all[i], c.shared = conn, c.shared || i > 0
	}
	c.byEnds.put(s.key(), all, len(all), now)
	return all[i]
}

// links returns the interfaces on which a segment comes and goes. A capture
// names only the one on which it was seen: that is its sender's, unless it was
// seen leaving, or is known to be the other end's.
func (c *connection) links(s *passage, o *Options) (in, out engine.Link) {
	sender := tcpopt.Client
	if s.seg.Src != c.client {
		sender = tcpopt.Server
	}
	side := sender
	if s.Outbound {
		side = sender.Other()
	}
	if c.ifaces[side] == "" && s.Iface != c.ifaces[side.Other()] && s.Iface != "any" {
		c.ifaces[side] = s.Iface
	}
	link := func(side tcpopt.Side) engine.Link {
		return engine.Link{Name: cmp.Or(o.Ifaces[side], c.ifaces[side]), MTU: o.MTU}
	}
	return link(sender), link(sender.Other())
}

// record notes what the engine has learnt of a connection.
func (c *connections) record(s *passage, now time.Time) {
	conn, flow := s.conn, s.result.Flow
	if flow == nil {
		return
	}
	conn.dialect, conn.inner, conn.upgraded = flow.Notes.EDO, flow.Notes.Inner, flow.Upgraded
	if s.isSYN() && conn.frame == s.Frame {
		key := hashEnd(netip.AddrPortFrom(conn.client.Addr(), 0))*3 + s.ends[1] + s.VLANs
		halves, h := c.byPeers.get(key), &half{conn, *flow}
		c.pair(h, halves)
		if len(halves) == halvesOfPeers {
			halves = slices.Delete(halves, 0, 1)
		}
		c.byPeers.put(key, append(halves, h), 1, now)
	}
}

// pair finds the other half of a dual handshake: the nearest in time that is
// free, or that was taken for the twin of an earlier handshake further away.
func (c *connections) pair(h *half, earlier []*half) {
	for _, e := range slices.Backward(earlier) {
		if !state.Twin(&h.flow, &e.flow) && !state.Twin(&e.flow, &h.flow) {
			continue
		}
		gap := h.flow.Started().Sub(e.flow.Started())
		switch former := e.conn.twin; {
		case former == nil:
			c.pairs++
		case former.frame < e.conn.frame && gap < e.conn.gap:
			former.twin = nil
		default:
			continue
		}
		h.conn.twin, e.conn.twin, h.conn.gap, e.conn.gap = e.conn, h.conn, gap, gap
		return
	}
}
