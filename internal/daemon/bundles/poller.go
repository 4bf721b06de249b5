package bundles

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync"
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
	minDelay, maxDelay time.Duration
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
	loader        bundle.Loader
	schedule      schedule
	requested     chan struct{}
	fetchFinished chan struct{}
	stopped       chan struct{}

	mu   sync.Mutex
	next chan struct{} // closed at the end of the next fetch to begin
}

func newPoller(loader bundle.Loader, s schedule) *poller {
	return &poller{
		loader: loader, schedule: s,
		requested: make(chan struct{}, 1), fetchFinished: make(chan struct{}, 1), stopped: make(chan struct{}), next: make(chan struct{}),
	}
}

// run calls fetched after each fetch.
func (p *poller) run(ctx context.Context, fetched func()) {
	defer close(p.stopped)
	due := time.NewTimer(0)
	defer due.Stop()
	for failures := 0; ; {
		select {
		case <-ctx.Done():
			return
		case <-due.C:
		case <-p.requested:
		}
		done := p.begin()
		err := p.fetch(ctx)
		close(done)
		fetched()
		switch s := p.schedule; {
		case err != nil:
			failures++
			due.Reset(util.DefaultBackoff(float64(firstRetry), float64(s.maxDelay), failures))
		case s.manual:
			failures = 0
			due.Stop()
		default:
			failures = 0
			due.Reset(s.minDelay + rand.N(s.maxDelay-s.minDelay+1))
		}
	}
}

func (p *poller) fetch(ctx context.Context) error {
	select {
	case <-p.fetchFinished:
	default:
	}
	limited, cancel := context.WithTimeout(ctx, fetchTimeout)
	defer cancel()
	err := p.loader.Trigger(limited)
	if limited.Err() != nil {
		// Trigger has returned while its download still runs. Wait for it, as two must never
		// overlap.
		select {
		case <-p.fetchFinished:
		case <-ctx.Done():
		}
	}
	return err
}

// signalFetchFinished tells the poller that the plugin has finished with a fetch.
func (p *poller) signalFetchFinished() {
	select {
	case p.fetchFinished <- struct{}{}:
	default:
	}
}

// request asks for a fetch, and returns a channel that is closed when one that
// began after the call has ended.
func (p *poller) request() <-chan struct{} {
	p.mu.Lock()
	defer p.mu.Unlock()
	select {
	case p.requested <- struct{}{}:
	default:
	}
	return p.next
}

// begin takes all the requests so far, and returns the channel that they wait on.
func (p *poller) begin() (done chan struct{}) {
	p.mu.Lock()
	defer p.mu.Unlock()
	select {
	case <-p.requested:
	default:
	}
	done, p.next = p.next, make(chan struct{})
	return done
}

func isClosed(fetch <-chan struct{}) bool {
	select {
	case <-fetch:
		return true
	default:
		return false
	}
}
