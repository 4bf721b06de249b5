// Package gateway is the running firewall: it joins the kernel's queues to the
// engines, keeps the policy current, and reports what happens.
//
//	       Open             Run             ctx ends
//	new ────────▶ starting ─────▶ running ───────────▶ stopping
//
// Open does all that can fail, the kernel last, so a gateway that cannot start
// changes nothing. Only the config, the policy and the kernel can fail it: the
// sockets are optional, and what is wrong with them is a finding.
package gateway

import (
	"context"
	"io"
	"log/slog"
	"net"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"
	"golang.org/x/sync/errgroup"

	"aggfw/internal/daemon/admin"
	"aggfw/internal/daemon/bundles"
	"aggfw/internal/daemon/config"
	"aggfw/internal/daemon/doctor"
	"aggfw/internal/engine"
	"aggfw/internal/offload"
	"aggfw/internal/render/hosts"
	"aggfw/policy"
	"aggfw/queue"
)

// Options is all that a gateway is made from.
type Options struct {
	// Config's Admin.Socket may be empty, for no control socket.
	Config config.Config
	// DefaultSocket says that nobody chose Admin.Socket, so that another path
	// will do.
	DefaultSocket bool
	// ConfigFile, if not nil, is the file as it was when Config was read from it.
	ConfigFile *config.Snapshot
	// ExamineHost adds the findings of doctor. It and the sockets need the whole
	// process to be in the gateway's network namespace.
	ExamineHost bool
	// Policy, if not nil, stands in for all of Config.Policy, and never changes.
	Policy  *policy.Policy
	Version string
	// Log receives the log's lines. A write to it may block without harm.
	Log io.Writer
	// Hangup, if not nil, asks for a reload with each value.
	Hangup <-chan os.Signal
	// Observe, if not nil, is called by the workers with each judgement, before
	// the packet goes on. It must copy what it keeps.
	Observe func(*engine.Packet, *engine.Result)
}

// The phases of a gateway's life.
const (
	starting int32 = iota
	running
	stopping
)

// A Gateway is one firewall in one network namespace.
type Gateway struct {
	opts    Options
	started time.Time
	phase   atomic.Int32

	log    *slog.Logger
	logOut *logWriter

	source    source
	bundles   *bundles.Service // the source, if it is one
	kept      *keptPolicy      // may be nil
	pool      *engine.Pool
	reloader  *reloader
	reloading sync.Mutex

	shared *shared
	tally  tally
	hosts  []*hosts.Table
	queue  *queue.Queue
	kernel *offload.Kernel // nil without offload
	copies *worker         // reports the copies of offloaded segments

	control, monitor *optionalListener // either may be nil
	settings         admin.Settings
	configFiles      []*config.Snapshot
	examiner         *examiner
}

// Open loads the policy, and steers the packets of the caller's network namespace
// to the queues. They wait there for Run, which must follow.
// It may wait for a bundle server, or compile for the kernel, until ctx ends.
func Open(ctx context.Context, opts Options) (*Gateway, error) {
	g := &Gateway{opts: opts, started: time.Now()}
	g.log, g.logOut = newLog(opts.Log, opts.Config.Log)
	if err := g.open(ctx); err != nil {
		g.close()
		return nil, err
	}
	return g, nil
}

func (g *Gateway) open(ctx context.Context) error {
	cfg := &g.opts.Config
	for _, file := range []*config.Snapshot{g.opts.ConfigFile, config.TakeSnapshot(cfg.Policy.OPAConfig)} {
		if file != nil {
			g.configFiles = append(g.configFiles, file)
		}
	}
	first, stale, err := g.openSource(ctx)
	if err != nil {
		return err
	}
	g.pool = engine.NewPool(cfg.Engine, cfg.Queue.Workers, first)
	g.reloader = newReloader(g.log, g.pool, cfg.Queued(), g.source.Sources())
	if stale != nil {
		g.reloader.update("start", first, stale)
	}
	if err := g.openOffload(ctx); err != nil {
		return err
	}
	workers, err := g.newWorkers()
	if err != nil {
		return err
	}
	g.queue, err = queue.Open(queue.Config{
		Forward: cfg.Hooks.Forward, Input: cfg.Hooks.Input, Output: cfg.Hooks.Output, FailClosed: g.failClosed(),
		First: cfg.Queue.First, Workers: cfg.Queue.Workers, Length: cfg.Queue.Length, Priority: cfg.Queue.Priority,
		Label: cfg.Queue.Label, NoConntrack: !cfg.Conntrack, ProtectTable: cfg.ProtectTable, InspectKinds: cfg.Engine.InspectKinds,
		ResetsPerSecond: cfg.ResetsPerSecond, StuckAfter: max(2*cfg.Engine.PolicyTimeout, 2*time.Second), Logger: g.log,
		OutPortOnDemand: true,
	}, workers)
	if err != nil {
		return err
	}
	g.settings = doctor.SettingsOf(cfg)
	g.control, g.monitor = newControlListener(&g.opts), newMonitorListener(cfg.MetricsListen)
	g.examiner = &examiner{log: g.log, examine: g.examine}
	g.kept.save(first) // only now, since a gateway that cannot start changes nothing
	return nil
}

func (g *Gateway) newWorkers() (_ []queue.Handler, err error) {
	cfg := &g.opts.Config
	dryRun := cfg.Engine.DryRun
	g.shared = &shared{
		pool: g.pool, dryRun: dryRun, log: newSegmentLog(g.log, cfg.Log.PerSecond, dryRun), hub: &admin.Hub{DryRun: dryRun},
		bundles: g.bundles, observe: g.opts.Observe, kernel: g.kernel,
	}
	handlers := make([]queue.Handler, cfg.Queue.Workers)
	for i := range handlers {
		w := &worker{shared: g.shared, engine: g.pool.Engine(i), hosts: hosts.NewWorkerTable(cfg.Queue.Workers)}
		if g.kernel != nil {
			if w.handover, err = g.kernel.NewHandover(w.engine); err != nil {
				return nil, err
			}
		}
		handlers[i], g.tally = w, append(g.tally, &w.counters)
		g.hosts = append(g.hosts, w.hosts)
	}
	if g.kernel != nil {
		g.copies = &worker{shared: g.shared, hosts: hosts.NewWorkerTable(1)}
		g.hosts = append(g.hosts, g.copies.hosts)
	}
	return handlers, nil
}

// Run judges packets until ctx ends, answers those that are queued, and
// releases all that Open took. The nftables table stays, so that on_failure
// holds until the next gateway starts.
func (g *Gateway) Run(ctx context.Context) error {
	defer g.close()
	// The sockets stay open until the queues are drained, so that a watcher sees the last
	// verdicts.
	reporting, endReports := context.WithCancel(context.WithoutCancel(ctx))
	defer endReports()
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error {
		defer endReports()
		return g.queue.Run(ctx)
	})
	control, monitor := g.control.open(ctx), g.monitor.open(ctx)
	g.examiner.refresh()
	var background sync.WaitGroup
	background.Go(func() { g.control.serve(reporting, admin.Handler(g, g.shared.hub)) })
	background.Go(func() { g.monitor.serve(reporting, monitorHandler(g)) })
	if g.kernel != nil {
		g.kernel.Announce()
		context.AfterFunc(ctx, g.kernel.StopLoading)
		background.Go(func() { g.kernel.Run(reporting, g.copies) })
	}
	g.announceReady(control, monitor)

	background.Go(func() { g.examiner.run(ctx) })
	background.Go(func() { watchHealth(ctx, g.log, g.queue.Healthy) })
	background.Go(func() { g.reloadOnDemand(ctx) })

	<-ctx.Done()
	g.phase.Store(stopping)
	notify(g.log, daemon.SdNotifyStopping)
	err := group.Wait()
	background.Wait()
	logAlways(g.log, "stopped", "on_failure", g.onFailure(), "meaning", admin.FailureMode(g.failClosed(), g.kernel != nil))
	return err
}

func (g *Gateway) announceReady(control, monitor net.Listener) {
	if g.opts.Config.Engine.DryRun {
		logAlways(g.log, "dry run", "meaning", "every segment passes unchanged, whatever the policy and on_failure say")
	}
	logAlways(g.log, "failure mode", "on_failure", g.onFailure(), "meaning", admin.FailureMode(g.failClosed(), g.kernel != nil))
	attrs := []any{
		"version", g.opts.Version, "revision", g.pool.Policy().Revision(), "steering", string(g.queue.Stats().Steering),
		"hooks", strings.Join(g.settings.Hooks, ","), "workers", g.opts.Config.Queue.Workers, "on_failure", g.onFailure(),
	}
	if control != nil {
		attrs = append(attrs, "socket", control.Addr().String())
	}
	if monitor != nil {
		attrs = append(attrs, "metrics", monitor.Addr().String())
	}
	g.phase.Store(running)
	logAlways(g.log, "ready", attrs...)
	notify(g.log, daemon.SdNotifyReady+"\n"+g.statusLine())
}

func (g *Gateway) close() {
	if g.source != nil {
		g.source.Stop()
	}
	if g.kernel != nil {
		g.kernel.Close()
	}
	g.logOut.close()
}

// failClosed is false in a dry run, which must not block a packet even if the process
// dies.
func (g *Gateway) failClosed() bool {
	return g.opts.Config.Engine.FailClosed && !g.opts.Config.Engine.DryRun
}
