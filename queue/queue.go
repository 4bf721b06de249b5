// Package queue is the kernel side of a gateway. It steers TCP handshakes from
// nftables to a pool of NFQUEUE workers, and gives each packet one verdict.
//
// A packet meets these parts, each in the file of its name:
//
//	rules   the first chain of its hook picks it, and a queue for its connection
//	reader  it is read in a batch with the others that wait
//	worker  a Handler judges it
//	socket  its verdict goes back, with those of its batch, in one write
//	rules   the second chain acts on the signal that the verdict left in its mark
//
// Beside them, table keeps the rules in the kernel, and rescue answers for a
// worker that is stuck.
//
//	        Open            Run              ctx ends
//	absent ──────▶ waiting ─────▶ judging ───────────▶ draining
//	  ▲               ▲ Open         │ crash              │
//	  └─ Cleanup ─ unattended ◀──────┴────────────────────┘
//
// The table stays while it is unattended, and Config.FailClosed is in its rules,
// so that promise holds with no process to keep it.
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
	table   *table
	links   *links
	workers []*worker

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
	q := &Queue{}
	q.close = sync.OnceValue(func() (err error) {
		for _, part := range slices.Backward(q.parts) {
			err = errors.Join(err, part.Close())
		}
		return err
	})
	if err := q.open(cfg, handlers); err != nil {
		q.Close()
		return nil, err
	}
	if MayDiscardEdits() {
		cfg.Logger.Warn("this is a user namespace, where a recent kernel drops every packet that is edited; " +
			"if stripping or rewriting makes connections hang, run outside it")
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
	case cfg.Priority == math.MaxInt32:
		return fmt.Errorf("priority %d leaves no room for the next", cfg.Priority)
	case cfg.MarkBit > 32-signalBits:
		return fmt.Errorf("%d mark bits from bit %d go past bit 31", signalBits, cfg.MarkBit)
	case cfg.Label > 8*labelBytes-numLabels:
		return fmt.Errorf("%d conntrack labels from %d go past label %d", numLabels, cfg.Label, 8*labelBytes-1)
	}
	return nil
}

func (q *Queue) open(cfg Config, handlers []Handler) (err error) {
	if q.table, err = openTable(cfg); err != nil {
		return err
	}
	q.parts = append(q.parts, q.table)
	if q.links, err = openLinks(); err != nil {
		return err
	}
	q.parts = append(q.parts, q.links)
	resets, err := openResetter(cfg)
	if err != nil {
		return err
	}
	q.parts = append(q.parts, resets)
	for i, handler := range handlers {
		w, err := openWorker(cfg, cfg.First+uint16(i), handler, q.links, resets)
		if err != nil {
			return err
		}
		q.workers, q.parts = append(q.workers, w), append(q.parts, w)
	}
	return q.table.claim()
}

// Run judges packets until ctx ends, answers those that wait, and closes q. It
// does not wait for a Handler that is stuck.
func (q *Queue) Run(ctx context.Context) error {
	// The workers need the other parts until they have drained.
	background, stop := context.WithCancel(context.WithoutCancel(ctx))
	defer stop()
	support, background := errgroup.WithContext(background)
	support.Go(func() error { return q.table.guard(background) })
	support.Go(func() error { return q.links.follow(background) })
	support.Go(func() error { return supervise(background, q.workers) })

	ctx, abandon := context.WithCancel(ctx)
	defer abandon()
	context.AfterFunc(background, abandon)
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
	s := Stats{Steering: q.table.steering, Restores: q.table.restores.Load()}
	for _, w := range q.workers {
		s.Workers = append(s.Workers, w.stats())
	}
	return s
}

// Healthy reports a stuck worker, or a table that cannot be restored.
func (q *Queue) Healthy() error {
	for _, w := range q.workers {
		if w.stats().Stuck {
			return fmt.Errorf("the worker of queue %d is stuck", w.number)
		}
	}
	if err := q.table.broken.Load(); err != nil {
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
