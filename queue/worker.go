package queue

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"runtime"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"github.com/florianl/go-nfqueue/v2"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
	"golang.org/x/time/rate"
)

// A worker serves one queue. One goroutine, go-nfqueue's, reads a batch, has each
// packet judged, and writes the verdicts.
type worker struct {
	cfg      Config
	number   uint16
	mark     markField
	fallback answer // for a packet that is not judged
	handler  Handler
	socket   *queueSocket
	resets   *resetter

	// These belong to the goroutine that judges.
	links    linkCache
	packet   Packet
	panicLog rate.Sometimes

	start  func()        // lets that goroutine read
	gate   chan struct{} // closed by start
	shut   atomic.Bool   // no more packets will come
	ended  chan error    // from it, or from a rescue in its place
	cancel func()        // releases go-nfqueue

	// mu is never held while the Handler runs. No other worker takes it.
	mu       sync.Mutex
	batch    uint64 // counts reads
	owed     int    // packets that were read and have no verdict
	last     uint32 // the ID of the latest that was read
	verdicts []byte // not yet written
	failure  error  // of a write
	counts   WorkerStats
	overruns uint32 // the kernel's count, when last read
	supervision
}

func openWorker(cfg Config, number uint16, handler Handler, l *links, resets *resetter) (*worker, error) {
	w := &worker{
		cfg: cfg, number: number, mark: markField(cfg.MarkBit), handler: handler, resets: resets,
		fallback: answer{code: nfqueue.NfAccept},
		links:    linkCache{links: l, known: map[uint32]Link{}},
		panicLog: rate.Sometimes{Interval: time.Second},
		gate:     make(chan struct{}),
		ended:    make(chan error, 2),
	}
	w.start = sync.OnceFunc(func() { close(w.gate) })
	if cfg.FailClosed {
		w.fallback.code = nfqueue.NfDrop
	}
	switch err := w.bind(); {
	case errors.Is(err, unix.EPERM), errors.Is(err, unix.EBUSY):
		return nil, fmt.Errorf("cannot bind queue %d: another program holds it; choose another with queue.first", number)
	case errors.Is(err, unix.EINVAL), errors.Is(err, unix.EOPNOTSUPP):
		return nil, fmt.Errorf("cannot bind queue %d: the kernel has no NFQUEUE; load the module nfnetlink_queue (CONFIG_NETFILTER_NETLINK_QUEUE)", number)
	case err != nil:
		return nil, fmt.Errorf("cannot bind queue %d: %w", number, err)
	}
	if u, _ := w.socket.usage(); u.room < cfg.Length && number == cfg.First {
		cfg.Logger.Info("net.core.rmem_max makes the queues shorter than queue.length", "length", u.room)
	}
	return w, nil
}

func (w *worker) bind() error {
	// With no GSO flag the kernel segments a packet and finishes its checksums.
	config := nfqueue.Config{NfQueue: w.number, Copymode: nfqueue.NfQnlCopyPacket, MaxPacketLen: maxPayload, MaxQueueLen: math.MaxInt32}
	if !w.cfg.FailClosed {
		config.Flags = nfqueue.NfQaCfgFlagFailOpen
	}
	nf, err := nfqueue.Open(&config)
	if err != nil {
		return err
	}
	nf.Con.Close()
	if w.socket, err = openSocket(w.cfg.Length); err != nil {
		return err
	}
	// Outside the heap, only the pages that packets touch cost memory.
	slots, err := unix.Mmap(-1, 0, batchSize*slotSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		return errors.Join(err, w.socket.Close())
	}
	_ = unix.Madvise(slots, unix.MADV_NOHUGEPAGE) // a kernel that refuses has none
	eager := runtime.GOMAXPROCS(0) > w.cfg.Workers
	nf.Con = netlink.NewConn(&batcher{w: w, reader: newReader(w.socket, slots, eager)}, w.socket.port)

	ctx, cancel := context.WithCancel(context.Background())
	w.cancel = func() {
		cancel()
		go func() { // Close waits for the Handler, which may never return
			nf.Close()
			_ = unix.Munmap(slots)
		}()
	}
	err = nf.RegisterWithErrorFunc(ctx, w.handle, func(err error) int {
		w.ended <- err
		return 1
	})
	if err != nil {
		w.Close()
	}
	return err
}

// Close unbinds the queue. The kernel drops the packets that are still in it.
func (w *worker) Close() error {
	w.stats() // the last reading of the socket
	err := w.socket.Close()
	w.start()
	w.cancel()
	return err
}

// run serves the queue until ctx ends, and then until it is empty.
func (w *worker) run(ctx context.Context) (err error) {
	w.start()
	select {
	case err = <-w.ended:
	case <-ctx.Done():
		// A queue of length zero is always full, so new packets meet the failure
		// mode, and none is in it to be dropped when the socket closes. The second
		// message wakes a reader that looked at shut too early.
		err = w.socket.write(shutMessage(w.number))
		w.shut.Store(true)
		if err = errors.Join(err, w.socket.write(shutMessage(w.number))); err == nil {
			err = <-w.ended
		}
	}
	if errors.Is(err, errDrained) {
		return nil
	}
	return fmt.Errorf("queue %d: %w", w.number, err)
}

// admit takes note of a message, and reports whether it is a packet. The caller
// holds mu.
func (w *worker) admit(m []byte) bool {
	switch kind := messageKind(m); {
	case kind == msgPacket:
		w.last = packetID(m)
		w.owed++
		w.counts.Packets++
		return true
	case kind == unix.NLMSG_ERROR && messageErrno(m) == unix.ENOENT:
		w.counts.LateVerdicts++
	}
	return false
}

// handle is go-nfqueue's callback.
func (w *worker) handle(a nfqueue.Attribute) int {
	if w.abandoned.Load() || a.PacketID == nil || a.Payload == nil {
		return 0
	}
	verdict, judged := w.judge(&a)

	w.mu.Lock()
	defer w.mu.Unlock()
	if w.abandoned.Load() { // it was answered meanwhile
		return 0
	}
	reply := w.fallback
	if judged {
		reply = w.carryOut(&a, verdict)
	} else {
		w.counts.Unjudged++
	}
	w.owed--
	if w.verdicts = appendVerdict(w.verdicts, msgVerdict, w.number, *a.PacketID, reply); len(w.verdicts) > maxWrite {
		w.flush()
	}
	return 0
}

func (w *worker) judge(a *nfqueue.Attribute) (_ Verdict, judged bool) {
	defer func() {
		if cause := recover(); cause != nil {
			w.mu.Lock()
			w.counts.Panics++
			w.mu.Unlock()
			w.panicLog.Do(func() {
				w.cfg.Logger.Error("panic while judging a packet", "queue", w.number, "panic", fmt.Sprint(cause), "stack", string(debug.Stack()))
			})
		}
	}()
	p := &w.packet
	*p = Packet{
		Data: *a.Payload, Time: time.Now(), In: w.links.get(a.InDev), Out: w.links.get(a.OutDev),
		Followed: w.mark.get(orZero(a.Mark)) == signalFollowed,
	}
	// The longest packets, such as full segments on loopback, come without their
	// last few bytes. Those matter only where the data is read.
	if missing := int(orZero(a.CapLen)) - len(p.Data); missing > 0 {
		if p.Followed {
			return Verdict{}, false
		}
		p.Data = append(p.Data, make([]byte, missing)...)
	}
	return w.handler.Handle(p), true
}

// carryOut sends a verdict's reset, and returns what to tell the kernel. The
// caller holds mu.
func (w *worker) carryOut(a *nfqueue.Attribute, v Verdict) answer {
	signalling := func(s signal, payload []byte) answer {
		return answer{code: nfqueue.NfAccept, setMark: s != signalNone, mark: w.mark.set(orZero(a.Mark), s), payload: payload}
	}
	switch {
	case v.Action == Accept && v.Data != nil && max(len(v.Data), int(orZero(a.CapLen))) > maxPayload:
		// It cannot go back whole, and may not go on as it is.
		w.counts.Unjudged++
	case v.Action == Accept && int(v.Steer) < len(steerSignals):
		return signalling(steerSignals[v.Steer], v.Data)
	case v.Action == Reject && !w.resets.limit.Allow():
		w.counts.ResetsLimited++
	case v.Action == Reject:
		w.counts.Resets++
		if v.Reset != nil && !w.resets.send(v.Reset, orZero(cmp.Or(a.OutDev, a.InDev))) {
			w.counts.ResetErrors++
		}
		return signalling(signalReject, nil)
	}
	return answer{code: nfqueue.NfDrop}
}

// endBatch writes the verdicts, and returns when the next batch may be read.
func (w *worker) endBatch() error {
	<-w.gate
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.abandoned.Load() {
		w.awaitRescue()
	}
	w.settle()
	return w.failure
}

// settle writes the verdicts, and the fallback for each packet that has none. The
// caller holds mu.
func (w *worker) settle() {
	if w.owed > 0 {
		w.verdicts = appendVerdict(w.verdicts, msgVerdictBatch, w.number, w.last, w.fallback)
		w.counts.Unjudged += uint64(w.owed)
		w.owed = 0
	}
	w.flush()
}

func (w *worker) flush() {
	if len(w.verdicts) > 0 && w.failure == nil {
		w.failure = w.socket.write(w.verdicts)
	}
	w.verdicts = w.verdicts[:0]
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
	s.Queue, s.Depth = w.number, uint64(u.waiting)+uint64(w.owed)
	return s
}

func orZero(attribute *uint32) uint32 {
	if attribute == nil {
		return 0
	}
	return *attribute
}
