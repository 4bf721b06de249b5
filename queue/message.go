package queue

import (
	"encoding/binary"
	"iter"

	"golang.org/x/sys/unix"

	"aggfw/internal/wire/segment"
)

// The messages of the packet path, which are read and written in place. The numbers
// are from linux/netfilter/nfnetlink_queue.h.
const (
	msgPacket       = unix.NFNL_SUBSYS_QUEUE << 8
	msgVerdict      = unix.NFNL_SUBSYS_QUEUE<<8 | 1
	msgConfig       = unix.NFNL_SUBSYS_QUEUE<<8 | 2
	msgVerdictBatch = unix.NFNL_SUBSYS_QUEUE<<8 | 3

	attrPacket  = 1
	attrVerdict = 2
	attrMark    = 3
	attrIn      = 5
	attrOut     = 6
	attrInPort  = 7
	attrOutPort = 8
	attrSender  = 9
	attrPayload = 10
	attrLength  = 13
	attrUID     = 16

	attrCommand   = 1
	attrMaxLength = 3
	commandUnbind = 2

	nfgenmsgLen = 4
	// firstValue is where the value of a message's first attribute starts.
	firstValue = unix.NLMSG_HDRLEN + nfgenmsgLen + unix.NLA_HDRLEN
	// maxPayload is the most that an attribute holds, and so the longest packet
	// that goes either way whole.
	maxPayload = 0xffff - unix.NLA_HDRLEN
)

// A queued packet is a msgPacket, decoded. An interface is an index, or 0 for none.
type queued struct {
	queue uint16
	id    uint32
	hook  uint8
	// length is 0 unless the kernel truncated data, and then is the packet's full length.
	data   []byte
	length int
	// segment is data as it arrived, whatever a Verdict puts in its place. It may be
	// used only if parsed is set.
	segment segment.Segment
	parsed  bool

	in, out, inPort, outPort uint32
	// senderMAC is the frame's source address, if its link has addresses.
	senderMAC []byte
	// mark and uid serve only to ask the kernel for the packet's route.
	mark, uid uint32
}

func (q *queued) decode(m []byte) {
	*q = queued{queue: messageQueue(m)}
	for kind, value := range attributes(m[unix.NLMSG_HDRLEN+nfgenmsgLen:]) {
		switch kind {
		case attrPacket: // struct nfqnl_msg_packet_hdr
			q.id, q.hook = binary.BigEndian.Uint32(value), value[6]
		case attrPayload:
			q.data = value
		case attrLength:
			q.length = int(binary.BigEndian.Uint32(value))
		case attrIn:
			q.in = binary.BigEndian.Uint32(value)
		case attrOut:
			q.out = binary.BigEndian.Uint32(value)
		case attrInPort:
			q.inPort = binary.BigEndian.Uint32(value)
		case attrOutPort:
			q.outPort = binary.BigEndian.Uint32(value)
		case attrSender: // struct nfqnl_msg_packet_hw
			q.senderMAC = value[4:][:min(binary.BigEndian.Uint16(value), 8)]
		case attrMark:
			q.mark = binary.BigEndian.Uint32(value)
		case attrUID:
			q.uid = binary.BigEndian.Uint32(value)
		}
	}
}

// parse fills in segment. It is called once, when data is complete.
func (q *queued) parse() { q.parsed = q.segment.Parse(q.data) == nil }

// attributes yields the kind and the value of each attribute in a list.
func attributes(list []byte) iter.Seq2[uint16, []byte] {
	return func(yield func(uint16, []byte) bool) {
		for len(list) >= unix.NLA_HDRLEN {
			length, kind := int(binary.NativeEndian.Uint16(list)), binary.NativeEndian.Uint16(list[2:])
			if length < unix.NLA_HDRLEN || length > len(list) || !yield(kind&^unix.NLA_F_NESTED, list[unix.NLA_HDRLEN:length]) {
				return
			}
			list = list[min(length+padding(length), len(list)):] // the last may have no padding
		}
	}
}

// An kernelVerdict is a verdict in the kernel's terms.
type kernelVerdict struct {
	code    uint32 // nfqueue.NfAccept, NfDrop or NfRepeat
	payload []byte
}

// appendHeader starts a request, whose length finish fills in.
func appendHeader(b []byte, kind, flags uint16) []byte {
	b = binary.NativeEndian.AppendUint32(b, 0)
	b = binary.NativeEndian.AppendUint16(b, kind)
	b = binary.NativeEndian.AppendUint16(b, unix.NLM_F_REQUEST|flags)
	return binary.NativeEndian.AppendUint64(b, 0) // sequence and port
}

func finish(b []byte, start int) []byte {
	binary.NativeEndian.PutUint32(b[start:], uint32(len(b)-start))
	return b
}

func appendNfgenmsg(b []byte, number uint16) []byte {
	return binary.BigEndian.AppendUint16(append(b, unix.AF_UNSPEC, unix.NFNETLINK_V0), number)
}

func appendAttribute(b []byte, kind uint16, value []byte) []byte {
	var zeros [unix.NLA_ALIGNTO]byte
	b = binary.NativeEndian.AppendUint16(b, uint16(unix.NLA_HDRLEN+len(value)))
	b = binary.NativeEndian.AppendUint16(b, kind)
	return append(append(b, value...), zeros[:padding(len(value))]...)
}

func padding(length int) int { return -length & (unix.NLA_ALIGNTO - 1) }

// appendVerdict appends the verdict for packet id, or with msgVerdictBatch for all packets
// up to id.
func appendVerdict(b []byte, kind, queue uint16, id uint32, a kernelVerdict) []byte {
	var value [8]byte
	start := len(b)
	b = appendNfgenmsg(appendHeader(b, kind, 0), queue)
	binary.BigEndian.PutUint32(value[:], a.code)
	binary.BigEndian.PutUint32(value[4:], id)
	b = appendAttribute(b, attrVerdict, value[:])
	if a.payload != nil {
		b = appendAttribute(b, attrPayload, a.payload)
	}
	return finish(b, start)
}

// appendLength sets the most packets that a queue holds. A queue of length zero is
// always full, so new packets meet the failure mode.
func appendLength(b []byte, queue, flags uint16, length uint32) []byte {
	start := len(b)
	b = appendNfgenmsg(appendHeader(b, msgConfig, flags), queue)
	return finish(appendAttribute(b, attrMaxLength, binary.BigEndian.AppendUint32(nil, length)), start)
}

// stopQueueingMessage sets a queue's length to zero. Its acknowledgement wakes the reader.
func stopQueueingMessage(queue uint16) []byte { return appendLength(nil, queue, unix.NLM_F_ACK, 0) }

func unbindMessage(queue uint16) []byte {
	b := appendNfgenmsg(appendHeader(nil, msgConfig, 0), queue)
	return finish(appendAttribute(b, attrCommand, []byte{commandUnbind, 0, 0, 0}), 0)
}

func messageKind(m []byte) uint16 { return binary.NativeEndian.Uint16(m[4:]) }

func messageQueue(m []byte) uint16 { return binary.BigEndian.Uint16(m[unix.NLMSG_HDRLEN+2:]) }

// packetID reads a msgPacket, which the kernel starts with that attribute.
func packetID(m []byte) uint32 { return binary.BigEndian.Uint32(m[firstValue:]) }

// messageErrno reads an NLMSG_ERROR.
func messageErrno(m []byte) unix.Errno {
	return unix.Errno(-int32(binary.NativeEndian.Uint32(m[unix.NLMSG_HDRLEN:])))
}

// attribute returns the value of one kind in a list, or nil.
func attribute(list []byte, wanted uint16) []byte {
	for kind, value := range attributes(list) {
		if kind == wanted {
			return value
		}
	}
	return nil
}
