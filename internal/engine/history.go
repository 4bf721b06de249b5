package engine

import (
	"iter"
	"slices"

	"aggfw/internal/wire/tcpopt"
	"aggfw/state"
)

// A flow has no room for reasons, but most flows have the same few. So an engine
// keeps each history once, as a node in a tree: an explanation, and the history
// before it. A flow holds only its node's number.
//
//	(none) ─┬─ strip mptcp ─┬─ rewrite mss in the SYN ── rewrite mss in the SYN-ACK
//	        │               └─ drop
//	        └─ rewrite mss in the SYN
//
// A flood, or reasons with an address in them, can make every history differ. As
// the tree fills, new nodes therefore keep less, so that more flows share them.
const (
	nodesWithValues  = 4 << 10 // beyond these, no old values, and no ExIDs or kinds of unknown options
	nodesWithReasons = 6 << 10 // beyond these, no reasons, though still their rule
	maxNodes         = 8 << 10
	maxHistoryLen    = 24
)

// A History is the explanations of one connection. Nil has none. They never change.
type History struct {
	historyKey
	id, length uint16
	// users counts the flows and the used nodes that refer to it. Only the engine reads it.
	users int32
	// next is the id of the child that was most recently reached from this node.
	next uint16
}

type historyKey struct {
	earlier *History
	latest  Explanation
}

// All yields the explanations, the latest first.
func (h *History) All() iter.Seq[Explanation] {
	return func(yield func(Explanation) bool) {
		for node := h; node != nil && yield(node.latest); {
			node = node.earlier
		}
	}
}

// List returns the explanations in the order in which they came.
func (h *History) List() []Explanation {
	list := slices.Collect(h.All())
	slices.Reverse(list)
	return list
}

func (h *History) has(e Explanation) bool {
	for ; h != nil; h = h.earlier {
		if h.latest == e {
			return true
		}
	}
	return false
}

// A Flow is a copy of a connection's state, with its history.
type Flow struct {
	state.Flow
	History *History
	// HistoryCut says that there was no room for all of it.
	HistoryCut bool
}

// historyCut is the bit of a flow's Notes.History that is no part of the number.
const historyCut = 1 << 15

// histories is the tree of one engine. A node that is no longer used stays until
// its place is needed, so that the next such connection allocates nothing.
type histories struct {
	byKey map[historyKey]*History
	nodes []*History // by id, from 1
	// unused counts the nodes with no users. The search for such a node starts at
	// clockHand.
	unused, clockHand int
	// first is the id of the root node that was most recently reached.
	first uint16
}

func (t *histories) of(f *state.Flow) *History {
	if id := f.Notes.History &^ historyCut; id != 0 {
		return t.nodes[id-1]
	}
	return nil
}

func (t *histories) withHistory(f *state.Flow) Flow {
	return Flow{*f, t.of(f), f.Notes.History&historyCut != 0}
}

// record adds to a flow's history what is new in a judgement.
func (t *histories) record(f *state.Flow, r *Result) {
	for e := range r.Explanations() {
		earlier := t.of(f)
		if h := t.extendCached(earlier, e); h == nil {
			f.Notes.History |= historyCut
		} else if h != earlier {
			t.addUsers(h, +1)
			t.addUsers(earlier, -1)
			f.Notes.History = h.id | f.Notes.History&historyCut
		}
	}
}

// forget releases the history of a flow that leaves the table.
func (t *histories) forget(f *state.Flow) { t.addUsers(t.of(f), -1) }

// addUsers changes a node's reference count by +1 or -1. A node with users counts as one
// user of its parent.
func (t *histories) addUsers(h *History, change int32) {
	for ; h != nil; h = h.earlier {
		wasUsed := h.users != 0
		if h.users += change; wasUsed == (h.users != 0) {
			return
		}
		t.unused -= int(change)
	}
}

// extendCached is extend, but first tries the node that the previous connection reached
// from earlier, which saves a map lookup.
func (t *histories) extendCached(earlier *History, e Explanation) *History {
	last := &t.first
	if earlier != nil {
		last = &earlier.next
	}
	if *last != 0 {
		if h := t.nodes[*last-1]; h.earlier == earlier && h.latest == e {
			return h
		}
	}
	h := t.extend(earlier, e)
	if h != nil && h != earlier {
		*last = h.id
	}
	return h
}

// extend returns the history that is earlier followed by e, or nil if there is no room.
func (t *histories) extend(earlier *History, e Explanation) *History {
	for _, limit := range [...]int{nodesWithValues, nodesWithReasons, maxNodes} {
		switch limit {
		case nodesWithReasons:
			e.Option = tcpopt.ID{Feature: e.Option.Feature}
		case maxNodes:
			e.Reason, e.NewValue = "", 0
		}
		if earlier.has(e) {
			return earlier
		} else if h := t.byKey[historyKey{earlier, e}]; h != nil {
			return h
		} else if len(t.nodes)-t.unused < limit {
			return t.add(earlier, e)
		}
	}
	return nil
}

func (t *histories) add(earlier *History, e Explanation) *History {
	length := uint16(1)
	if earlier != nil {
		length += earlier.length
	}
	// The last place is kept for what stops the connection.
	if length > maxHistoryLen || length == maxHistoryLen && e.Cause == NotStopped {
		return nil
	}
	h := &History{historyKey: historyKey{earlier, e.Detached()}, length: length}
	if len(t.nodes) >= nodesWithValues && t.unused > 0 {
		h.id = t.removeUnused()
		t.nodes[h.id-1] = h
	} else {
		t.nodes = append(t.nodes, h)
		h.id = uint16(len(t.nodes))
	}
	t.byKey[h.historyKey] = h
	t.unused++
	return h
}

// removeUnused removes one node that has no users, and returns its id.
func (t *histories) removeUnused() uint16 {
	for t.nodes[t.clockHand].users != 0 {
		t.clockHand = (t.clockHand + 1) % len(t.nodes)
	}
	h := t.nodes[t.clockHand]
	delete(t.byKey, h.historyKey)
	t.unused--
	return h.id
}
