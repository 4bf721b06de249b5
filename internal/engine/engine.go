// Package engine judges one segment at a time. The gateway and replay both call
// Judge, so a replay predicts the gateway.
//
// A segment goes through these stages, each in the file of its name:
//
//	lookup     find its connection, and which end sent it
//	collect    turn its options, in every form, into records, and note anomalies
//	ask        put the records to policy
//	decide     choose whether it passes (with restart, for a SYN-ACK)
//	resolve    choose each option's action, within the rules in safety
//	edit       change the bytes in place
//	translate  expand and aggregate, which alone may resize the header
//	record     update the connection, and steer its later segments
//	report     fill in the Result
//	history    keep its explanations for as long as the connection is remembered
//
// Each stage takes its inputs as arguments and returns its decision. Only record changes the
// state of a connection, and only report writes the verdict.
package engine

import (
	"errors"
	"sync"

	"aggfw/internal/wire/segment"
	"aggfw/internal/wire/tcpopt"
	"aggfw/policy"
	"aggfw/state"
)

// An Engine judges the segments of one worker.
type Engine struct {
	cfg        Config
	pool       *Pool
	evaluators evaluators
	buffers    buffers

	// mu guards the table against Pool.Stats and Pool.Flows. No other worker takes it.
	mu             sync.Mutex
	evaluating     bool // mu is released, but a segment is being judged
	table          *state.Table
	streamTrackers streamTrackers
	histories      histories
}

// buffers is memory that Judge lends to the stages, so that they allocate
// nothing. No stage reads what another has left there.
type buffers struct {
	incoming  incoming
	options   []option
	joined    [1 << 10]byte
	decisions policy.Decisions
	edited    []byte
	steps     []translationStep
	laidOut   [2 * segment.MaxOptionsLen]byte // room for a header that turns out too long
	packet    []byte
	result    Result
}

func newEngine(cfg Config, pool *Pool) *Engine {
	e := &Engine{cfg: cfg, pool: pool, streamTrackers: streamTrackers{}}
	e.histories.byKey = map[historyKey]*History{}
	e.table = state.NewTable(cfg.State, func(f *state.Flow) {
		e.streamTrackers.forget(f)
		e.histories.forget(f)
	})
	return e
}

// Judge decides what becomes of a segment, and remembers what it negotiates.
func (e *Engine) Judge(p *Packet) *Result {
	e.mu.Lock()
	defer e.mu.Unlock()

	buf := &e.buffers
	seg, r := &buf.incoming, buf.result.reset()
	switch err := seg.parse(p, &e.cfg); {
	case errors.Is(err, segment.ErrNotTCP):
		return r
	case err != nil:
		return e.judgeUnreadable(seg, r)
	}

	var conn connection
	conn, seg.From = e.lookUp(seg)
	found := collect(seg, &conn, e.cfg.DryRun, buf.options[:0], buf.joined[:0])
	buf.options = found.options
	describe(&r.Input, seg, &found)

	var answer policyAnswer
	v, decided := decideWithoutPolicy(seg, &conn, &found, e.cfg.FailClosed, e.pool.Policy())
	if !decided {
		r.Input.Offered, r.Input.Agreed = negotiation(seg, &conn, found.present)
		answer = e.ask(&r.Input, conn.flowOrEmpty().Notes.Policy, found.options, p.Time)
		if markParameters(seg, &conn, &found) {
			answer = e.askAsInHandshake(&r.Input, answer, found.options, p.Time)
		}
		v = decide(seg, &conn, &found, answer, e.cfg.FailClosed)
	}

	var out outgoing
	if v.accepts() {
		out = e.prepare(seg, &conn, &found, answer)
		v = out.verdict
	}
	after := e.record(seg, &conn, &found, answer, v, &out)
	buf.packet = report(r, seg, &found, answer, v, &out, after, buf.packet[:0])
	if r.Flow != nil {
		e.histories.record(r.Flow, r)
	}
	return r
}

// An outgoing is a segment as it is to be sent on.
type outgoing struct {
	header header
	// mssLimit is the lowest MSS that policy has allowed its sender, or 0.
	mssLimit uint16
	translation
}

// prepare makes the edits of a segment that decide has accepted. The result's verdict
// stops the segment after all if a necessary edit cannot be made.
func (e *Engine) prepare(seg *incoming, conn *connection, found *contents, answer policyAnswer) (out outgoing) {
	buf := &e.buffers
	out.mssLimit = resolve(seg, conn, found)
	if reason, risky := risksMPTCPFallback(seg, conn, found); risky {
		out.verdict = drop(ByPolicy, reason)
		return out
	}
	out.header, buf.edited = edit(seg, found, buf.edited[:0])
	buf.steps = planTranslation(seg, conn, found.options, answer.aggregates, buf.steps[:0])
	// Plain forms stay beside the bits until the server has shown that it reads
	// them (draft-00 section 5.1).
	keepPlain := seg.Phase == tcpopt.PhaseSYN && len(buf.steps) != 0 && !e.pool.destinations.readsBits(seg.Dst, seg.time)
	out.header, out.translation = translate(seg, conn, found, out.header, buf.steps, keepPlain, buf.laidOut[:0])
	return out
}

// judgeUnreadable deals with a packet whose TCP header cannot be read.
func (e *Engine) judgeUnreadable(seg *incoming, r *Result) *Result {
	found := contents{anomalies: tcpopt.BadHeader.Set()}
	describe(&r.Input, seg, &found)
	var answer policyAnswer
	if seg.Src.IsValid() {
		answer = e.ask(&r.Input, 0, nil, seg.time)
	}
	v := decide(seg, &connection{}, &found, answer, e.cfg.FailClosed)
	if v.Verdict == Reject { // a reset takes its numbers from the header
		v.Verdict = Drop
	}
	report(r, seg, &found, answer, v, &outgoing{}, effects{}, nil)
	return r
}
