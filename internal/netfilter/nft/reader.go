package nft

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// headerLen is that of struct nfgenmsg, which comes before a message's attributes.
const headerLen = 4

// A Reader asks nftables what it holds. That takes no transaction, and no right to
// change a table. The kernel has answered by the time that a write returns, so
// no request waits.
type Reader struct {
	closed atomic.Bool
	// mu keeps Close from giving away the descriptor of a request.
	mu     sync.Mutex
	fd     int
	buffer []byte
}

// OpenReader opens a socket in the caller's network namespace.
func OpenReader() (*Reader, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_NETFILTER)
	if err != nil {
		return nil, fmt.Errorf("cannot talk to netfilter (the kernel needs CONFIG_NETFILTER_NETLINK): %w", err)
	}
	return &Reader{fd: fd, buffer: make([]byte, 32<<10)}, nil
}

// Close also cuts short a listing that is under way. It may be called again.
func (r *Reader) Close() error {
	if r.closed.Swap(true) {
		return nil
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	fd := r.fd
	r.fd = -1
	return unix.Close(fd)
}

// Ask sends requests, and calls visit with each object in the answers and the index of
// its request. One that is refused has none, and the first refusal is returned as a unix.Errno.
func (r *Reader) Ask(visit func(request int, object Attributes), requests ...netlink.Message) (refusal error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	batch := r.buffer[:0]
	for i, m := range requests {
		batch = binary.NativeEndian.AppendUint32(batch, uint32(unix.NLMSG_HDRLEN+len(m.Data)))
		batch = binary.NativeEndian.AppendUint16(binary.NativeEndian.AppendUint16(batch, uint16(m.Header.Type)), uint16(m.Header.Flags))
		batch = append(binary.NativeEndian.AppendUint32(binary.NativeEndian.AppendUint32(batch, uint32(i)), 0), m.Data...)
	}
	if _, err := unix.Write(r.fd, batch); err != nil {
		return os.NewSyscallError("write", err)
	}
	for ended := 0; ended < len(requests); {
		n, err := unix.Read(r.fd, r.buffer)
		switch {
		case r.closed.Load():
			return os.ErrClosed
		case errors.Is(err, unix.EINTR):
			continue
		case err != nil:
			_ = firstFailure(r.fd) // or what is left would answer the next request
			return os.NewSyscallError("read", err)
		}
		for rest := r.buffer[:n]; len(rest) >= unix.NLMSG_HDRLEN+headerLen; {
			length, kind := int(binary.NativeEndian.Uint32(rest)), binary.NativeEndian.Uint16(rest[4:])
			request := int(binary.NativeEndian.Uint32(rest[8:]))
			if length < unix.NLMSG_HDRLEN+headerLen || length > len(rest) || request >= len(requests) {
				break
			}
			isObject := kind >= unix.NLMSG_MIN_TYPE
			if isObject {
				visit(request, rest[unix.NLMSG_HDRLEN+headerLen:length])
			} else if code := -int32(binary.NativeEndian.Uint32(rest[unix.NLMSG_HDRLEN:])); code != 0 {
				refusal = cmp.Or[error](refusal, unix.Errno(code))
			}
			if !isObject || requests[request].Header.Flags&netlink.Dump == 0 {
				ended++
			}
			rest = rest[min((length+3)&^3, len(rest)):]
		}
	}
	return refusal
}

var generationRequest = netlink.Message{
	Header: netlink.Header{Type: unix.NFNL_SUBSYS_NFTABLES<<8 | unix.NFT_MSG_GETGEN, Flags: netlink.Request}, Data: make([]byte, headerLen),
}

// Generation returns a number that goes up by one with each transaction in the namespace
// that changes anything.
func (r *Reader) Generation() (number uint32, err error) {
	err = r.Ask(func(_ int, answer Attributes) { number = answer.Find(unix.NFTA_GEN_ID).AsNumber() }, generationRequest)
	return number, err
}

// AwaitTransaction returns when the transaction that is under way, if any, has ended. The
// kernel raises the generation before it has made all of a transaction's changes.
func (r *Reader) AwaitTransaction() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return send(r.fd, nil) // an empty one changes nothing, but waits for its turn
}

// ElementRequest asks for the element of a set that has a key.
func ElementRequest(table, set string, key []byte) netlink.Message {
	return Request(unix.NFT_MSG_GETSETELEM, 0, table, Attributes{}.Text(unix.NFTA_SET_ELEM_LIST_SET, set).
		Nested(unix.NFTA_SET_ELEM_LIST_ELEMENTS, Attributes{}.Nested(unix.NFTA_LIST_ELEM, elementKey(key))))
}
