package replay

import (
	"net/netip"
	"time"

	"aggfw/state"
)

const (
	// halvesKept is how many other handshakes may begin between two twins.
	halvesKept = 2 << 10
	twinWindow = 3 * time.Second
)

// A half is a handshake that may be one of a dual handshake's two.
type half struct {
	conn *connection
	flow state.Flow
}

// twins pairs the halves of Inner Space's dual handshakes. Until it has seen an
// upgraded SYN, all that it does is remember.
type twins struct {
	// halves is a ring of the latest handshakes, and peers has a hash of the
	// client's address and the server for each.
	halves [halvesKept]half
	peers  [halvesKept]uint64
	added  int
	// upgraded is the time of the latest upgraded SYN.
	upgraded time.Time
	pairs    int
}

// add notes a connection's first SYN.
func (t *twins) add(s *judgedSegment) {
	at := t.added % halvesKept
	h, peers := &t.halves[at], hashEnd(netip.AddrPortFrom(s.conn.client.Addr(), 0))*3+s.ends[1]+s.Network
	h.conn, h.flow, t.peers[at] = s.conn, *s.result.Flow, peers
	if t.added++; h.flow.Upgraded {
		t.upgraded = h.flow.Started()
	} else if h.flow.Started().After(t.upgraded.Add(twinWindow)) {
		return
	}
	for back := 1; back < min(t.added, halvesKept); back++ {
		if i := (at + halvesKept - back) % halvesKept; t.peers[i] == peers && t.pair(h, &t.halves[i]) {
			return
		}
	}
}

// pair makes twins of two handshakes if the earlier has none yet, or is paired with a
// still earlier one that is further away in time.
func (t *twins) pair(h, earlier *half) bool {
	if !state.Twin(&h.flow, &earlier.flow) && !state.Twin(&earlier.flow, &h.flow) {
		return false
	}
	gap, other := h.flow.Started().Sub(earlier.flow.Started()), earlier.conn
	switch former := other.twin; {
	case former == nil:
		t.pairs++
	case former.frame < other.frame && gap < other.gap:
		former.twin = nil
	default:
		return false
	}
	h.conn.twin, other.twin, h.conn.gap, other.gap = other, h.conn, gap, gap
	return true
}
