package gateway

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"

	"aggfw/internal/admin"
	"aggfw/internal/engine"
	"aggfw/internal/ladder"
	"aggfw/policy"
)

// A keeper puts policies in force, and keeps the record of the attempts. A
// swap is one pointer in the pool: no worker waits, and the kernel is not told.
type keeper struct {
	log  *slog.Logger
	pool *engine.Pool

	mu     sync.Mutex
	record admin.Policy
}

func newKeeper(log *slog.Logger, pool *engine.Pool, sources []string) *keeper {
	k := &keeper{log: log, pool: pool, record: admin.Policy{Sources: append([]string{}, sources...)}}
	k.note(pool.Policy())
	return k
}

func (k *keeper) status() admin.Policy {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.record
}

// accept puts next in force, or with nil confirms the policy that is.
func (k *keeper) accept(trigger string, next *policy.Policy) admin.Reloaded {
	k.mu.Lock()
	defer k.mu.Unlock()
	previous := k.record.Revision
	k.record.Reloads++
	k.record.Stale, k.record.Error = false, ""
	if next == nil {
		k.log.Info("policy unchanged", "revision", previous, "trigger", trigger)
	} else {
		k.pool.SetPolicy(next)
		k.note(next)
		k.log.Info("policy reloaded", "revision", next.Revision(), "previous", previous, "trigger", trigger)
	}
	return admin.Reloaded{Revision: k.record.Revision, Previous: previous, Warnings: k.record.Warnings}
}

// refuse records why the policy in force could not be replaced.
func (k *keeper) refuse(trigger string, err error) admin.Reloaded {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.record.ReloadFailures++
	k.record.Stale, k.record.Error = true, err.Error()
	k.log.Error("reload failed", "error", err, "revision", k.record.Revision, "trigger", trigger)
	return admin.Reloaded{Revision: k.record.Revision, Previous: k.record.Revision, Error: err.Error()}
}

func (k *keeper) note(p *policy.Policy) {
	k.record.Revision, k.record.Loaded, k.record.Warnings = p.Revision(), time.Now(), nil
	for _, warning := range p.Warnings() {
		k.record.Warnings = append(k.record.Warnings, warning.String())
		k.log.Warn("policy warning", "finding", warning.String())
	}
}

// Reload loads the policy again, for the control socket.
func (g *Gateway) Reload() admin.Reloaded { return g.reload("command") }

// loadFirst starts to watch the policy's files and then reads them, in that
// order so that no change is missed. The watch lasts until ctx ends.
func (g *Gateway) loadFirst(ctx context.Context) (*policy.Policy, error) {
	cfg := g.opts.Config.Policy
	var unwatched error
	if cfg.Watch && len(cfg.Paths) != 0 {
		g.changed = make(chan struct{}, 1)
		unwatched = policy.Watch(ctx, cfg.Paths, func() {
			select {
			case g.changed <- struct{}{}:
			default:
			}
		})
	}
	first, err := policy.Load(cfg.Paths)
	if err == nil && unwatched != nil {
		// A gateway that enforces is worth more than its watch.
		g.log.Error("not watching the policy's files; use aggfw reload", "error", unwatched)
	}
	return first, err
}

func (g *Gateway) reloadOnDemand(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-g.opts.Hangup:
			g.reload("signal")
		case <-g.changed:
			g.reload("files")
		}
	}
}

// reload runs one at a time, so that what was read last is what stays in force.
func (g *Gateway) reload(trigger string) (result admin.Reloaded) {
	g.reloading.Lock()
	defer g.reloading.Unlock()
	// READY must not be said early, nor taken back while stopping.
	if g.phase.Load() == running {
		notify(g.log, reloading())
		defer func() { notify(g.log, daemon.SdNotifyReady+"\n"+g.statusLine()) }()
	}
	switch next, err := policy.Load(g.opts.Config.Policy.Paths); {
	case err != nil:
		return g.keeper.refuse(trigger, err)
	case next.Revision() == g.pool.Policy().Revision():
		return g.keeper.accept(trigger, nil) // the caches stay warm
	default:
		return g.keeper.accept(trigger, next)
	}
}

// statusLine is what systemctl status shows.
func (g *Gateway) statusLine() string {
	p := g.keeper.status()
	line := fmt.Sprintf("STATUS=policy %s, on_failure %s", ladder.Safe(p.Revision), g.onFailure())
	if g.opts.Config.Engine.DryRun {
		line += ", dry run"
	}
	if p.Stale {
		line += "; the latest reload failed"
	}
	return line
}
