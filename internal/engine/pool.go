package engine

import (
	"iter"
	"sync/atomic"
	"time"

	"aggfw/policy"
	"aggfw/state"
)

// A Pool is the engines of one gateway, one for each worker, and the little that
// they share. Its methods are safe for concurrent use.
type Pool struct {
	engines      []*Engine
	current      atomic.Pointer[Generation]
	generations  atomic.Uint32
	destinations *destinations
}

// NewPool returns a pool that divides cfg's state limits among its engines. Both
// directions of a connection must go to the same engine.
func NewPool(cfg Config, workers int, p *policy.Policy) *Pool {
	pool := &Pool{destinations: newDestinations(cfg.Destinations, cfg.DestinationTimeout)}
	pool.SetPolicy(p)
	cfg.State.Handshakes = (cfg.State.Handshakes + workers - 1) / workers
	cfg.State.Connections = (cfg.State.Connections + workers - 1) / workers
	for range workers {
		pool.engines = append(pool.engines, newEngine(cfg, pool))
	}
	return pool
}

// Engine returns the engine of worker i.
func (p *Pool) Engine(i int) *Engine { return p.engines[i] }

// SetPolicy puts a policy in force for new connections.
func (p *Pool) SetPolicy(next *policy.Policy) { p.SetGeneration(p.NewGeneration(next)) }

// NewGeneration numbers a policy after all earlier ones. It does not put it in force.
func (p *Pool) NewGeneration(next *policy.Policy) *Generation {
	return &Generation{id: p.generations.Add(1), policy: next}
}

// SetGeneration is SetPolicy for a policy that NewGeneration has numbered.
func (p *Pool) SetGeneration(g *Generation) { p.current.Store(g) }

// Generation returns the generation in force.
func (p *Pool) Generation() *Generation { return p.current.Load() }

// Policy returns the policy in force.
func (p *Pool) Policy() *policy.Policy { return p.current.Load().policy }

// Stats returns the counts of all state tables together, as of now.
func (p *Pool) Stats(now time.Time) state.Stats {
	var total state.Stats
	for _, e := range p.engines {
		s := e.sweep(now)
		total.Handshakes += s.Handshakes
		total.Connections += s.Connections
		total.Evicted += s.Evicted
	}
	return total
}

// Flows yields a copy of each flow, in no order. It blocks a worker only while it copies
// one page of flows, and never while its caller runs.
func (p *Pool) Flows(now time.Time) iter.Seq[Flow] {
	return func(yield func(Flow) bool) {
		var page []state.Flow
		var flows []Flow
		for _, e := range p.engines {
			e.sweep(now)
			for n, more := 0, true; more; n++ {
				e.mu.Lock()
				page, more = e.table.Page(page[:0], n)
				flows = flows[:0]
				for i := range page {
					flows = append(flows, e.histories.withHistory(&page[i]))
				}
				e.mu.Unlock()
				for i := range flows {
					if !yield(flows[i]) {
						return
					}
				}
			}
		}
	}
}

// sweep removes timed-out flows in small batches, since an idle engine does not remove
// them itself. It skips an engine that is in the middle of a segment.
func (e *Engine) sweep(now time.Time) (stats state.Stats) {
	const batch = 64
	for done := false; !done; {
		e.mu.Lock()
		done = e.evaluating || e.table.Advance(now, batch)
		stats = e.table.Stats()
		e.mu.Unlock()
	}
	return stats
}
