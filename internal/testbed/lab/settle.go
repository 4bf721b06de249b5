package lab

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"runtime"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// QueueStats are the kernel's counts, summed over a host's bound NFQUEUEs. They
// start again when a queue is bound anew.
type QueueStats struct {
	Queues  int
	Queued  int // packets ever handed to userspace
	Waiting int // of those, the ones with no verdict yet
	Dropped int // for a full queue or a full socket
}

// QueueStats reads the kernel's counts.
func (h *Host) QueueStats() (QueueStats, error) {
	var s QueueStats
	text, err := h.ProcNet("netfilter/nfnetlink_queue")
	if errors.Is(err, fs.ErrNotExist) {
		return s, nil // the module is loaded on first use
	}
	for line := range strings.Lines(text) {
		var number, port, waiting, mode, size, full, lost, id int64
		if _, err := fmt.Sscan(line, &number, &port, &waiting, &mode, &size, &full, &lost, &id); err != nil {
			return s, h.wrap(fmt.Errorf("nfnetlink_queue: %q: %w", line, err))
		}
		s.Queues++
		s.Queued += int(id)
		s.Waiting += int(waiting)
		s.Dropped += int(full + lost)
	}
	return s, err
}

// Settle returns once every packet sent so far has arrived or never will. They
// are pushed into the next queue, that queue is left to empty, and so on to the
// far end.
func (c *Chain) Settle(ctx context.Context) error {
	for range c.Gateways {
		if err := c.Push(ctx); err != nil {
			return err
		}
		for _, g := range c.Gateways {
			err := await("the queues of "+g.Name+" to empty", func() (bool, error) {
				s, err := g.QueueStats()
				return s.Waiting == 0, errors.Join(err, ctx.Err())
			})
			if err != nil {
				return err
			}
		}
		awaitVerdicts()
	}
	return c.Push(ctx)
}

// awaitVerdicts returns when the kernel has carried out the verdicts that it has begun. A
// packet stops counting as waiting before it is sent on. Both happen in one RCU read-side
// section, and this barrier waits for all of those.
func awaitVerdicts() {
	const global = 1 // MEMBARRIER_CMD_GLOBAL
	// A kernel that was booted with nohz_full refuses. Push's turn on each CPU then has to do.
	_, _, _ = unix.Syscall(unix.SYS_MEMBARRIER, global, 0, 0)
}

// Push returns once the packets sent so far have reached a queue or the far end.
// A write does not wait for that: a busy kernel leaves its packet in its CPU's backlog.
// So from each CPU a sentinel datagram follows them, there and back. It is UDP, which no
// gateway judges, so it changes no state and no count.
func (c *Chain) Push(ctx context.Context) error {
	var socks [2]*net.UDPConn
	for i, h := range []*Host{c.Client, c.Server} {
		err := h.Do(func() (err error) {
			socks[i], err = net.ListenUDP("udp4", net.UDPAddrFromAddrPort(netip.AddrPortFrom(h.Addr(IPv4), 0)))
			return err
		})
		if err != nil {
			return err
		}
		defer socks[i].Close()
		defer context.AfterFunc(ctx, func() { socks[i].Close() })()
	}
	return onEachCPU(func() error { return sendSentinel(socks) })
}

func sendSentinel(socks [2]*net.UDPConn) error {
	to := socks[1].LocalAddr()
	for i := range socks {
		from, at := socks[i], socks[1-i]
		if _, err := from.WriteTo([]byte{0}, to); err != nil {
			return fmt.Errorf("sending the sentinel: %w", err)
		}
		err := at.SetReadDeadline(time.Now().Add(time.Minute))
		if err == nil {
			_, to, err = at.ReadFrom(make([]byte, 1))
		}
		if err != nil {
			return fmt.Errorf("waiting for the sentinel: %w", err)
		}
	}
	return nil
}

// onEachCPU calls f once on each CPU that the process may use.
func onEachCPU(f func() error) (err error) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var allowed unix.CPUSet
	if err := unix.SchedGetaffinity(0, &allowed); err != nil {
		return os.NewSyscallError("sched_getaffinity", err)
	}
	for cpu, left := 0, allowed.Count(); left > 0 && err == nil; cpu++ {
		if !allowed.IsSet(cpu) {
			continue
		}
		left--
		var only unix.CPUSet
		only.Set(cpu)
		if err = os.NewSyscallError("sched_setaffinity", unix.SchedSetaffinity(0, &only)); err == nil {
			err = f()
		}
	}
	return errors.Join(err, os.NewSyscallError("sched_setaffinity", unix.SchedSetaffinity(0, &allowed)))
}
