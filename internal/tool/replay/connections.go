package replay

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"aggfw/internal/engine"
	"aggfw/internal/scheme/schemes"
	"aggfw/internal/wire/segment"
	"aggfw/internal/wire/tcpopt"
)

// A connection is what replay has to know of one beyond what the engine does.
type connection struct {
	client, server netip.AddrPort
	// frame is the number of its first judged frame, and isn the client's initial sequence
	// number.
	frame   int
	isn     uint32
	network uint64
	// ifaces are the capture's interfaces on the client's and the server's side.
	ifaces [2]string

	// schemes says where options lie beyond the Data Offset, and optionsLost that the snap
	// length has cut off what is needed to find any more of them.
	schemes     schemes.State
	optionsLost bool

	upgraded bool
	// twin is the other half of its dual handshake, whose SYN was gap away.
	twin *connection
	gap  time.Duration

	// These say that the summary has counted it.
	counted, affected, changed bool
	ladder                     *pendingLadder
}

const connectionsKept = 8 << 10

type connections struct {
	// byEnds has the connections with the same ends, one for each network.
	byEnds boundedMap[[]*connection]
	// addressesOverlap says that two networks have had connections with the same ends.
	addressesOverlap bool
	twins            twins
}

func (c *connections) init() { c.byEnds = newBoundedMap[[]*connection](connectionsKept, 0) }

func (s *judgedSegment) isSYN() bool { return s.seg.Flags&(segment.SYN|segment.ACK) == segment.SYN }

// key is the same in both directions.
func (s *judgedSegment) key() uint64 { return s.ends[0] + s.ends[1] }

// indexOfConnection returns the index of a segment's connection among those with its ends,
// or len(all) for a new one. The two directions of a connection may have
// different VLANs or tunnel IDs, so only a SYN with a new one starts another.
func indexOfConnection(all []*connection, s *judgedSegment) int {
	if i := slices.IndexFunc(all, func(c *connection) bool { return c.network == s.Network }); i >= 0 {
		return i
	} else if s.isSYN() || len(all) == 0 {
		return len(all) % maxNetworks
	}
	if i := slices.IndexFunc(all, func(c *connection) bool { return c.isn+1 == s.seg.Ack || c.isn+1 == s.seg.Seq }); i >= 0 {
		return i
	}
	return len(all) - 1
}

// network returns the index of the engine that has a segment's connection.
func (c *connections) network(s *judgedSegment) int {
	if !c.addressesOverlap && !s.isSYN() {
		return 0
	}
	return indexOfConnection(c.byEnds.get(s.key()), s)
}

// of returns the connection of a segment that is to be judged.
func (c *connections) of(s *judgedSegment, now time.Time) *connection {
	all, seg := c.byEnds.get(s.key()), &s.seg
	i := indexOfConnection(all, s)
	if i == len(all) {
		all = append(all, nil)
	}
	old := all[i]
	if old == nil || s.isSYN() && (old.isn != seg.Seq || old.client != seg.Src || old.network != s.Network) {
		conn := &connection{client: seg.Src, server: seg.Dst, frame: s.Frame, isn: seg.Seq, network: s.Network}
		// With no SYN to go by, the engine too takes the lower port for the server's.
		if !s.isSYN() && (seg.Flags.Has(segment.SYN) || seg.Src.Port() < seg.Dst.Port()) {
			conn.client, conn.server, conn.isn = seg.Dst, seg.Src, seg.Ack-1
		}
		all[i], c.addressesOverlap = conn, c.addressesOverlap || i > 0
	}
	c.byEnds.rotateIfDue(now)
	c.byEnds.put(s.key(), all, len(all))
	return all[i]
}

// links returns the interfaces on which a segment comes and goes. A capture
// names only the one on which it was seen: that is its sender's, unless it was
// seen leaving, or is known to be the other end's.
func (c *connection) links(s *judgedSegment, o *Options) (in, out engine.Link) {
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
func (c *connections) record(s *judgedSegment) {
	conn, flow := s.conn, s.result.Flow
	if flow == nil {
		return
	}
	conn.schemes, conn.upgraded = flow.Notes.State, flow.Upgraded
	if s.isSYN() && conn.frame == s.Frame {
		c.twins.add(s)
	}
}
