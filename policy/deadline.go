package policy

import (
	"context"
	"slices"
	"time"

	"github.com/open-policy-agent/opa/v1/topdown"
)

// A deadline bounds OPA's time on one segment. A definition that runs into it is
// not run again for that segment, and the others get a little more time, so that
// one slow rule does not bypass them all.
type deadline struct {
	cancel topdown.Cancel
	timer  *time.Timer
	// timedOut has the definitions that were cut off.
	timedOut []*definition
}

// There are at most maxExtensions, each a quarter of the timeout. That stays under twice
// the timeout, at which a gateway considers a worker stuck.
const maxExtensions = 2

// start gives OPA some time from now, or no bound for zero.
func (d *deadline) start(allowed time.Duration) {
	d.cancel = topdown.NewCancel()
	if allowed > 0 {
		d.timer = time.AfterFunc(allowed, d.cancel.Cancel)
	}
}

func (d *deadline) allows(next *definition) bool {
	return len(d.timedOut) <= maxExtensions && !slices.Contains(d.timedOut, next)
}

// recordTimeout notes the definition that was running when time ran out.
func (d *deadline) recordTimeout(timedOut *definition, timeout time.Duration) {
	if d.timedOut = append(d.timedOut, timedOut); len(d.timedOut) <= maxExtensions {
		d.start(max(timeout/4, 1))
	}
}

func (d *deadline) stop() {
	if d.timer != nil {
		d.timer.Stop()
	}
}

// A timeoutError keeps the text of its cause, and is a context.DeadlineExceeded too.
type timeoutError struct{ cause error }

func (e timeoutError) Error() string { return e.cause.Error() }

func (e timeoutError) Unwrap() []error { return []error{e.cause, context.DeadlineExceeded} }
