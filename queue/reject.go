package queue

import (
	"crypto/sha256"
	"net/netip"
	"os"
	"sync"

	"github.com/florianl/go-nfqueue/v2"

	"aggfw/internal/wire/segment"
)

// reject resets both ends of a rejected packet, and returns the packet's verdict.
//
// If the receiver needs a reset, the packet itself becomes that reset. So it takes the
// connection's route and NAT and meets the same firewall rules, and goes nowhere that
// the segment could not have gone. chooseResponder decides how the sender gets its own.
//
// The caller holds mu.
func (w *worker) reject(q *queued, v Verdict) kernelVerdict {
	drop := kernelVerdict{code: nfqueue.NfDrop}
	s := &q.segment
	if !q.parsed || s.Flags.Has(segment.RST) {
		return drop // a reset is never answered
	}
	switch {
	case !w.resets.limit.Allow():
		w.counts.ResetsLimited++
		return drop
	case v.Signed:
		w.counts.ResetsUnsigned++
	default:
		w.counts.Resets++
	}
	var receiverReset segment.Segment
	resetsReceiver := v.Reset != nil && !w.resets.editsDiscarded && receiverReset.Parse(v.Reset) == nil
	if v.Reset != nil && !resetsReceiver {
		w.counts.ResetErrors++
	}

	switch who, address := w.resets.chooseResponder(q, resetsReceiver); who {
	case byKernel:
		w.scratch = appendResetRequest(w.scratch[:0], s)
		return kernelVerdict{code: nfqueue.NfRepeat, payload: w.scratch}
	case byRawSocket:
		w.sendReset(senderResetFor(q), address)
	case byRawSocketAfterVerdict:
		w.untrackedResets = append(w.untrackedResets, senderResetFor(q))
	case nobodyAddressUnknown:
		w.counts.ResetErrors++
	case nobodyBadChecksum:
	}

	if !resetsReceiver {
		return drop
	}
	w.scratch = s.AppendWithTCP(w.scratch[:0], receiverReset.TCP())
	return kernelVerdict{code: nfqueue.NfAccept, payload: w.scratch}
}

// A responder says who sends the reset to a rejected segment's sender.
type responder uint8

const (
	// byKernel sends the packet through the hook again, for a reject rule to answer.
	byKernel responder = iota
	// byRawSocket sends the reset at once, to the address that conntrack gave.
	byRawSocket
	// byRawSocketAfterVerdict waits until the verdict is written, because conntrack has no
	// entry yet, and may make one for the receiver's reset.
	byRawSocketAfterVerdict
	// nobodyAddressUnknown sends none, because conntrack could not be searched. Behind NAT,
	// a reset with a guessed address could show the sender an inner one.
	nobodyAddressUnknown
	// nobodyBadChecksum sends none, just as the kernel answers no damaged segment.
	nobodyBadChecksum
)

// chooseResponder decides who answers a rejected segment's sender. The address comes
// with byRawSocket only.
//
// Where conntrack has no entry yet, as for a SYN, only the kernel's own reset can undo
// DNAT. But the kernel needs the queued packet, rewritten as a request, so it cannot
// answer if that packet becomes the receiver's reset.
func (r *resetter) chooseResponder(q *queued, resetsReceiver bool) (responder, netip.AddrPort) {
	s := &q.segment
	if truncated := q.length != 0; !truncated && !s.ChecksumOK() {
		return nobodyBadChecksum, netip.AddrPort{}
	}
	kernelAvailable := !resetsReceiver && !r.editsDiscarded
	isSYN, hasRawSocket := s.Flags&(segment.SYN|segment.ACK) == segment.SYN, r.v4 != nil
	if kernelAvailable && (isSYN || !hasRawSocket) {
		return byKernel, netip.AddrPort{}
	}
	// A search of conntrack's whole table is slow, so it is the last resort.
	switch address, tracked, err := r.addressOf(resetFor(s), !kernelAvailable); {
	case tracked:
		return byRawSocket, address
	case kernelAvailable:
		return byKernel, netip.AddrPort{}
	case err != nil:
		return nobodyAddressUnknown, netip.AddrPort{}
	default:
		return byRawSocketAfterVerdict, netip.AddrPort{}
	}
}

func senderResetFor(q *queued) senderReset {
	return senderReset{Spec: resetFor(&q.segment), link: q.in, senderMAC: string(q.senderMAC)}
}

func (w *worker) sendReset(reset senderReset, address netip.AddrPort) {
	if w.resets.send(reset, address) != nil {
		w.counts.ResetErrors++
	}
}

// resetFor returns the reset that answers a segment (RFC 9293 section 3.10.7.1).
func resetFor(s *segment.Segment) segment.Spec {
	if s.Flags.Has(segment.ACK) {
		return segment.Spec{Src: s.Dst, Dst: s.Src, Seq: s.Ack, Flags: segment.RST}
	}
	return segment.Spec{Src: s.Dst, Dst: s.Src, Ack: nextSeq(s), Flags: segment.RST | segment.ACK}
}

func nextSeq(s *segment.Segment) uint32 {
	next := s.Seq + uint32(len(s.Data()))
	for _, flag := range []segment.Flags{segment.SYN, segment.FIN} {
		if s.Flags.Has(flag) {
			next++
		}
	}
	return next
}

// appendResetRequest appends a packet that makes the rule answerResetRequest send the
// reset for s. It is a SYN whose options are the cookie, and whose sequence space ends
// where that of s does.
func appendResetRequest(dst []byte, s *segment.Segment) []byte {
	request := segment.Spec{
		Src: s.Src, Dst: s.Dst, Seq: nextSeq(s) - 1, Ack: s.Ack, Flags: segment.SYN | s.Flags&segment.ACK, Options: resetCookie(),
	}
	var buffer [segment.IPv6HeaderLen + segment.HeaderLen + cookieLen]byte
	packet := request.Append(buffer[:0])
	return s.AppendWithTCP(dst, packet[len(packet)-segment.HeaderLen-cookieLen:])
}

const cookieLen = 16

// resetCookie distinguishes the gateway's reset requests and control packets from packets
// on the wire. It is the same until the machine boots again, so a restart leaves the rules
// as they were. A remote sender who knew it could only get their own SYN reset.
var resetCookie = sync.OnceValue(func() []byte {
	boot, _ := os.ReadFile("/proc/sys/kernel/random/boot_id")
	cookie := sha256.Sum256(append(boot, tableName...))
	cookie[0] |= 0x80 // nft takes the length of a number from its digits
	return cookie[:cookieLen]
})
