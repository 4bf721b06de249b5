package queue

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"github.com/florianl/go-nfqueue/v2"
	"golang.org/x/sys/unix"
	"golang.org/x/time/rate"
)

// errDrained ends a draining worker that has answered its last packet.
var errDrained = errors.New("the queue is drained")

// A worker serves one queue: it reads a batch, has each packet judged, and writes
// the verdicts.
type worker struct {
	cfg     Config
	handler Handler
	socket  *netlinkSocket
	table   *table
	resets  *resetter

	// These belong to the goroutine that judges.
	paths    *paths
	queued   queued
	packet   Packet
	scratch  []byte
	panicLog rate.Sometimes

	draining atomic.Bool // no more packets will come
	ended    chan error  // the result of that goroutine, or of its standby

	// mu is never held while the Handler runs. No other worker takes it.
	mu      sync.Mutex
	number  uint16
	batch   uint64 // counts reads
	pending int    // packets that were read and have no verdict
	last    struct {
		queue uint16
		id    uint32
	}
	// These wait for the next write.
	verdicts        []byte
	watchesChanged  bool
	untrackedResets []senderReset

	failure  error // of a write
	counts   WorkerStats
	overruns uint32 // the kernel's count, when last read
	watchdogState
}

func (q *Queue) openWorker(number uint16, handler Handler) (*worker, error) {
	paths, err := openPaths(q.links)
	if err != nil {
		return nil, err
	}
	fd, err := bindQueue(q.cfg, number)
	if err != nil {
		return nil, errors.Join(err, paths.Close())
	}
	return &worker{
		cfg: q.cfg, number: number, handler: handler, socket: &netlinkSocket{fd: fd}, table: q.table, resets: q.resets, paths: paths,
		panicLog: rate.Sometimes{Interval: time.Second},
		ended:    make(chan error, 2),
	}, nil
}

// Close unbinds the queue. The kernel drops the packets that are still in it.
func (w *worker) Close() error {
	w.stats() // collects the socket's drop count before it closes
	return errors.Join(w.socket.Close(), w.paths.Close())
}

// run serves the queue until ctx ends, and then until it is empty.
func (w *worker) run(ctx context.Context) (err error) {
	go func() { w.ended <- w.serve() }() // a stuck Handler may block this for ever
	select {
	case err = <-w.ended:
	case <-ctx.Done():
		// With no new packets in the queue, none is dropped when the socket closes.
		// The second message wakes a reader that read w.draining before it was set.
		stop := stopQueueingMessage(w.stats().Queue)
		err = w.socket.write(stop)
		w.draining.Store(true)
		if err = errors.Join(err, w.socket.write(stop)); err == nil {
			err = <-w.ended
		}
	}
	if errors.Is(err, errDrained) {
		return nil
	}
	return fmt.Errorf("queue %d: %w", w.stats().Queue, err)
}

// serve is the packet path.
func (w *worker) serve() error {
	// Outside the heap, only the pages that packets touch cost memory.
	slots, err := unix.Mmap(-1, 0, batchSize*slotSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		return err
	}
	defer func() { _ = unix.Munmap(slots) }()
	_ = unix.Madvise(slots, unix.MADV_NOHUGEPAGE) // fails only on a kernel without huge pages
	r := newReader(w.socket, slots, runtime.GOMAXPROCS(0) > w.cfg.Workers)
	for {
		n, err := w.read(r)
		if err != nil {
			return err
		}
		now := time.Now()
		for i := 0; i < n && !w.standbyActive.Load(); i++ {
			if m := r.message(i); messageKind(m) == msgPacket {
				w.queued.decode(m)
				verdict, judged := w.judge(&w.queued, now)
				w.addVerdict(&w.queued, verdict, judged, now)
			}
		}
		if err := w.write(); err != nil {
			return err
		}
	}
}

// read waits for a batch, and returns its size.
func (w *worker) read(r *reader) (int, error) {
	n, err := r.read(!w.draining.Load())
	if err != nil {
		return 0, err
	} else if n == 0 {
		return 0, errDrained
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.batch++
	for i := range n {
		w.countMessage(r.message(i))
	}
	return n, nil
}

// countMessage updates the counts for a message that was read. The caller holds mu.
func (w *worker) countMessage(m []byte) {
	switch kind := messageKind(m); {
	case kind == msgPacket:
		w.last.queue, w.last.id = messageQueue(m), packetID(m)
		w.pending++
		w.counts.Packets++
	case kind == unix.NLMSG_ERROR && messageErrno(m) == unix.ENOENT:
		w.counts.LateVerdicts++
	}
}

// judge passes a packet to the Handler. judged is false if the Handler panicked, or the
// packet is too incomplete to judge.
func (w *worker) judge(q *queued, now time.Time) (_ Verdict, judged bool) {
	defer func() {
		if cause := recover(); cause != nil {
			w.mu.Lock()
			w.counts.Panics++
			w.mu.Unlock()
			w.panicLog.Do(func() {
				w.cfg.Logger.Error("panic while judging a packet", "queue", q.queue, "panic", fmt.Sprint(cause), "stack", string(debug.Stack()))
			})
		}
	}()
	// The longest packets, such as full segments on loopback, come without their
	// last few bytes. Those matter only where the data is read.
	missing := max(q.length-len(q.data), 0)
	q.data = append(q.data, make([]byte, missing)...)
	q.parse()

	p := &w.packet
	*p = Packet{Data: q.data, Time: now}
	w.paths.describe(p, q)
	if !w.cfg.OutPortOnDemand {
		p.LookUpOutPort()
	}
	if watches := w.table.watches; q.parsed && !watches.empty() {
		p.Watched, p.Followed = watches.lookUp(&q.segment)
	}
	if p.Followed && missing > 0 {
		return Verdict{}, false
	}
	return w.handler.Handle(p), true
}

// addVerdict adds a packet's verdict to the next write.
func (w *worker) addVerdict(q *queued, v Verdict, judged bool, now time.Time) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.standbyActive.Load() { // the standby has answered it
		return
	}
	reply := kernelVerdict{code: nfqueue.NfDrop}
	switch {
	case !judged:
		w.counts.Unjudged++
		reply = w.cfg.failureVerdict()
	case v.Action == Accept && v.Data != nil && max(len(v.Data), q.length) > maxPayload:
		// Drop it: the edited packet does not fit a verdict, and the original must not pass.
		w.counts.Unjudged++
	case v.Action == Accept && v.Steer <= Release:
		reply = kernelVerdict{code: nfqueue.NfAccept, payload: v.Data}
		w.updateWatches(q, v.Steer, now)
	case v.Action == Reject:
		reply = w.reject(q, v)
	}
	w.pending--
	if w.verdicts = appendVerdict(w.verdicts, msgVerdict, q.queue, q.id, reply); len(w.verdicts) > maxWrite {
		w.flush()
	}
}

// updateWatches records an accepted packet in the watched connections. The caller holds
// mu.
func (w *worker) updateWatches(q *queued, steer Steer, now time.Time) {
	if (steer != AsBefore || w.packet.Watched) && q.parsed && w.table.watches.record(&q.segment, steer, now) {
		w.watchesChanged = true
	}
}

// write sends the verdicts of a batch, and returns when the next may be read.
func (w *worker) write() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.standbyActive.Load() {
		w.awaitStandby()
	}
	w.flush()
	return w.failure
}

// flush sends the verdicts so far. The caller holds mu.
func (w *worker) flush() {
	if w.watchesChanged { // first, or the peer's reply could arrive before the watch is in the kernel
		w.table.commitWatches(time.Now())
	}
	if len(w.verdicts) > 0 && w.failure == nil {
		w.failure = w.socket.write(w.verdicts)
	}
	for _, reset := range w.untrackedResets { // last, as the verdicts may have given conntrack an entry
		address, _, _ := w.resets.addressOf(reset.Spec, false)
		w.sendReset(reset, address)
	}
	w.verdicts, w.watchesChanged, w.untrackedResets = w.verdicts[:0], false, w.untrackedResets[:0]
}

// unbind releases the queue. The kernel drops the packets that are in it.
func (w *worker) unbind() error { return w.socket.write(unbindMessage(w.stats().Queue)) }

// rebind has the worker serve another queue.
func (w *worker) rebind(number uint16) error {
	fd, err := bindQueue(w.cfg, number)
	if err != nil {
		return err
	}
	w.stats() // collects the old socket's drop count
	w.mu.Lock()
	defer w.mu.Unlock()
	w.number, w.overruns = number, 0
	return w.socket.replace(fd)
}

func (w *worker) stats() WorkerStats {
	w.mu.Lock()
	defer w.mu.Unlock()
	u, ok := w.socket.usage()
	if ok {
		w.counts.KernelDrops += uint64(u.overruns - w.overruns)
		w.overruns = u.overruns
	}
	s := w.counts
	s.Queue, s.Depth = w.number, uint64(u.waiting)+uint64(w.pending)
	return s
}
