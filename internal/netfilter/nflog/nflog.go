// Package nflog reads the copies of packets that nftables' log statement makes.
package nflog

import (
	"bytes"
	"encoding/binary"
	"errors"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"aggfw/internal/netfilter/nft"
)

// The numbers of linux/netfilter/nfnetlink_log.h.
const (
	msgPacket = unix.NFNL_SUBSYS_ULOG << 8
	msgConfig = unix.NFNL_SUBSYS_ULOG<<8 | 1

	attrHeader  = 1
	attrMark    = 2
	attrIn      = 4
	attrOut     = 5
	attrInPort  = 6
	attrOutPort = 7
	attrPayload = 9
	attrPrefix  = 10
	attrUID     = 11

	configCommand    = 1
	configMode       = 2
	configBufferSize = 3
	configTimeout    = 4
	configThreshold  = 5
	commandBind      = 1
	copyPacket       = 2

	nfgenmsgLen = 4
)

// A Packet is one copy. An interface is an index, or 0 for none.
type Packet struct {
	Prefix, Data             []byte
	Hook                     uint8
	In, Out, InPort, OutPort uint32
	Mark, UID                uint32
}

// A Reader receives the copies of one group.
type Reader struct {
	conn   *netlink.Conn
	buffer []byte
}

// A batch ends at one of these. Waking the reader costs more than the few copies that a
// shorter wait would bring it.
const (
	batchSize         = 32 << 10
	batchPackets      = 256
	batchCentiseconds = 5
)

// Open binds a group, for the first length bytes of each packet. The kernel sends
// copies in batches, and holds none for more than 50 ms.
func Open(group uint16, length uint32) (*Reader, error) {
	const backlog = 8 << 20
	conn, err := netlink.Dial(unix.NETLINK_NETFILTER, nil)
	if err != nil {
		return nil, err
	}
	_ = conn.SetReadBuffer(backlog) // a smaller one only loses copies sooner
	request := nft.Attributes(binary.BigEndian.AppendUint16([]byte{unix.AF_UNSPEC, unix.NFNETLINK_V0}, group)).
		Bytes(configCommand, []byte{commandBind}).Bytes(configMode, append(binary.BigEndian.AppendUint32(nil, length), copyPacket, 0)).
		Number(configBufferSize, batchSize).Number(configThreshold, batchPackets).Number(configTimeout, batchCentiseconds)
	// The rules of an earlier run may be copying already, so the answer can come behind
	// some packets. Only a refusal matters, and that comes first.
	_, err = conn.Send(netlink.Message{Header: netlink.Header{Type: msgConfig, Flags: netlink.Request | netlink.Acknowledge}, Data: request})
	if err == nil {
		_, err = conn.Receive()
	}
	if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return &Reader{conn: conn, buffer: make([]byte, 4*batchSize)}, nil
}

// Close makes Read return.
func (r *Reader) Close() error { return r.conn.Close() }

// ErrLost says that the kernel had no room for some copies. Reading can go on.
var ErrLost = errors.New("copies were lost")

// Read waits for a batch, and calls visit with each of its packets, which is valid
// until visit returns.
func (r *Reader) Read(visit func(*Packet)) error {
	raw, err := r.conn.SyscallConn()
	if err != nil {
		return err
	}
	var n int
	if closed := raw.Read(func(fd uintptr) bool {
		n, err = unix.Read(int(fd), r.buffer)
		return !errors.Is(err, unix.EAGAIN)
	}); closed != nil {
		return closed
	}
	if errors.Is(err, unix.ENOBUFS) {
		return ErrLost
	} else if err != nil {
		return err
	}
	var p Packet
	for rest := r.buffer[:n]; len(rest) >= unix.NLMSG_HDRLEN+nfgenmsgLen; {
		length := int(binary.NativeEndian.Uint32(rest))
		if length < unix.NLMSG_HDRLEN+nfgenmsgLen || length > len(rest) {
			break
		}
		if binary.NativeEndian.Uint16(rest[4:]) == msgPacket {
			p.decode(rest[unix.NLMSG_HDRLEN+nfgenmsgLen : length])
			visit(&p)
		}
		rest = rest[min((length+3)&^3, len(rest)):]
	}
	return nil
}

func (p *Packet) decode(attributes nft.Attributes) {
	*p = Packet{}
	attributes.Each(func(kind uint16, value nft.Attributes) {
		var number uint32
		if len(value) == 4 {
			number = binary.BigEndian.Uint32(value)
		}
		switch kind {
		case attrHeader: // struct nfulnl_msg_packet_hdr
			p.Hook = uint8(number >> 8)
		case attrPayload:
			p.Data = value
		case attrPrefix:
			p.Prefix = bytes.TrimRight(value, "\x00")
		case attrIn:
			p.In = number
		case attrOut:
			p.Out = number
		case attrInPort:
			p.InPort = number
		case attrOutPort:
			p.OutPort = number
		case attrMark:
			p.Mark = number
		case attrUID:
			p.UID = number
		}
	})
}
