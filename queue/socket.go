package queue

import (
	"errors"
	"math"
	"os"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// batchSize is the most packets that one read takes.
	batchSize = 32
	// slotSize holds the longest packet and the attributes around it.
	slotSize = 68 << 10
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
type queueSocket struct {
	file *os.File
	raw  syscall.RawConn
	port uint32
}

func openSocket(length uint32) (*queueSocket, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_NETFILTER)
	if err != nil {
		return nil, os.NewSyscallError("socket", err)
	}
	s := &queueSocket{file: os.NewFile(uintptr(fd), "nfqueue")}
	s.raw, err = s.file.SyscallConn()
	err = errors.Join(err,
		unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK}),
		// Otherwise one overrun has the kernel refuse all packets until the buffer is empty.
		unix.SetsockoptInt(fd, unix.SOL_NETLINK, unix.NETLINK_NO_ENOBUFS, 1),
		unix.SetsockoptInt(fd, unix.SOL_NETLINK, unix.NETLINK_CAP_ACK, 1),
		setBuffer(fd, unix.SO_RCVBUFFORCE, unix.SO_RCVBUF, int64(length)*packetCost),
		setBuffer(fd, unix.SO_SNDBUFFORCE, unix.SO_SNDBUF, 4*maxWrite))
	address, nameErr := unix.Getsockname(fd)
	if err = errors.Join(err, nameErr); err != nil {
		s.file.Close()
		return nil, err
	}
	s.port = address.(*unix.SockaddrNetlink).Pid
	return s, nil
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
	_ = s.raw.Control(func(fd uintptr) {
		_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, fd, unix.SOL_SOCKET, unix.SO_MEMINFO,
			uintptr(unsafe.Pointer(&info)), uintptr(unsafe.Pointer(&size)), 0)
		ok = errno == 0
	})
	return usage{
		waiting:  (info[unix.SK_MEMINFO_RMEM_ALLOC] + packetCost - 1) / packetCost,
		room:     info[unix.SK_MEMINFO_RCVBUF] / packetCost,
		overruns: info[unix.SK_MEMINFO_DROPS],
	}, ok
}

// write sends messages. The kernel has acted on them when it returns.
func (s *queueSocket) write(messages []byte) error {
	const patience = 100
	for try := 0; ; try++ {
		_, err := s.file.Write(messages)
		if try == patience || !errors.Is(err, unix.ENOBUFS) && !errors.Is(err, unix.ENOMEM) {
			return err
		}
		time.Sleep(time.Millisecond) // the kernel is short of memory
	}
}

// mmsghdr is the kernel's struct of that name.
type mmsghdr struct {
	header unix.Msghdr
	length uint32
}

// A reader takes many messages from a socket in one system call.
type reader struct {
	socket  *queueSocket
	size    int
	slots   []byte
	vectors [batchSize]unix.Iovec
	headers [batchSize]mmsghdr

	// The arguments and results of receive, which is made once for all calls.
	receive func(fd uintptr) bool
	wait    bool
	count   int
	errno   unix.Errno
}

// newReader returns a reader that cuts each message to fit its share of slots.
func newReader(s *queueSocket, slots []byte) *reader {
	r := &reader{socket: s, slots: slots, size: len(slots) / batchSize}
	for i := range r.headers {
		r.vectors[i].Base = &slots[i*r.size]
		r.vectors[i].SetLen(r.size)
		r.headers[i].header.Iov = &r.vectors[i]
		r.headers[i].header.SetIovlen(1)
	}
	r.receive = func(fd uintptr) bool {
		for {
			n, _, errno := unix.RawSyscall6(unix.SYS_RECVMMSG, fd, uintptr(unsafe.Pointer(&r.headers)), batchSize, unix.MSG_DONTWAIT, 0, 0)
			switch errno {
			case 0:
				r.count = int(n)
			case unix.EINTR, unix.ENOBUFS:
				continue
			case unix.EAGAIN:
				return !r.wait
			default:
				r.errno = errno
			}
			return true
		}
	}
	return r
}

// read takes what is there, never waiting for more than the first message, and
// for that only if asked. It returns their number.
func (r *reader) read(wait bool) (int, error) {
	r.wait, r.count, r.errno = wait, 0, 0
	if err := r.socket.raw.Read(r.receive); err != nil {
		return 0, err
	} else if r.errno != 0 {
		return 0, os.NewSyscallError("recvmmsg", r.errno)
	}
	return r.count, nil
}

// message returns one of those last read. The kernel sends each on its own.
func (r *reader) message(i int) []byte {
	return r.slots[i*r.size:][:r.headers[i].length]
}
