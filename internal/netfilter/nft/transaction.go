package nft

import (
	"encoding/binary"
	"errors"
	"os"
	"slices"

	"github.com/google/nftables"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// Protected are the flags of a table that only its owner's socket can change, and
// that outlives that socket: NFT_TABLE_F_OWNER and NFT_TABLE_F_PERSIST.
const Protected = 2 | 4

// A Transaction collects changes, which the kernel makes all at once or not at all.
//
// google/nftables encodes them, and Commit sends them. Left to send them itself,
// the library would clear every table's flags, and ask for an answer to each
// message, which overruns the socket in a large transaction.
type Transaction struct {
	// Conn's methods that change something add to the transaction. Those that list
	// something do not work.
	*nftables.Conn
	// TableFlags are given to every table that is added.
	TableFlags uint32

	messages []netlink.Message
}

// NewTransaction returns an empty transaction.
func NewTransaction() *Transaction {
	t := new(Transaction)
	t.Conn = &nftables.Conn{TestDial: func(sent []netlink.Message) ([]netlink.Message, error) {
		if len(sent) > 0 {
			t.messages = append(t.messages, sent[1:len(sent)-1]...) // Commit begins and ends the batch
		}
		return nil, nil
	}}
	return t
}

// Append adds changes that the library cannot encode, after all earlier ones. Each
// needs its Type, Flags and Data.
func (t *Transaction) Append(messages ...netlink.Message) error {
	err := t.Flush()
	t.messages = append(t.messages, messages...)
	return err
}

// elementsPerMessage keeps a list of the longest elements within the 64 KiB that
// an attribute holds.
const elementsPerMessage = 256

// AddElements adds any number of elements to a named set.
func (t *Transaction) AddElements(set *nftables.Set, elements []nftables.SetElement) (err error) {
	for chunk := range slices.Chunk(elements, elementsPerMessage) {
		err = errors.Join(err, t.SetAddElements(set, chunk))
	}
	return err
}

// Messages returns the changes of a transaction that has been committed.
func (t *Transaction) Messages() []netlink.Message { return t.messages }

// Commit makes the changes through a NETLINK_NETFILTER socket that nothing else is
// using. The kernel's refusal is the unix.Errno of the first change that failed.
func (t *Transaction) Commit(conn *netlink.Conn) error {
	if err := t.Flush(); err != nil || len(t.messages) == 0 {
		return err
	}
	for _, m := range t.messages {
		if kind, _ := Decode(m); kind == unix.NFT_MSG_NEWTABLE {
			binary.BigEndian.PutUint32(m.Data[len(m.Data)-4:], t.TableFlags) // its last attribute
		}
	}
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	if closed := raw.Control(func(fd uintptr) { err = send(int(fd), t.messages) }); closed != nil {
		return closed
	}
	return err
}

// send writes changes as one batch. The kernel has dealt with all of it when the write returns.
func send(fd int, changes []netlink.Message) error {
	bracket := func(kind netlink.HeaderType) []netlink.Message {
		return []netlink.Message{{Header: netlink.Header{Type: kind}, Data: []byte{unix.AF_UNSPEC, unix.NFNETLINK_V0, 0, unix.NFNL_SUBSYS_NFTABLES}}}
	}
	var batch []byte
	for _, m := range slices.Concat(bracket(unix.NFNL_MSG_BATCH_BEGIN), changes, bracket(unix.NFNL_MSG_BATCH_END)) {
		m.Header.PID, m.Header.Length = 0, uint32(unix.NLMSG_HDRLEN+len(m.Data)+3)&^3
		m.Header.Flags = m.Header.Flags&^(netlink.Acknowledge|netlink.Echo) | netlink.Request // failures are reported unasked
		encoded, err := m.MarshalBinary()
		if err != nil {
			return err
		}
		batch = append(batch, encoded...)
	}
	_ = firstFailure(fd) // of an earlier request
	const defaultBuffer = 128 << 10
	if len(batch) > defaultBuffer && unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, len(batch)) != nil {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUF, len(batch)) // if it is too little, the write says so
	}
	if _, err := unix.Write(fd, batch); err != nil {
		return os.NewSyscallError("write", err)
	}
	return firstFailure(fd)
}

// firstFailure empties the socket, and returns the first error that was in it.
func firstFailure(fd int) (failure error) {
	var head [unix.NLMSG_HDRLEN + 4]byte
	for {
		n, _, err := unix.Recvfrom(fd, head[:], unix.MSG_DONTWAIT)
		if err != nil && !errors.Is(err, unix.ENOBUFS) {
			return failure
		}
		code := -int32(binary.NativeEndian.Uint32(head[unix.NLMSG_HDRLEN:]))
		if failure == nil && n == len(head) && binary.NativeEndian.Uint16(head[4:]) == unix.NLMSG_ERROR && code != 0 {
			failure = unix.Errno(code)
		}
	}
}
