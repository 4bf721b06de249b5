package gateway

import (
	"sync/atomic"
	"time"

	"aggfw/internal/daemon/admin"
	"aggfw/internal/engine"
	"aggfw/internal/wire/tcpopt"
)

const (
	numPhases   = tcpopt.PhaseACK + 1
	numVerdicts = engine.Reject + 1
)

// Counters belong to one worker, which alone adds to them. They are atomic for
// the sake of reports, which add up those of all workers.
type counters struct {
	segments          [numPhases][numVerdicts]atomic.Uint64
	edited, failures  atomic.Uint64
	lastFailure       atomic.Pointer[admin.Failure]
	cached, evaluated atomic.Uint64
	stopped           [engine.NumCauses]atomic.Uint64
	refused           [engine.NumRefusals]atomic.Uint64
	anomalies         [tcpopt.NumAnomalies]atomic.Uint64
	agreed            [tcpopt.MaxFeatures]atomic.Uint64
	options           [tcpopt.MaxFeatures][tcpopt.NumForms][engine.NumActions]atomic.Uint64
}

func (c *counters) count(r *engine.Result) {
	c.segments[r.Input.Phase][r.Verdict].Add(1)
	if r.Verdict != engine.Accept {
		c.stopped[r.Cause].Add(1)
	} else if r.Data != nil {
		c.edited.Add(1)
	}
	if r.Err != nil {
		c.failures.Add(1)
		c.lastFailure.Store(&admin.Failure{Time: time.Now(), Error: truncate(r.Err.Error())})
	}
	if r.Cached != 0 {
		c.cached.Add(uint64(r.Cached))
	}
	if r.Evaluated != 0 {
		c.evaluated.Add(uint64(r.Evaluated))
	}
	if r.Refusal != engine.NotRefused {
		c.refused[r.Refusal].Add(1)
	}
	for i := range r.Outcomes {
		option, outcome := &r.Input.Options[i], &r.Outcomes[i]
		c.options[option.Feature][option.Form][outcome.Action].Add(1)
		if outcome.Refusal != engine.NotRefused {
			c.refused[outcome.Refusal].Add(1)
		}
	}
	for a := range r.Input.Anomalies.All() {
		c.anomalies[a].Add(1)
	}
	for f := range r.Agreed.All() {
		c.agreed[f].Add(1)
	}
}
