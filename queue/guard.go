package queue

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"aggfw/internal/netfilter/manifest"
	"aggfw/internal/netfilter/nft"
)

// The gateway polls for other programs' changes, and does not listen for their events. While
// anyone on the host listens, the kernel takes 8 KiB for the event of each set element, and
// frees none before the transaction ends: 1.6 GB for a firewall's list of 100,000 prefixes.
const (
	pollInterval = 20 * time.Millisecond

	// restoreInterval limits the rate of restores, in case they fail or another program
	// undoes each one. The first restoreBurst are not delayed.
	restoreInterval = 100 * time.Millisecond
	restoreBurst    = 10
)

// A guard puts the table back whenever another program changes it.
type guard struct {
	table  *table
	reader *nft.Reader
	// generation is that of the ruleset at the last poll.
	generation uint32
	checks     []*tableCheck
	// queueRulesDue is signalled when another program may have added a rule that queues.
	queueRulesDue chan struct{}

	restoring  sync.Mutex
	pace       *rate.Limiter
	warnings   rate.Sometimes
	restores   atomic.Uint64
	restoreErr atomic.Pointer[error]
}

// A tableCheck looks for one kind of change after a transaction. Each has its own goroutine,
// socket and budget, so that a slow one delays no other.
type tableCheck struct {
	differs func(*manifest.Manifest, *nft.Reader) (bool, error)
	reader  *nft.Reader
	due     chan struct{}
}

func openGuard(t *table) (_ *guard, err error) {
	g := &guard{
		table: t, queueRulesDue: make(chan struct{}, 1),
		pace: rate.NewLimiter(rate.Every(restoreInterval), restoreBurst), warnings: rate.Sometimes{Interval: time.Minute},
	}
	if g.reader, err = nft.OpenReader(); err != nil {
		return nil, err
	}
	if g.generation, err = g.reader.Generation(); err != nil {
		return nil, errors.Join(fmt.Errorf("cannot look for changes to nftables: %w", err), g.Close())
	}
	for _, c := range []*tableCheck{
		{differs: (*manifest.Manifest).RulesDiffer},
		{differs: (*manifest.Manifest).ElementsDiffer},
		{differs: func(_ *manifest.Manifest, r *nft.Reader) (bool, error) { return t.lacksWatches(r), nil }},
	} {
		if c.reader, err = nft.OpenReader(); err != nil {
			return nil, errors.Join(err, g.Close())
		}
		c.due, g.checks = make(chan struct{}, 1), append(g.checks, c)
	}
	return g, nil
}

func (g *guard) Close() error {
	err := g.reader.Close()
	for _, c := range g.checks {
		err = errors.Join(err, c.reader.Close())
	}
	return err
}

// run polls until ctx ends.
func (g *guard) run(ctx context.Context) error {
	var checks sync.WaitGroup
	defer checks.Wait()
	defer g.Close() // which cuts their listings short
	for _, c := range g.checks {
		if !g.table.protected {
			checks.Go(func() { g.runCheck(ctx, c) })
		}
	}
	ticker := time.NewTicker(pollInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
			if err := g.poll(ctx); err != nil {
				g.warn(err)
			}
		}
	}
}

// poll sets off the checks if there has been a transaction. It deals with a deleted table
// itself, since that is the usual damage and must wait for no budget.
func (g *guard) poll(ctx context.Context) error {
	if g.restoreErr.Load() != nil {
		g.restore(ctx, g.table.manifest.Load())
	}
	generation, err := g.reader.Generation()
	if err != nil || generation == g.generation {
		return err
	}
	if err := g.reader.AwaitTransaction(); err != nil {
		return err
	}
	g.generation = generation
	if m := g.table.manifest.Load(); !g.table.protected && m.TableIsGone(g.reader) {
		g.restore(ctx, m)
	}
	notify(g.queueRulesDue)
	for _, c := range g.checks {
		notify(c.due)
	}
	return nil
}

func notify(due chan<- struct{}) {
	select {
	case due <- struct{}{}:
	default:
	}
}

func (g *guard) runCheck(ctx context.Context, c *tableCheck) {
	for listing := new(budget); listing.wait(ctx); {
		select {
		case <-ctx.Done():
			return
		case <-c.due:
		}
		m := g.table.manifest.Load()
		var differs bool
		var err error
		listing.spend(func() {
			// A listing can go wrong while a hash table grows, or while "nft --check" tries
			// out a saved copy of the table. So a difference must show twice.
			if differs, err = c.differs(m, c.reader); differs {
				differs, err = c.differs(m, c.reader)
			}
		})
		if differs {
			g.restore(ctx, m)
		} else if err != nil && ctx.Err() == nil {
			g.warn(err)
		}
		if err != nil || g.table.manifest.Load() != m {
			notify(c.due)
		}
	}
}

func (g *guard) warn(err error) {
	g.warnings.Do(func() {
		g.table.cfg.Logger.Warn("cannot check the nftables table for other programs' changes", "error", err)
	})
}

// restore installs a table that was found to differ from a manifest. It does nothing if the
// gateway has changed the table since, as that may be the difference.
func (g *guard) restore(ctx context.Context, against *manifest.Manifest) {
	t := g.table
	// Several checks may find one change, and only the first should count against the pace.
	g.restoring.Lock()
	defer g.restoring.Unlock()
	if t.manifest.Load() != against || g.pace.Wait(ctx) != nil {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.manifest.Load() != against {
		return
	}
	if err := t.install(); err == nil {
		g.restoreErr.Store(nil)
		g.restores.Add(1)
		t.cfg.Logger.Warn("restored the nftables table, which another program had changed", "table", "inet "+tableName)
	} else if g.restoreErr.Swap(&err) == nil {
		t.cfg.Logger.Error("nothing is being judged: the nftables table was changed and cannot be restored", "error", err)
	}
}
