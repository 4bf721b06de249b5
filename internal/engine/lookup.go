package engine

import (
	"aggfw/aggopt"
	"aggfw/internal/scheme"
	"aggfw/internal/wire/tcpopt"
	"aggfw/state"
)

// A connection is what the table knew of a segment's connection when the segment arrived.
type connection struct {
	scheme.Connection
	// flow is nil if there is none. A SYN always has one.
	flow *state.Flow
	// peerSYN is the other end's SYN, in a simultaneous open.
	peerSYN offer

	// These describe a SYN.
	retransmitted, simultaneousOpen bool
	// These are the results of state.Table.Rivals for a SYN.
	ambiguous, tooManyOffers bool
	// mayBeEvicted marks a SYN-ACK whose flow a flood may have pushed out.
	mayBeEvicted bool
	// adoptable marks a SYN-ACK that has no flow, and can be given one.
	adoptable bool
	// canFollow says that the table has room to follow one more connection.
	canFollow bool
}

// An offer is the features that one end's SYNs had, and those of them that were forwarded.
type offer struct {
	offered, forwarded tcpopt.Set
	bits               aggopt.Bits // forwarded
}

func offerOf(f *state.Flow) offer { return offer{f.Offered, f.Forwarded, f.Notes.Bits} }

// wasForwarded reports whether the other end was offered o's feature, in any form.
// Unknown bits share a name, so they are told apart by position.
func (s offer) wasForwarded(o *option) bool {
	if o.Form == tcpopt.Bit && o.Feature == tcpopt.Unknown {
		return s.bits.Has(o.Bit)
	}
	return s.forwarded.Has(o.Feature)
}

// noFlow is what is remembered of a connection that has no flow. It is only read.
var noFlow state.Flow

// flowOrEmpty returns the connection's flow, for reading, or an empty one.
func (c *connection) flowOrEmpty() *state.Flow {
	if c.flow == nil {
		return &noFlow
	}
	return c.flow
}

// lookUp finds a segment's connection, and the side that sent it. The first copy
// of a SYN gets an empty flow.
func (e *Engine) lookUp(seg *incoming) (conn connection, from tcpopt.Side) {
	// Each segment adds one flow at most, so removing two keeps up.
	e.table.Advance(seg.time, 2)
	from = seg.From
	switch seg.Phase {
	case tcpopt.PhaseSYN:
		var peerSYN state.Flow
		var isNew bool
		key := state.NewKey(seg.Src, seg.Dst)
		conn.flow, isNew, conn.simultaneousOpen = e.table.SYN(&key, seg.Seq, &peerSYN)
		conn.retransmitted, conn.peerSYN = !isNew, offerOf(&peerSYN)
		conn.ambiguous, conn.tooManyOffers = e.table.Rivals(conn.flow, len(seg.Data()))
	case tcpopt.PhaseSYNACK:
		key := state.NewKey(seg.Dst, seg.Src)
		conn.flow = e.table.SYNACK(&key, seg.Ack)
		conn.mayBeEvicted = conn.flow == nil && e.table.Pressed()
		conn.adoptable = conn.flow == nil && !e.table.Has(&key)
	case tcpopt.PhaseACK:
		key := state.NewKey(seg.Src, seg.Dst)
		if f, side := e.table.Later(&key, seg.Seq, seg.Ack); f != nil {
			conn.flow, from = f, side
		}
	}
	conn.Connection, conn.canFollow = e.schemeView(conn.flow, seg.followedInKernel), e.table.CanFollow()
	return conn, from
}

// schemeView returns what schemes are told of a flow, which may be nil.
func (e *Engine) schemeView(f *state.Flow, followedInKernel bool) scheme.Connection {
	if f == nil {
		return scheme.Connection{Flagged: followedInKernel}
	}
	return scheme.Connection{
		Forwarded: f.Forwarded, Agreed: f.Agreed, Age: e.table.Age(f), StreamTracker: e.streamTrackers.of(f), ISN: f.ISN,
		SYNSeen: !f.Partial, Settled: f.Settled(), Upgraded: f.Upgraded, Flagged: followedInKernel, Reset: f.Reset,
		Finished: [2]bool{f.Finished(tcpopt.Client), f.Finished(tcpopt.Server)},
	}
}
