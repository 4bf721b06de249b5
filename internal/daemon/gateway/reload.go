package gateway

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"

	"aggfw/internal/daemon/admin"
	"aggfw/internal/engine"
	"aggfw/internal/offload"
	"aggfw/internal/render/ladder"
	"aggfw/policy"
)

// triggerChange is the trigger of a reload that nobody asked for.
const triggerChange = "change"

// A reloader puts policies in force, and keeps the record of the attempts.
type reloader struct {
	log    *slog.Logger
	pool   *engine.Pool
	queued policy.Queued
	kernel *offload.Kernel // nil without offload

	mu     sync.Mutex
	record admin.Policy
}

func newReloader(log *slog.Logger, pool *engine.Pool, queued policy.Queued, sources []string) *reloader {
	r := &reloader{log: log, pool: pool, queued: queued, record: admin.Policy{Sources: append([]string{}, sources...)}}
	r.recordLoaded(pool.Policy())
	return r
}

func (r *reloader) status() admin.Policy {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.record
}

// update takes a source's State: the policy to have in force, and the reason
// why it is not the newest.
func (r *reloader) update(trigger string, latest *policy.Policy, problem error) admin.Reloaded {
	changed := latest != r.pool.Policy()
	// This may take seconds, so status must not wait for it.
	if err := r.putInForce(latest, changed, trigger); err != nil {
		changed, problem = false, err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	record := &r.record
	previous, cause := record.Revision, ""
	if problem != nil {
		cause = problem.Error()
	}
	// A source also signals a change that a requested reload has already loaded.
	if trigger == triggerChange && !changed && cause == record.Error {
		return r.result(previous)
	}
	if changed {
		r.recordLoaded(latest)
		record.Reloads++
		r.log.Info("policy reloaded", "revision", record.Revision, "previous", previous, "trigger", trigger)
	} else if problem == nil {
		record.Reloads++
		r.log.Info("policy unchanged", "revision", record.Revision, "trigger", trigger)
	}
	record.Stale, record.Error = problem != nil, cause
	if problem != nil {
		record.ReloadFailures++
		r.log.Error("reload failed", "error", problem, "revision", record.Revision, "trigger", trigger)
	}
	return r.result(previous)
}

// putInForce gives the pool a changed policy, and the kernel too. On request the kernel also
// gets an unchanged one of which it has only a part, since a busy machine can be the cause.
func (r *reloader) putInForce(p *policy.Policy, changed bool, trigger string) error {
	switch {
	case r.kernel != nil && (changed || trigger != triggerChange && r.kernel.Warning() != ""):
		askForTimeToReload(r.log, offload.MaxLoadTime)
		return r.kernel.SetPolicy(p)
	case changed:
		r.pool.SetPolicy(p)
	}
	return nil
}

func (r *reloader) result(previous string) admin.Reloaded {
	record := &r.record
	result := admin.Reloaded{Revision: record.Revision, Previous: previous, Error: record.Error, Warnings: slices.Clone(record.Warnings)}
	if r.kernel != nil && r.kernel.Warning() != "" {
		result.Warnings = append(result.Warnings, "offload is incomplete: "+r.kernel.Warning())
	}
	return result
}

func (r *reloader) recordLoaded(p *policy.Policy) {
	r.record.Revision, r.record.Loaded, r.record.Warnings = p.Revision(), time.Now(), nil
	for _, warning := range p.WarningsUnder(r.queued) {
		r.record.Warnings = append(r.record.Warnings, warning.String())
		r.log.Warn("policy warning", "finding", warning.String())
	}
}

// Reload loads the policy again, for the control socket.
func (g *Gateway) Reload(ctx context.Context) admin.Reloaded { return g.refresh(ctx, "command") }

func (g *Gateway) reloadOnDemand(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-g.opts.Hangup:
			g.refresh(ctx, "signal")
		case <-g.source.Changed():
			g.reload(triggerChange, g.source.State)
		}
	}
}

func (g *Gateway) refresh(ctx context.Context, trigger string) admin.Reloaded {
	const fetchTimeout = 20 * time.Second // for a bundle server; the client's and systemd's are longer
	ctx, cancel := context.WithTimeout(ctx, fetchTimeout)
	defer cancel()
	result := g.reload(trigger, func() (*policy.Policy, error) { return g.source.Refresh(ctx) })
	result.Findings = g.configFindings()
	for _, f := range result.Findings {
		g.log.Warn("config not reloaded", "finding", f.Message, "cure", f.Cure)
	}
	return result
}

// reload runs one at a time, so that what was read last is what stays in force.
func (g *Gateway) reload(trigger string, load func() (*policy.Policy, error)) admin.Reloaded {
	g.reloading.Lock()
	defer g.reloading.Unlock()
	g.notifyRunning(reloadingState())
	latest, problem := load()
	result := g.reloader.update(trigger, latest, problem)
	g.notifyRunning(daemon.SdNotifyReady + "\n" + g.statusLine())
	return result
}

// notifyRunning keeps a reload from saying READY early, or after STOPPING.
func (g *Gateway) notifyRunning(state string) {
	if g.phase.Load() == running {
		notify(g.log, state)
	}
}

// statusLine is what systemctl status shows.
func (g *Gateway) statusLine() string {
	p := g.reloader.status()
	line := fmt.Sprintf("STATUS=policy %s, on_failure %s", ladder.Safe(p.Revision), g.onFailure())
	if g.opts.Config.Engine.DryRun {
		line += ", dry run"
	}
	if p.Stale {
		line += "; the latest reload failed"
	}
	return line
}
