package queue

import (
	"context"
	"sync/atomic"
	"time"
)

const (
	// checksUntilStuck is the number of watchdog checks in Config.StuckAfter. The watchdog
	// counts checks and reads no clock, so that a pause of the whole process is not taken
	// for a hang.
	checksUntilStuck = 8
	// standbyPollInterval is how long a standby sleeps when its queue is empty.
	standbyPollInterval = 2 * time.Millisecond
)

// watchdogState is the part of a worker that the watchdog and the standby use. The
// worker's mu guards all changes.
type watchdogState struct {
	lastBatch     uint64 // the worker's batch number at the last check
	stalledChecks int    // the checks that found that batch still unfinished

	// standbyActive says that a standby has taken the socket over, and has given the rest
	// of the worker's batch the failure verdict.
	standbyActive atomic.Bool
	// handlerReturned says that the stuck worker has reached the end of that batch.
	handlerReturned bool
	standbyDone     chan struct{}
}

// runWatchdog starts a standby goroutine for each worker that spends StuckAfter on one
// batch, whether its Handler hangs or is slow with every packet.
func runWatchdog(ctx context.Context, workers []*worker) error {
	ticker := time.NewTicker(max(workers[0].cfg.StuckAfter/checksUntilStuck, time.Millisecond))
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
			for _, w := range workers {
				w.checkProgress()
			}
		}
	}
}

func (w *worker) checkProgress() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.standbyActive.Load() || w.pending == 0 || w.batch != w.lastBatch {
		w.lastBatch, w.stalledChecks = w.batch, 0
		return
	}
	w.flush() // what has been judged need not wait for the rest
	if w.stalledChecks++; w.stalledChecks >= checksUntilStuck {
		w.standbyActive.Store(true)
		w.handlerReturned, w.standbyDone, w.counts.Stuck = false, make(chan struct{}), true
		w.flushWithFailureMode()
		go w.runStandby(w.standbyDone)
	}
}

// runStandby serves a stuck worker's queue. It gives every packet the failure verdict,
// until the Handler has returned and the backlog is gone.
func (w *worker) runStandby(standbyDone chan<- struct{}) {
	defer close(standbyDone)
	// Log from another goroutine: a blocked log may be why the worker is stuck.
	go w.cfg.Logger.Error("a worker is stuck; on_failure decides its packets until it is back", "queue", w.stats().Queue, "after", w.cfg.StuckAfter)
	const headersOnlySize = 64
	r := newReader(w.socket, make([]byte, batchSize*headersOnlySize), false)
	for {
		draining := w.draining.Load()
		n, err := r.read(false)

		w.mu.Lock()
		for i := range n {
			w.countMessage(r.message(i))
		}
		w.flushWithFailureMode()
		handlerReturned := w.handlerReturned
		if err == nil {
			err = w.failure
		}
		w.mu.Unlock()

		switch {
		case err != nil:
			w.ended <- err
			return
		case n < batchSize && handlerReturned:
			return
		case n == 0 && draining:
			w.ended <- errDrained
			return
		case n == 0:
			time.Sleep(standbyPollInterval)
		}
	}
}

// flushWithFailureMode writes the verdicts so far, and the failure verdict for each packet
// that has none. The caller holds mu.
func (w *worker) flushWithFailureMode() {
	if w.pending > 0 {
		w.verdicts = appendVerdict(w.verdicts, msgVerdictBatch, w.last.queue, w.last.id, w.cfg.failureVerdict())
		w.counts.Unjudged += uint64(w.pending)
		w.pending = 0
	}
	w.flush()
}

// awaitStandby waits until the standby has stopped using the socket. The caller holds mu,
// which is released during the wait.
func (w *worker) awaitStandby() {
	w.handlerReturned, w.counts.Stuck = true, false
	standbyDone := w.standbyDone
	w.mu.Unlock()
	<-standbyDone
	w.mu.Lock()
	w.standbyActive.Store(false)
	go w.cfg.Logger.Info("a stuck worker is back", "queue", w.number)
}
