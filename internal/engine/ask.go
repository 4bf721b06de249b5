package engine

import (
	"cmp"
	"time"

	"aggfw/internal/wire/segment"
	"aggfw/internal/wire/tcpopt"
	"aggfw/policy"
)

// describe fills in the policy's input for a segment, except for Offered and Agreed.
func describe(in *policy.Input, seg *incoming, found *contents) {
	in.Phase, in.From = seg.Phase, seg.From
	sender, receiver := &in.Client, &in.Server
	if seg.From == tcpopt.Server {
		sender, receiver = receiver, sender
	}
	*sender = policy.Endpoint{IP: seg.Src.Addr(), Port: seg.Src.Port(), Iface: seg.in.Name, BridgePort: seg.in.BridgePort}
	*receiver = policy.Endpoint{IP: seg.Dst.Addr(), Port: seg.Dst.Port(), Iface: seg.out.Name, BridgePort: seg.out.BridgePort}
	in.IPVersion, in.PathMSS = 6, seg.mtu-segment.IPv6HeaderLen-segment.HeaderLen
	if seg.isIPv4() {
		in.IPVersion, in.PathMSS = 4, seg.mtu-segment.IPv4HeaderLen-segment.HeaderLen
	}
	in.TTL, in.DontFragment, in.Flags, in.Catalog = seg.TTL, seg.DontFragment, seg.Flags, seg.Catalog
	if seg.routed {
		in.TTL++
	}
	if seg.Packet() != nil { // the header could be read
		in.Window, in.AE, in.RawOptions = seg.Window(), seg.AE(), seg.Options()
	}
	in.PayloadLength, in.Present, in.Anomalies = len(found.Data), found.present, found.anomalies
	for i := range found.options {
		in.Options = append(in.Options, found.options[i].Option)
	}
}

// negotiation returns input.negotiation. It includes the features in this segment, so that
// a retransmission gets the same input as the first copy.
func negotiation(seg *incoming, conn *connection, present tcpopt.Set) (offered, agreed tcpopt.Set) {
	switch f := conn.flowOrEmpty(); seg.Phase {
	case tcpopt.PhaseSYN:
		return f.Offered | present, 0
	case tcpopt.PhaseSYNACK:
		return f.Offered, present & f.Forwarded &^ tcpopt.SetOf(tcpopt.Unknown)
	default:
		return f.Offered, f.Agreed
	}
}

// A policyAnswer is the policy's result for a segment as a whole. The zero value says that
// the policy was not asked.
type policyAnswer struct {
	segment *policy.Decision
	// generation identifies the policy that was asked. aggregates says that this policy
	// has an aggregate rule that can fire.
	generation uint32
	aggregates bool
	// err is the first failure of a rule. What the other rules said still holds.
	err               error
	cached, evaluated int
}

func (a policyAnswer) rules() *policy.Decision { return cmp.Or(a.segment, &noRules) }

// ask puts a segment to the policy that its connection began under, and gives
// each of its options the rules that fired for it.
func (e *Engine) ask(in *policy.Input, generation uint32, options []option, now time.Time) policyAnswer {
	e.evaluators.update(e.pool.current.Load(), &e.cfg, now, e.table.Stats().Connections != 0)
	ev, decisions := e.evaluators.of(generation, now), &e.buffers.decisions
	err := e.evaluateUnlocked(ev.Evaluator, in, decisions)
	answer := policyAnswer{
		generation: ev.generation.id, aggregates: ev.generation.policy.Aggregates(),
		err: err, cached: decisions.Cached, evaluated: decisions.Evaluated,
	}
	answer.segment = decisions.Segment
	for i, d := range decisions.Options {
		options[i].rules = cmp.Or(d, &noRules)
	}
	return answer
}

// askAsInHandshake adds, to the rules that fired for each parameter, those that would
// have fired for it in its sender's SYN or SYN-ACK.
func (e *Engine) askAsInHandshake(in *policy.Input, answer policyAnswer, options []option, now time.Time) policyAnswer {
	decisions := &e.buffers.decisions
	if in.Phase = tcpopt.PhaseSYN; in.From == tcpopt.Server {
		in.Phase = tcpopt.PhaseSYNACK
	}
	err := e.evaluateUnlocked(e.evaluators.of(answer.generation, now).Evaluator, in, decisions)
	in.Phase = tcpopt.PhaseACK
	for i, d := range decisions.Options {
		if o := &options[i]; o.parameter {
			o.rules = o.rules.Union(d)
		}
	}
	answer.err = cmp.Or(answer.err, err)
	answer.cached, answer.evaluated = answer.cached+decisions.Cached, answer.evaluated+decisions.Evaluated
	return answer
}

// evaluateUnlocked releases mu during the evaluation, so that a slow policy does not block
// status requests.
func (e *Engine) evaluateUnlocked(evaluator *policy.Evaluator, in *policy.Input, out *policy.Decisions) error {
	e.evaluating = true
	e.mu.Unlock()
	defer func() {
		e.mu.Lock()
		e.evaluating = false
	}()
	return evaluator.Decide(in, out)
}
