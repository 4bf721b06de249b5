package queue

import (
	"crypto/sha256"
	"net/netip"
	"os"
	"sync"

	"github.com/florianl/go-nfqueue/v2"

	"aggfw/internal/wire/segment"
)

// reject returns what to tell the kernel about a rejected packet.
//
// If its receiver needs a reset, the packet itself becomes that reset. So it takes the
// connection's route and NAT and meets the same firewall rules, and goes nowhere that
// the segment could not have gone.
//
// The resetter answers the sender. But where conntrack has no entry yet, as for a SYN,
// only the kernel's own reset can undo DNAT, so a packet that is not needed for the
// receiver goes round again for the rules to answer.
//
// The caller holds mu.
func (w *worker) reject(q *queued, v Verdict) answer {
	drop := answer{code: nfqueue.NfDrop}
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
	var reset segment.Segment
	toReceiver := v.Reset != nil && !w.resets.editsDiscarded && reset.Parse(v.Reset) == nil
	if v.Reset != nil && !toReceiver {
		w.counts.ResetErrors++
	}
	// The kernel answers no damaged segment. One that was cut short cannot be checked.
	if intact := q.length != 0 || s.ChecksumOK(); intact && !w.resetSender(q, s, !toReceiver && !w.resets.editsDiscarded) {
		w.scratch = appendResetRequest(w.scratch[:0], s)
		return answer{code: nfqueue.NfRepeat, payload: w.scratch}
	}
	if !toReceiver {
		return drop
	}
	w.scratch = s.AppendWithTCP(w.scratch[:0], reset.TCP())
	return answer{code: nfqueue.NfAccept, payload: w.scratch}
}

// resetSender answers a segment, unless the kernel can and would do it better.
func (w *worker) resetSender(q *queued, s *segment.Segment, kernelCan bool) (done bool) {
	if opens := s.Flags&(segment.SYN|segment.ACK) == segment.SYN; kernelCan && (opens || w.resets.v4 == nil) {
		return false
	}
	reset := senderReset{Spec: resetFor(s), link: q.in, neighbour: string(q.sender)}
	switch address, tracked, err := w.resets.addressOf(reset, !kernelCan); {
	case tracked:
		w.sendReset(reset, address)
	case kernelCan:
		return false
	case err != nil: // with the wrong address it could show the sender an inner one
		w.counts.ResetErrors++
	default:
		w.untrackedResets = append(w.untrackedResets, reset)
	}
	return true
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

// appendResetRequest appends the packet that the rule answerResetRequest answers with the
// reset for s: a SYN with the cookie for its options, which ends where s does.
func appendResetRequest(dst []byte, s *segment.Segment) []byte {
	request := segment.Spec{
		Src: s.Src, Dst: s.Dst, Seq: nextSeq(s) - 1, Ack: s.Ack, Flags: segment.SYN | s.Flags&segment.ACK, Options: resetCookie(),
	}
	var buffer [segment.IPv6HeaderLen + segment.HeaderLen + cookieLen]byte
	packet := request.Append(buffer[:0])
	return s.AppendWithTCP(dst, packet[len(packet)-segment.HeaderLen-cookieLen:])
}

const cookieLen = 16

// resetCookie tells a request from any packet on the wire. It is the same until the
// machine boots again, so a restart leaves the rules as they were. One who knew it
// could only have their own SYN reset.
var resetCookie = sync.OnceValue(func() []byte {
	boot, _ := os.ReadFile("/proc/sys/kernel/random/boot_id")
	cookie := sha256.Sum256(append(boot, tableName...))
	cookie[0] |= 0x80 // nft takes the length of a number from its digits
	return cookie[:cookieLen]
})
