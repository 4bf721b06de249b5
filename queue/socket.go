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

// A queueSocket is the netlink socket of one queue.
//
// Its receive buffer is what bounds the queue. The kernel counts overruns of a
// buffer for the socket's owner to see, whether it then drops the packet or lets
// it pass. Overruns of a queue's length it shows only to root, and only the drops.
//
// It blocks, and so stays out of Go's poller, whose wake-ups would cost a packet
// more than judging it does.
type queueSocket struct {
	fd   int
	port uint32

	closed atomic.Bool
	inUse  sync.RWMutex // read-locked for each call on fd
}

func openSocket(length uint32) (*queueSocket, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.NETLINK_NETFILTER)
	if err != nil {
		return nil, os.NewSyscallError("socket", err)
	}
	err = errors.Join(
		unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK}),
		// Otherwise one overrun has the kernel refuse all packets until the buffer is empty.
		unix.SetsockoptInt(fd, unix.SOL_NETLINK, unix.NETLINK_NO_ENOBUFS, 1),
		unix.SetsockoptInt(fd, unix.SOL_NETLINK, unix.NETLINK_CAP_ACK, 1),
		unix.SetsockoptTimeval(fd, unix.SOL_SOCKET, unix.SO_RCVTIMEO, new(unix.NsecToTimeval(int64(eagerFor)))),
		setBuffer(fd, unix.SO_RCVBUFFORCE, unix.SO_RCVBUF, int64(length)*packetCost),
		setBuffer(fd, unix.SO_SNDBUFFORCE, unix.SO_SNDBUF, 4*maxWrite))
	address, nameErr := unix.Getsockname(fd)
	if err = errors.Join(err, nameErr); err != nil {
		unix.Close(fd)
		return nil, err
	}
	return &queueSocket{fd: fd, port: address.(*unix.SockaddrNetlink).Pid}, nil
}

// Close waits for the calls under way, and then unbinds the queue.
func (s *queueSocket) Close() error {
	if s.closed.Swap(true) {
		return nil
	}
	// The acknowledgement wakes the reader. If it finds no room, none is asleep.
	_, err := unix.Write(s.fd, finish(appendHeader(nil, unix.NLMSG_NOOP, unix.NLM_F_ACK), 0))
	s.inUse.Lock()
	defer s.inUse.Unlock()
	return errors.Join(err, unix.Close(s.fd))
}

// use makes a call on the descriptor, unless the socket is closed.
func (s *queueSocket) use(call func(fd uintptr) unix.Errno) unix.Errno {
	s.inUse.RLock()
	defer s.inUse.RUnlock()
	if s.closed.Load() {
		return unix.EBADF
	}
	return call(uintptr(s.fd))
}

// setBuffer settles for the system's limit where it may not pass it, as in a user
// namespace. The kernel doubles the size that it is given.
func setBuffer(fd, force, ask int, size int64) error {
	half := int(min(size, math.MaxInt32) / 2)
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, force, half) == nil {
		return nil
	}
	return unix.SetsockoptInt(fd, unix.SOL_SOCKET, ask, half)
}

// usage is the state of the receive buffer. The sizes are in packets.
type usage struct {
	waiting, room uint32
	overruns      uint32
}

func (s *queueSocket) usage() (u usage, ok bool) {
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
func (s *queueSocket) write(messages []byte) error {
	const patience = 100
	for try := 0; ; try++ {
		errno := s.use(func(fd uintptr) unix.Errno {
			_, _, errno := unix.RawSyscall(unix.SYS_WRITE, fd, uintptr(unsafe.Pointer(&messages[0])), uintptr(len(messages)))
			return errno
		})
		if errno == 0 {
			return nil
		} else if try == patience || errno != unix.ENOBUFS && errno != unix.ENOMEM {
			return os.NewSyscallError("write", errno)
		}
		time.Sleep(time.Millisecond) // the kernel is short of memory
	}
}
