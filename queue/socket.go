package queue

import (
	"errors"
	"math"
	"os"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// packetCost is about what a handshake segment takes of a socket's buffer.
	packetCost = 1280
	// maxWrite is far more than the verdicts of a batch, unless they carry long
	// packets. Twice as much still fits a send buffer of the default size.
	maxWrite = 64 << 10
)

// A netlinkSocket is a netlink socket for the packet path. It is in blocking mode, and so
// stays out of Go's poller, whose wake-ups would cost more than judging a packet.
//
// A queue is bounded by its socket's receive buffer, not by its NFQUEUE length. The
// socket's owner can read the count of buffer overruns, whether the kernel then dropped
// the packet or let it pass. Overruns of the length are shown only to root, and only if
// they were drops.
type netlinkSocket struct {
	fd int

	closed atomic.Bool
	inUse  sync.RWMutex // read-locked for each call on fd
}

func openNetlink(family int) (*netlinkSocket, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC, family)
	if err != nil {
		return nil, os.NewSyscallError("socket", err)
	}
	return &netlinkSocket{fd: fd}, nil
}

// configureSocket readies the socket of a queue.
func configureSocket(fd int, length uint32) error {
	return errors.Join(
		unix.SetNonblock(fd, false),
		// Otherwise one overrun has the kernel refuse all packets until the buffer is empty.
		unix.SetsockoptInt(fd, unix.SOL_NETLINK, unix.NETLINK_NO_ENOBUFS, 1),
		unix.SetsockoptInt(fd, unix.SOL_NETLINK, unix.NETLINK_CAP_ACK, 1),
		unix.SetsockoptTimeval(fd, unix.SOL_SOCKET, unix.SO_RCVTIMEO, new(unix.NsecToTimeval(int64(holdProcessorFor)))),
		setBuffer(fd, unix.SO_RCVBUFFORCE, unix.SO_RCVBUF, int64(length)*packetCost),
		setBuffer(fd, unix.SO_SNDBUFFORCE, unix.SO_SNDBUF, 4*maxWrite))
}

// wake interrupts a blocked read by requesting an acknowledgement. If the buffer has no
// room for that, no read is blocked.
func wake(fd int) error {
	_, err := unix.Write(fd, finish(appendHeader(nil, unix.NLMSG_NOOP, unix.NLM_F_ACK), 0))
	return err
}

// replace makes s refer to the socket fd, under its own descriptor number, and closes fd.
func (s *netlinkSocket) replace(fd int) (err error) {
	defer unix.Close(fd)
	if errno := s.use(func(uintptr) unix.Errno {
		var old int
		if old, err = unix.FcntlInt(uintptr(s.fd), unix.F_DUPFD_CLOEXEC, 0); err == nil {
			err = errors.Join(unix.Dup3(fd, s.fd, unix.O_CLOEXEC), wake(old), unix.Close(old))
		}
		return 0
	}); errno != 0 {
		return errno
	}
	return err
}

// exchange sends a request, and returns the single reply in buffer, or nil. request and
// buffer may overlap.
func (s *netlinkSocket) exchange(request, buffer []byte) []byte {
	var n uintptr
	if s.write(request) != nil || s.use(func(fd uintptr) (errno unix.Errno) {
		n, _, errno = unix.RawSyscall6(unix.SYS_RECVFROM, fd, uintptr(unsafe.Pointer(&buffer[0])), uintptr(len(buffer)), unix.MSG_DONTWAIT, 0, 0)
		return errno
	}) != 0 {
		return nil
	}
	return buffer[:n]
}

// Close waits for the calls under way, and then unbinds the queue, if it has one.
func (s *netlinkSocket) Close() error {
	if s.closed.Swap(true) {
		return nil
	}
	err := wake(s.fd)
	s.inUse.Lock()
	defer s.inUse.Unlock()
	return errors.Join(err, unix.Close(s.fd))
}

// use makes a call on the descriptor, unless the socket is closed.
func (s *netlinkSocket) use(call func(fd uintptr) unix.Errno) unix.Errno {
	s.inUse.RLock()
	defer s.inUse.RUnlock()
	if s.closed.Load() {
		return unix.EBADF
	}
	return call(uintptr(s.fd))
}

// setBuffer sets a buffer's size, or the system's limit if the process may not exceed
// that, as in a user namespace. The kernel doubles the size that it is given.
func setBuffer(fd, force, unforced int, size int64) error {
	half := int(min(size, math.MaxInt32) / 2)
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, force, half) == nil {
		return nil
	}
	return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unforced, half)
}

// usage is the state of the receive buffer. The sizes are in packets.
type usage struct {
	waiting, room uint32
	overruns      uint32
}

func (s *netlinkSocket) usage() (u usage, ok bool) {
	var info [unix.SK_MEMINFO_VARS]uint32
	size := uint32(unsafe.Sizeof(info))
	errno := s.use(func(fd uintptr) unix.Errno {
		_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, fd, unix.SOL_SOCKET, unix.SO_MEMINFO,
			uintptr(unsafe.Pointer(&info)), uintptr(unsafe.Pointer(&size)), 0)
		return errno
	})
	return usage{
		waiting:  (info[unix.SK_MEMINFO_RMEM_ALLOC] + packetCost - 1) / packetCost,
		room:     info[unix.SK_MEMINFO_RCVBUF] / packetCost,
		overruns: info[unix.SK_MEMINFO_DROPS],
	}, errno == 0
}

// write sends messages. The kernel has acted on them when it returns.
func (s *netlinkSocket) write(messages []byte) error {
	const maxRetries = 100
	for try := 0; ; try++ {
		errno := s.use(func(fd uintptr) unix.Errno {
			_, _, errno := unix.RawSyscall(unix.SYS_WRITE, fd, uintptr(unsafe.Pointer(&messages[0])), uintptr(len(messages)))
			return errno
		})
		if errno == 0 {
			return nil
		} else if try == maxRetries || errno != unix.ENOBUFS && errno != unix.ENOMEM {
			return os.NewSyscallError("write", errno)
		}
		time.Sleep(time.Millisecond) // the kernel is short of memory
	}
}
