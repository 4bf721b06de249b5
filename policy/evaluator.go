package policy

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/open-policy-agent/opa/v1/topdown"

	"aggfw/internal/wire/tcpopt"
)

// An Evaluator answers the questions of one worker. It is not safe for
// concurrent use.
type Evaluator struct {
	policy  *Policy
	timeout time.Duration
	// cache is nil when it is turned off.
	cache *cache

	// These are set up by the first question of a segment that needs OPA.
	segmentItems []item
	deadline     deadline
}

// NewEvaluator returns an evaluator that gives OPA timeout for all the questions
// about one segment, and keeps at most cacheSize decisions. Zero turns either off.
// After a timeout, the definitions that are left get up to half as much again.
func (p *Policy) NewEvaluator(timeout time.Duration, cacheSize int) *Evaluator {
	e := &Evaluator{policy: p, timeout: timeout}
	if cacheSize > 0 && (p.segment != nil || p.option != nil) {
		e.cache = newCache(p, cacheSize)
	}
	return e
}

// Decide asks about a segment and each of its options. It reuses out.Options,
// and does not allocate when the answers are cached.
//
// A definition that fails does not affect the others: Decide returns the first such error,
// and out holds what all the other definitions decided.
func (e *Evaluator) Decide(in *Input, out *Decisions) (err error) {
	defer e.finish()
	*out = Decisions{Options: slices.Grow(out.Options[:0], len(in.Options))[:len(in.Options)]}
	if e.cache != nil {
		e.cache.begin()
	}
	out.Segment, err = e.answer(e.policy.segment, in, nil, out)
	for i := range in.Options {
		d, failure := e.answer(e.policy.option, in, &in.Options[i], out)
		if out.Options[i] = d; err == nil {
			err = failure
		}
	}
	return err
}

func (e *Evaluator) answer(q *question, in *Input, o *tcpopt.Option, out *Decisions) (*Decision, error) {
	if q == nil {
		return nil, nil
	}
	if e.cache == nil {
		out.Evaluated++
		return e.evaluate(q, in, o)
	}
	d, result := e.cache.lookup(q, in, o)
	if result == hit {
		out.Cached++
		return d, nil
	}
	out.Evaluated++
	d, err := e.evaluate(q, in, o)
	if err == nil && result == miss {
		e.cache.keep(entry{decision: d})
	}
	return d, err
}

// evaluate has OPA answer a question. The decision is that of the definitions that
// ran to their end, or nil if none fired. The error is the first failure.
func (e *Evaluator) evaluate(q *question, in *Input, o *tcpopt.Option) (decision *Decision, failure error) {
	if e.segmentItems == nil {
		e.segmentItems = in.segmentItems(e.policy.analysis.Named)
		e.deadline.start(e.timeout)
	}
	run := e.policy.newEvaluation(document(e.segmentItems, o), nil)
	candidates, err := run.candidates(q)
	if err != nil || len(candidates) == 0 {
		return nil, err
	}
	decision = new(Decision)
	anyFired := false
	for _, d := range candidates {
		fired, err := e.runDefinition(run, d, decision)
		anyFired, failure = anyFired || fired, cmp.Or(failure, err)
	}
	if !anyFired {
		decision = nil
	}
	return decision, failure
}

// errNoTimeLeft is for a definition that is skipped after a timeout. Decide returns the
// timeout's error, which came first.
var errNoTimeLeft = errors.New("no time is left")

// runDefinition runs a definition in the time that is left.
func (e *Evaluator) runDefinition(run *evaluation, d *definition, to *Decision) (bool, error) {
	if !e.deadline.allows(d) {
		return false, errNoTimeLeft
	}
	run.cancel = e.deadline.cancel
	fired, err := run.runDefinition(d, to)
	failure, ok := errors.AsType[*topdown.Error](err)
	switch {
	case !ok:
		return fired, err
	case topdown.IsCancel(err):
		e.deadline.recordTimeout(d, e.timeout)
		return false, timeoutError{e.policy.explain(d, failure, fmt.Sprintf("timed out after %v (policy.timeout)", e.timeout))}
	}
	return false, e.policy.explain(d, failure, failure.Message)
}

func (e *Evaluator) finish() {
	if e.segmentItems != nil {
		e.deadline.stop()
		e.segmentItems, e.deadline = nil, deadline{}
	}
}
