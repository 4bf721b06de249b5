package bundles

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/open-policy-agent/opa/v1/download"
	"github.com/open-policy-agent/opa/v1/plugins/bundle"
	"github.com/open-policy-agent/opa/v1/util"
)

const (
	// fetchTimeout ends a download that stalls. OPA bounds only the wait for the header.
	fetchTimeout = 2 * time.Minute
	firstRetry   = 100 * time.Millisecond
)

// A schedule is the range of the wait between two fetches.
type schedule struct {
	least, most time.Duration
	// manual stops the polling after the first success.
	manual bool
}

func newSchedule(cfg download.PollingConfig, manual bool) (schedule, error) {
	switch {
	case cfg.MinDelaySeconds == nil || cfg.MaxDelaySeconds == nil: // OPA has checked that both are
		return schedule{time.Minute, 2 * time.Minute, manual}, nil
	case *cfg.MinDelaySeconds < 1:
		return schedule{}, errors.New("min_delay_seconds must be at least 1")
	}
	return schedule{time.Duration(*cfg.MinDelaySeconds) * time.Second, time.Duration(*cfg.MaxDelaySeconds) * time.Second, manual}, nil
}

// A poller has the plugin fetch one bundle, on schedule and on request. The
// plugin's own loop reads a file only once, and cannot safely be asked to fetch
// while it runs.
type poller struct {
	loader   bundle.Loader
	schedule schedule
	requests chan chan struct{}
	report   chan struct{}
	stopped  chan struct{}
}

func newPoller(loader bundle.Loader, s schedule) *poller {
	return &poller{loader, s, make(chan chan struct{}), make(chan struct{}, 1), make(chan struct{})}
}

func (p *poller) run(ctx context.Context) {
	defer close(p.stopped)
	due := time.NewTimer(0)
	defer due.Stop()
	for failures := 0; ; {
		done := make(chan struct{})
		select {
		case <-ctx.Done():
			return
		case <-due.C:
		case done = <-p.requests:
		}
		err := p.fetch(ctx)
		close(done)
		switch s := p.schedule; {
		case err != nil:
			failures++
			due.Reset(util.DefaultBackoff(float64(firstRetry), float64(s.most), failures))
		case s.manual:
			failures = 0
			due.Stop()
		default:
			failures = 0
			due.Reset(s.least + rand.N(s.most-s.least+1))
		}
	}
}

func (p *poller) fetch(ctx context.Context) error {
	select {
	case <-p.report:
	default:
	}
	limited, cancel := context.WithTimeout(ctx, fetchTimeout)
	defer cancel()
	err := p.loader.Trigger(limited)
	if limited.Err() != nil {
		// Trigger has left its download behind, and two must never overlap.
		select {
		case <-p.report:
		case <-ctx.Done():
		}
	}
	return err
}

// reported tells the poller that the plugin has finished with a fetch.
func (p *poller) reported() {
	select {
	case p.report <- struct{}{}:
	default:
	}
}

// fetchNow returns when a fetch that began after the call has ended.
func (p *poller) fetchNow(ctx context.Context) {
	done := make(chan struct{})
	select {
	case p.requests <- done:
		select {
		case <-done:
		case <-ctx.Done():
		}
	case <-p.stopped:
	case <-ctx.Done():
	}
}
