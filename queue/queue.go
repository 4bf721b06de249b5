// Package queue is the kernel side of a gateway. It steers TCP handshakes from
// nftables to a pool of NFQUEUE workers, and gives each packet one verdict.
//
// A packet meets these parts, each in the file of its name:
//
//	rules   the base chain of its hook picks it, and a queue for its connection
//	reader  it is read in a batch with the others that wait
//	paths   its interfaces and routes are looked up
//	worker  a Handler judges it
//	watches if its connection's later segments are to be queued, a control packet tells the rules
//	reject  if it is rejected, it is turned into a reset
//	socket  its verdict goes back, with those of its batch, in one write
//
// Beside them, install and guard keep the rules in the kernel, numbers avoids the queue
// numbers of other programs, and watchdog answers for a worker that is stuck.
//
// A packet that is accepted as it is leaves as it would have with no gateway: with the
// same bytes, mark and route.
//
//	        Open            Run              ctx ends
//	absent ──────▶ waiting ─────▶ judging ───────────▶ draining
//	  ▲               ▲ Open         │ crash              │
//	  └─ Cleanup ─ unattended ◀──────┴────────────────────┘
//
// The table stays while it is unattended, and Config.FailClosed is in its rules,
// so the failure mode applies even when no process runs.
package queue

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
)

// A Queue is the table, the queues and the workers of one gateway. It belongs to
// the network namespace in which it was opened.
type Queue struct {
	cfg       Config
	namespace *namespace
	table     *table
	guard     *guard
	links     *links
	resets    *resetter
	workers   []*worker

	parts []io.Closer // in the order of their opening
	close func() error
}

// Open binds the queues, then installs the table or adopts the one that is
// there. Packets wait from then on until Run. There is one handler for each
// worker. If Open fails it has changed nothing. The workers answer sooner when
// GOMAXPROCS is above their number.
func Open(cfg Config, handlers []Handler) (*Queue, error) {
	if err := cfg.check(len(handlers)); err != nil {
		return nil, err
	}
	cfg.StuckAfter = cmp.Or(cfg.StuckAfter, 2*time.Second)
	if cfg.Logger == nil {
		cfg.Logger = slog.New(slog.DiscardHandler)
	}
	q := &Queue{cfg: cfg}
	q.close = sync.OnceValue(func() (err error) {
		for _, part := range slices.Backward(q.parts) {
			err = errors.Join(err, part.Close())
		}
		return err
	})
	if err := q.open(handlers); err != nil {
		q.Close()
		return nil, err
	}
	return q, nil
}

func (cfg *Config) check(handlers int) error {
	switch {
	case !cfg.Forward && !cfg.Input && !cfg.Output:
		return errors.New("no hook is chosen")
	case cfg.Workers < 1 || cfg.Workers != handlers:
		return fmt.Errorf("%d workers with %d handlers: there must be one for each, and one at least", cfg.Workers, handlers)
	case int(cfg.First)+cfg.Workers-1 > math.MaxUint16:
		return fmt.Errorf("%d queues from %d go past the last one, %d", cfg.Workers, cfg.First, math.MaxUint16)
	case cfg.Length == 0:
		return errors.New("the queue length is zero")
	case cfg.Label > 128-numLabels:
		return fmt.Errorf("%d conntrack labels from %d go past label 127", numLabels, cfg.Label)
	}
	return nil
}

func (q *Queue) open(handlers []Handler) (err error) {
	q.namespace = currentNamespace()
	q.parts = append(q.parts, q.namespace)
	if q.table, err = openTable(q.cfg); err != nil {
		return err
	}
	q.parts = append(q.parts, q.table)
	// The guard comes before any look at the rules, so that it misses no change after that.
	if q.guard, err = openGuard(q.table); err != nil {
		return err
	}
	q.parts = append(q.parts, q.guard)
	if q.links, err = openLinks(q.table); err != nil {
		return err
	}
	q.parts = append(q.parts, q.links)
	if q.resets, err = openResetter(q.cfg); err != nil {
		return err
	}
	q.parts = append(q.parts, q.resets)
	if err := q.extend(handlers[0]); err != nil {
		return err
	}
	first, err := freeNumbers(q.cfg)
	if err != nil {
		return err
	}
	for i, handler := range handlers {
		w, err := q.openWorker(first+uint16(i), handler)
		if err != nil {
			return err
		}
		q.workers, q.parts = append(q.workers, w), append(q.parts, w)
	}
	if u, _ := q.workers[0].socket.usage(); u.room < q.cfg.Length {
		q.cfg.Logger.Info("net.core.rmem_max makes the queues shorter than queue.length", "length", u.room)
	}
	return q.table.installFirst(first)
}

// Run judges packets until ctx ends, answers those that wait, and closes q. It
// does not wait for a Handler that is stuck.
func (q *Queue) Run(ctx context.Context) error {
	// The workers need the other parts until they have drained.
	background, stop := context.WithCancel(context.WithoutCancel(ctx))
	defer stop()
	support, background := errgroup.WithContext(background)
	for _, part := range []func(context.Context) error{q.guard.run, q.table.expireWatches, q.links.follow, q.avoidQueueConflicts} {
		support.Go(func() error { return part(background) })
	}
	support.Go(func() error { return runWatchdog(background, q.workers) })

	ctx, stopWorkers := context.WithCancel(ctx)
	defer stopWorkers()
	context.AfterFunc(background, stopWorkers)
	workers, ctx := errgroup.WithContext(ctx)
	for _, w := range q.workers {
		workers.Go(func() error { return w.run(ctx) })
	}
	err := workers.Wait()
	stop()
	return errors.Join(err, support.Wait(), q.Close())
}

// Close releases a Queue that will not be run. After Run it does nothing.
func (q *Queue) Close() error { return q.close() }

// Stats returns the counts so far.
func (q *Queue) Stats() Stats {
	s := Stats{Steering: q.table.steering, Protected: q.table.protected, Restores: q.guard.restores.Load()}
	for _, w := range q.workers {
		s.Workers = append(s.Workers, w.stats())
	}
	return s
}

// Healthy reports a stuck worker, or a table that cannot be restored.
func (q *Queue) Healthy() error {
	for _, w := range q.workers {
		if s := w.stats(); s.Stuck {
			return fmt.Errorf("the worker of queue %d is stuck", s.Queue)
		}
	}
	if err := q.guard.restoreErr.Load(); err != nil {
		return *err
	}
	return nil
}

// Cleanup removes the table, if there is one. It refuses while a gateway runs.
func Cleanup() error {
	t, err := openTable(Config{})
	if errors.Is(err, errLocked) {
		return errors.New("a gateway is running in this network namespace, and would put its table back; stop it first")
	} else if err != nil {
		return err
	}
	return errors.Join(t.remove(), t.Close())
}
