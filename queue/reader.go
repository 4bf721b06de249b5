package queue

import (
	"os"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// batchSize is the most packets that one read takes.
	batchSize = 32
	// slotSize holds the longest packet and the attributes around it.
	slotSize = 68 << 10
	// holdProcessorFor is how long a reader with holdsProcessor waits that way for a
	// packet.
	holdProcessorFor = 5 * time.Millisecond
)

// mmsghdr is the kernel's struct of that name.
type mmsghdr struct {
	header unix.Msghdr
	length uint32
}

// A reader takes many messages from a socket in one system call.
type reader struct {
	socket *netlinkSocket
	// With holdsProcessor, the reader sleeps in the kernel without telling Go's scheduler,
	// so a packet wakes only one thread. Meanwhile no other goroutine can use that one of
	// the GOMAXPROCS processors. The garbage collector's signal interrupts the sleep.
	holdsProcessor bool
	size           int
	slots          []byte
	vectors        [batchSize]unix.Iovec
	headers        [batchSize]mmsghdr
}

// newReader returns a reader that divides slots into batchSize equal buffers. A longer
// message is truncated.
func newReader(s *netlinkSocket, slots []byte, holdsProcessor bool) *reader {
	r := &reader{socket: s, holdsProcessor: holdsProcessor, slots: slots, size: len(slots) / batchSize}
	for i := range r.headers {
		r.vectors[i].Base = &slots[i*r.size]
		r.vectors[i].SetLen(r.size)
		r.headers[i].header.Iov = &r.vectors[i]
		r.headers[i].header.SetIovlen(1)
	}
	return r
}

// read reads the messages that are waiting, and returns their number. With wait, it blocks
// until there is at least one.
func (r *reader) read(wait bool) (int, error) {
	flags := uintptr(unix.MSG_DONTWAIT)
	if wait && r.holdsProcessor {
		flags = unix.MSG_WAITFORONE
	}
	for {
		var n uintptr
		errno := r.socket.use(func(fd uintptr) (errno unix.Errno) {
			n, _, errno = unix.RawSyscall6(unix.SYS_RECVMMSG, fd, uintptr(unsafe.Pointer(&r.headers)), batchSize, flags, 0, 0)
			if errno == unix.EAGAIN && wait {
				// Time out in case the kernel had no memory for the message by which Close wakes us.
				const milliseconds = 1000
				_, _ = unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, milliseconds)
			}
			return errno
		})
		switch {
		case errno == 0:
			return int(n), nil
		case errno == unix.EAGAIN && !wait:
			return 0, nil
		case errno != unix.EAGAIN && errno != unix.EINTR && errno != unix.ENOBUFS:
			return 0, os.NewSyscallError("recvmmsg", errno)
		}
	}
}

// message returns the ith message of the last read. The kernel puts one in each datagram.
func (r *reader) message(i int) []byte {
	return r.slots[i*r.size:][:r.headers[i].length]
}
