package gateway

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"time"

	"aggfw/internal/cputime"
	"aggfw/internal/daemon/admin"
)

// An examiner keeps a gateway's findings current, since bridges and other programs'
// rules come and go while it runs, and logs each as it appears and clears.
type examiner struct {
	log     *slog.Logger
	examine func() []admin.Finding

	// running is held during an examination, and mu only to read or replace its result.
	running, mu sync.Mutex
	findings    []admin.Finding
	finished    time.Time
	cpuTime     time.Duration
}

// refresh examines the host now.
func (e *examiner) refresh() {
	e.running.Lock()
	defer e.running.Unlock()
	var findings []admin.Finding
	cost := cputime.Of(func() { findings = e.examine() })

	e.mu.Lock()
	defer e.mu.Unlock()
	for _, f := range e.findings {
		if !slices.Contains(findings, f) {
			e.log.Info("finding cleared", "check", f.Check, "finding", f.Message)
		}
	}
	for _, f := range findings {
		if slices.Contains(e.findings, f) {
			continue
		}
		level := slog.LevelInfo
		if f.Level == admin.Problem {
			level = slog.LevelWarn
		}
		e.log.Log(context.Background(), level, "finding", "check", f.Check, "finding", f.Message, "cure", f.Cure)
	}
	e.findings, e.finished, e.cpuTime = findings, time.Now(), cost
}

func (e *examiner) latest() (findings []admin.Finding, age, cost time.Duration) {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.findings, time.Since(e.finished), e.cpuTime
}

// current examines the host anew if that is quick. On a host with a huge ruleset it
// is not, and a health check must not wait for it.
func (e *examiner) current() []admin.Finding {
	const quick = 100 * time.Millisecond
	if _, age, cost := e.latest(); cost < quick && age > 2*cost {
		e.refresh()
	}
	findings, _, _ := e.latest()
	return findings
}

// run refreshes until ctx ends, less often on a host where that costs much.
func (e *examiner) run(ctx context.Context) {
	for {
		_, _, cost := e.latest()
		if !sleep(ctx, min(max(2*time.Second, 100*cost), 30*time.Second)) {
			return
		}
		e.refresh()
	}
}

// sleep waits, and returns false if ctx ends first.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}
