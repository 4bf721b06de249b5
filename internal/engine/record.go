package engine

import (
	"aggfw/aggopt"
	"aggfw/internal/scheme"
	"aggfw/internal/scheme/aggregated"
	"aggfw/internal/wire/segment"
	"aggfw/internal/wire/tcpopt"
	"aggfw/state"
)

// effects are the consequences of a segment, besides its verdict.
type effects struct {
	// flow is the connection's state after it, or nil.
	flow *state.Flow
	// agreed has the features that became agreed with it.
	agreed tcpopt.Set
	steer  Steer
	// resetReceiver says that the receiver of a rejected segment needs a reset too.
	resetReceiver bool
}

// record updates the connection with what became of a segment. Every change to a
// flow is made here, or by a function that only this one calls.
func (e *Engine) record(seg *incoming, conn *connection, found *contents, answer policyAnswer, v verdict, out *outgoing) (after effects) {
	f := conn.flow
	if f == nil && v.cause != Shed {
		f = e.adopt(seg, answer.generation)
	}
	if f == nil {
		after.resetReceiver = v.Verdict == Reject
		if v.accepts() && found.Upgrade {
			after.steer = SteerFollow
		}
		return after
	}

	after.flow = f
	f.Upgraded = f.Upgraded || found.Upgrade
	if answer.generation != 0 {
		f.Notes.Policy = answer.generation
	}
	if v.accepts() {
		after.agreed = e.recordForwarded(f, seg, conn, found, out)
		f.Notes.WatchAsked = f.Notes.WatchAsked || len(answer.rules().Watch) != 0
	} else {
		after.resetReceiver = recordStopped(f, seg, found.present, v)
		if found.scanned {
			conn.StreamTracker.Undo(seg.From)
		}
	}

	needs := f.Notes.Needs(e.schemeView(f, seg.followedInKernel))
	if v.accepts() {
		after.steer, f.Watched = steer(seg, f, needs, e.cfg.WatchSegments)
	}
	e.table.Keep(f, needs.Has(scheme.NoEviction), needs.Has(scheme.LongTimeout))
	return after
}

// adopt makes a flow for a connection whose SYN was not seen, where there is
// something to remember: which policy judged its SYN-ACK, or how long it has
// been watched. Otherwise it returns nil.
func (e *Engine) adopt(seg *incoming, generation uint32) *state.Flow {
	// A later segment with no inspected kind can have been queued only by a watch.
	watched := seg.Phase == tcpopt.PhaseACK && !seg.followedInKernel && !e.hasInspectedKind(seg.Options())
	if seg.Phase == tcpopt.PhaseACK && (!watched || seg.Flags.Has(segment.RST)) {
		return nil
	}
	key := state.NewKey(seg.Src, seg.Dst)
	if seg.From == tcpopt.Server {
		key = state.NewKey(seg.Dst, seg.Src)
	}
	f := e.table.Adopt(&key, seg.Ack-1)
	if f != nil {
		f.Notes.Policy, f.Watched, f.Notes.WatchAsked = generation, watched, watched
	}
	return f
}

// recordStopped notes a segment that was dropped or rejected, and reports whether
// its receiver is to be reset.
func recordStopped(f *state.Flow, seg *incoming, present tcpopt.Set, v verdict) (resetReceiver bool) {
	switch {
	case seg.Phase == tcpopt.PhaseSYN:
		// Its retransmission may differ, and is judged afresh.
		f.Offered |= present
	case v.cause == Restarted:
		f.RecordRestart(seg.Seq)
	case v.Verdict == Reject:
		// Both ends get a reset now. After that, only an end that sends again gets another.
		resetReceiver = !f.Reset
		f.Reset, f.Stage = true, state.Blocked
	}
	return resetReceiver
}

// recordForwarded notes a segment that was sent on, and returns the features that
// it newly agrees on.
func (e *Engine) recordForwarded(f *state.Flow, seg *incoming, conn *connection, found *contents, out *outgoing) tcpopt.Set {
	f.Notes.Clamp[seg.From] = out.mssLimit
	sent := scheme.Forwarded{Contents: found.Contents}
	if out.addedFin {
		sent.Signal = aggopt.Fin
	}
	var serverReadsBits bool
	switch seg.Phase {
	case tcpopt.PhaseSYN:
		if conn.retransmitted && f.Notes.BitsAlone && f.Stage == state.Offered {
			e.pool.destinations.forget(seg.Dst) // bits alone got no answer
		}
		recordSYN(f, seg.Catalog, found, out)
		f.Notes.Timestamp, _ = timestampsOf(found.options)
		f.Proxied = f.Proxied || seg.proxied
	case tcpopt.PhaseSYNACK:
		if sent.Begins = f.RecordServerISN(seg.Seq); sent.Begins && !f.Partial {
			e.table.Supersede(f)
		}
		sent.Agreed, serverReadsBits = recordSYNACK(f, seg.Catalog, found)
		awaitParameters(f, seg.Catalog, found, serverReadsBits, e.evaluators.of(f.Notes.Policy, seg.time).generation.policy.JudgesValues())
		if f.Notes.Aggregated != 0 {
			e.pool.destinations.learn(seg.Src, serverReadsBits, seg.time)
		}
	case tcpopt.PhaseACK:
		f.RecordLater(seg.From, seg.Flags.Has(segment.FIN), seg.Flags.Has(segment.RST))
		recordParameters(f, seg.From, found)
	}
	e.streamTrackers.set(f, f.Notes.Record(&seg.Segment, e.schemeView(f, seg.followedInKernel), sent))
	if seg.Phase == tcpopt.PhaseSYNACK && aggregated.HasExchange(&seg.Catalog.Codes) {
		f.Notes.BeginExchange(serverReadsBits, out.Translation)
	}
	return sent.Agreed
}
