package program

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"slices"
	"time"

	"aggfw/internal/engine"
	"aggfw/internal/wire/segment"
	"aggfw/internal/wire/tcpopt"
	"aggfw/policy"
	"aggfw/state"
)

// A prober puts made-up segments to an engine of its own.
type prober struct {
	space  *space
	engine *engine.Engine
	now    time.Time
	packet engine.Packet
	// work is the cost so far, in units of one segment with cached decisions.
	work int
	// timeout is the policy's error for the first segment on which it ran out of time.
	timeout error
}

const (
	// probeTimeout is how long the prober's engine remembers anything.
	probeTimeout = time.Second
	// evaluationWork is about what a question to OPA costs.
	evaluationWork = 50
)

func newProber(sp *space, cfg engine.Config, p *policy.Policy) *prober {
	cfg.State = state.Limits{Handshakes: 16, Connections: 16, HandshakeTimeout: probeTimeout, ConnectionTimeout: probeTimeout}
	cfg.CacheSize = 1 << 16
	return &prober{space: sp, engine: engine.NewPool(cfg, 1, p).Engine(0), now: time.Now()}
}

// judgeFirst judges a segment of a connection that the engine knows nothing of.
func (p *prober) judgeFirst(phase tcpopt.Phase, at *point) *engine.Result {
	p.now = p.now.Add(2 * probeTimeout)
	return p.judgeNext(phase, at)
}

// judgeNext judges another segment of the same connection.
func (p *prober) judgeNext(phase tcpopt.Phase, at *point) *engine.Result {
	p.space.build(&p.packet, phase, p.space.connection(at), at)
	p.packet.Time = p.now
	r := p.engine.Judge(&p.packet)
	p.work += 1 + evaluationWork*r.Evaluated
	if p.timeout == nil && errors.Is(r.Err, context.DeadlineExceeded) {
		p.timeout = r.Err
	}
	return r
}

// A flowState is what the engine keeps of a handshake, without its addresses and times.
type flowState = state.Flow

func flowStateOf(r *engine.Result) (m flowState) {
	if f := r.Flow; f != nil {
		m.Stage, m.Partial, m.Offered, m.Forwarded, m.Agreed, m.Notes = f.Stage, f.Partial, f.Offered, f.Forwarded, f.Agreed, f.Notes
		// The kernel keeps the timestamp apart, and History only explains a flow to people.
		m.Notes.Timestamp, m.Notes.History = 0, 0
	}
	return m
}

// outcome turns the latest result into what the kernel must do, or says why the
// kernel cannot.
func (p *prober) outcome(r *engine.Result) (o Outcome, why queueReason) {
	switch {
	case r.Err != nil:
		return o, policyFails
	case r.Verdict == engine.Reject:
		return o, policyRejects
	case r.Steer != engine.SteerAsBefore:
		return o, policyWatches
	case r.Input.Anomalies&^tcpopt.NoSYNSeen.Set() != 0 || r.Note != "" || r.Verdict == engine.Drop && r.Cause != engine.ByPolicy:
		return o, hasAnomaly
	}
	o = Outcome{Phase: r.Input.Phase, Effect: Effect{Drop: r.Verdict == engine.Drop}, Cause: r.Cause}
	for i := range r.Outcomes {
		option, out := &r.Input.Options[i], &r.Outcomes[i]
		k := slices.Index(Kinds[:], option.Kind())
		o.Options[k] = OptionOutcome{true, option.Feature, out.Action, out.Refusal}
		switch {
		case isTranslation(out.Action) || isTranslation(out.Refused):
			return o, policyTranslates
		case out.Action == engine.ActionStrip:
			o.Strip[k] = true
		case option.Kind() == KindMSS && !o.Drop && r.Flow != nil:
			// Whether the limit lowers this MSS is the kernel's to find, and to count.
			if o.MaxMSS, o.Options[k].Action = r.Flow.Notes.Clamp[r.Input.From], engine.ActionAccept; len(out.Logs) != 0 {
				o.Options[k].Action = engine.ActionLog
			}
		}
	}
	if !o.Drop && !p.reproducesEdit(o.Effect, r.Data) {
		return o, policyRewrites
	}
	if o.MaxMSS == widePath && r.Input.PathMSS == widePath {
		o.MaxMSS = 0
	}
	return o, notQueued
}

func isTranslation(a engine.Action) bool {
	return a == engine.ActionExpand || a == engine.ActionAggregate
}

// reproducesEdit reports whether applying e to the latest segment gives the same options
// as the engine's edit.
func (p *prober) reproducesEdit(e Effect, edited []byte) bool {
	if edited == nil && e == (Effect{}) {
		return true
	} else if edited == nil {
		edited = p.packet.Data
	}
	var before, after segment.Segment
	if before.Parse(p.packet.Data) != nil || after.Parse(edited) != nil {
		return false
	}
	var buffer [segment.MaxOptionsLen]byte
	options := append(buffer[:0], before.Options()...)
	w := tcpopt.Walk(before.Options())
	for raw, offset := w.Next(); raw != nil; raw, offset = w.Next() {
		if e.Strip[slices.Index(Kinds[:], raw[0])] {
			for i := range raw {
				options[offset+i] = tcpopt.KindNOP
			}
		} else if raw[0] == KindMSS && e.MaxMSS != 0 {
			binary.BigEndian.PutUint16(options[offset+2:], min(e.MaxMSS, binary.BigEndian.Uint16(raw[2:])))
		}
	}
	return bytes.Equal(options, after.Options())
}
