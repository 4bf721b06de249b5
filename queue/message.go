package queue

import (
	"encoding/binary"

	"golang.org/x/sys/unix"
)

// The few messages that are written and read beneath go-nfqueue, which allocates
// for each one. The numbers are from linux/netfilter/nfnetlink_queue.h.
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
	attrPayload = 10
	attrLength  = 13

	attrCommand   = 1
	attrMaxLength = 3
	commandBind   = 1

	// firstValue is where the value of a message's first attribute starts.
	firstValue = unix.NLMSG_HDRLEN + nfgenmsgLen + unix.NLA_HDRLEN
	// maxPayload is the most that an attribute holds, and so the longest packet
	// that goes either way whole.
	maxPayload = 0xffff - unix.NLA_HDRLEN
)

// An answer is a verdict in the kernel's terms.
type answer struct {
	code    uint32 // nfqueue.NfAccept or NfDrop
	setMark bool
	mark    uint32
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

// appendVerdict answers one packet, or with msgVerdictBatch all up to that one.
func appendVerdict(b []byte, kind, queue uint16, id uint32, a answer) []byte {
	var value [8]byte
	start := len(b)
	b = appendNfgenmsg(appendHeader(b, kind, 0), queue)
	binary.BigEndian.PutUint32(value[:], a.code)
	binary.BigEndian.PutUint32(value[4:], id)
	b = appendAttribute(b, attrVerdict, value[:])
	if a.setMark {
		b = appendAttribute(b, attrMark, binary.BigEndian.AppendUint32(value[:0], a.mark))
	}
	if a.payload != nil {
		b = appendAttribute(b, attrPayload, a.payload)
	}
	return finish(b, start)
}

// shutMessage sets a queue's length to zero. Its acknowledgement wakes the reader.
func shutMessage(queue uint16) []byte {
	b := appendNfgenmsg(appendHeader(nil, msgConfig, unix.NLM_F_ACK), queue)
	return finish(appendAttribute(b, attrMaxLength, make([]byte, 4)), 0)
}

func messageKind(m []byte) uint16 { return binary.NativeEndian.Uint16(m[4:]) }

// packetID reads a msgPacket, which the kernel starts with that attribute.
func packetID(m []byte) uint32 { return binary.BigEndian.Uint32(m[firstValue:]) }

// essentials returns the body of a msgPacket with only the attributes that a worker
// reads, moved together in place. The library's decoding of the others, the time
// and the link address, would be a third of all allocation.
func essentials(m []byte) []byte {
	const wanted = 1<<attrPacket | 1<<attrMark | 1<<attrIn | 1<<attrOut | 1<<attrPayload | 1<<attrLength
	body := m[unix.NLMSG_HDRLEN:]
	kept := nfgenmsgLen
	for rest := body[kept:]; len(rest) >= unix.NLA_HDRLEN; {
		length, kind := int(binary.NativeEndian.Uint16(rest)), binary.NativeEndian.Uint16(rest[2:])
		padded := min(max(length+padding(length), unix.NLA_HDRLEN), len(rest)) // the last has no padding
		if uint32(wanted)>>kind&1 != 0 {
			kept += copy(body[kept:], rest[:padded])
		}
		rest = rest[padded:]
	}
	return body[:kept]
}

// messageErrno reads an NLMSG_ERROR.
func messageErrno(m []byte) unix.Errno {
	return unix.Errno(-int32(binary.NativeEndian.Uint32(m[unix.NLMSG_HDRLEN:])))
}

func isBind(m []byte) bool {
	return len(m) > firstValue && binary.NativeEndian.Uint16(m[firstValue-2:]) == attrCommand && m[firstValue] == commandBind
}
