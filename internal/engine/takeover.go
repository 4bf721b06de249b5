package engine

import (
	"net/netip"
	"time"

	"aggfw/state"
)

// This file lets an engine take over a connection whose first segments were judged
// elsewhere.

// Knows reports whether the engine remembers a connection between two ends, whichever
// is its client.
func (e *Engine) Knows(a, b netip.AddrPort, now time.Time) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.table.Advance(now, 0)
	key, mirror := state.NewKey(a, b), state.NewKey(b, a)
	return e.table.Has(&key) || e.table.Has(&mirror)
}

// JudgeUnder is Judge for a segment that arrived while g was in force. If the segment
// begins a connection, the connection keeps g's policy.
func (e *Engine) JudgeUnder(g *Generation, p *Packet) *Result {
	e.evaluators.override = g
	defer func() { e.evaluators.override = nil }()
	return e.Judge(p)
}
