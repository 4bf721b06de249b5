package gateway

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"slices"

	"aggfw/internal/daemon/bundles"
	"aggfw/policy"
)

// A source is where policy comes from: files, or a bundles.Service. The gateway
// calls State and Refresh one at a time.
type source interface {
	// State returns the latest good policy, the same pointer for as long as it
	// is the same policy, and the reason why it may be out of date.
	State() (*policy.Policy, error)
	// Refresh reads the source again, and returns its State.
	Refresh(context.Context) (*policy.Policy, error)
	// Changed has a value when State may have changed.
	Changed() <-chan struct{}
	// Sources names the source for a person.
	Sources() []string
	Stop()
}

// openSource sets g.source, and returns its first policy. That may be an earlier
// one than the source now has, for the reason in stale.
func (g *Gateway) openSource(ctx context.Context) (first *policy.Policy, stale, err error) {
	cfg := g.opts.Config.Policy
	switch {
	case g.opts.Policy != nil:
		g.source = &fileSource{latest: g.opts.Policy}
		return g.opts.Policy, nil, nil
	case cfg.OPAConfig == "":
		f := &fileSource{paths: cfg.Paths}
		if g.source = f; len(cfg.Paths) != 0 && cfg.Keep != "" {
			f.kept = &keptPolicy{folder: cfg.Keep}
			g.kept = f.kept
		}
		stale, err = f.start(cfg.Watch, g.log)
		return f.latest, stale, err
	case len(cfg.Paths) != 0:
		return nil, nil, errors.New("policy comes from bundles (policy.opa_config) or from files (--policy), not from both")
	}
	service, err := bundles.Start(ctx, cfg.OPAConfig, bundles.Options{Logger: g.log, DryRun: g.opts.Config.Engine.DryRun})
	if err != nil {
		return nil, nil, err
	}
	g.source, g.bundles = service, service
	first, _ = service.State() // Changed tells of the problem too
	return first, nil, nil
}

// fileSource is the source for policy.paths. With none, the policy never changes.
type fileSource struct {
	paths        []string
	latest       *policy.Policy
	changed      chan struct{}
	stopWatching context.CancelFunc
	kept         *keptPolicy // may be nil
}

// start watches before it reads, so that no change is missed. If the files are
// refused and a kept policy stands in for them, stale says why.
func (f *fileSource) start(watch bool, log *slog.Logger) (stale, err error) {
	var watchErr error
	if watch && len(f.paths) != 0 {
		var ctx context.Context
		ctx, f.stopWatching = context.WithCancel(context.Background())
		f.changed = make(chan struct{}, 1)
		watchErr = policy.Watch(ctx, f.paths, func() {
			select {
			case f.changed <- struct{}{}:
			default:
			}
		})
	}
	if f.latest, err = policy.Load(f.paths); err != nil && f.kept != nil {
		stale = err
		if f.latest, err = f.kept.load(stale); err == nil {
			log.Error("starting on the kept policy", "revision", f.latest.Revision(), "folder", f.kept.folder)
		}
	}
	if err == nil && watchErr != nil {
		// Failing to watch the files must not stop the gateway from enforcing.
		log.Error("not watching the policy's files; use aggfw reload", "error", watchErr)
	}
	return stale, err
}

func (f *fileSource) State() (*policy.Policy, error) {
	if len(f.paths) == 0 {
		return f.latest, nil
	}
	next, err := policy.Load(f.paths)
	// Keeping an equal policy keeps its caches warm.
	if err == nil && !samePolicy(next, f.latest) {
		f.latest = next
	}
	if err == nil {
		f.kept.save(f.latest)
	}
	return f.latest, err
}

// samePolicy reports whether two policies decide alike, and have the same file names and
// warnings.
func samePolicy(p, q *policy.Policy) bool {
	return p.Revision() == q.Revision() && maps.Equal(p.Files(), q.Files()) && slices.Equal(p.Warnings(), q.Warnings())
}

func (f *fileSource) Refresh(context.Context) (*policy.Policy, error) { return f.State() }
func (f *fileSource) Changed() <-chan struct{}                        { return f.changed }
func (f *fileSource) Sources() []string                               { return f.paths }

func (f *fileSource) Stop() {
	if f.stopWatching != nil {
		f.stopWatching()
	}
}
