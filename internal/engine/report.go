package engine

import (
	"bytes"

	"aggfw/internal/wire/segment"
	"aggfw/internal/wire/tcpopt"
)

// reset clears r, keeps the memory of its slices, and returns r.
func (r *Result) reset() *Result {
	options, outcomes := r.Input.Options[:0], r.Outcomes[:0]
	*r = Result{}
	r.Input.Options, r.Outcomes = options, outcomes
	return r
}

// report fills in all of a Result but its Input. If there is an edited packet or a reset
// to send, report appends it to buf. It returns buf.
func report(r *Result, seg *incoming, found *contents, answer policyAnswer, v verdict, out *outgoing, after effects, buf []byte) []byte {
	r.Verdict, r.Cause, r.Reason = v.Verdict, v.cause, v.reason
	r.Logs, r.Err, r.Cached, r.Evaluated = answer.rules().Log, answer.err, answer.cached, answer.evaluated
	r.Note, r.Refusal = out.header.note, out.header.refusal
	r.Flow, r.Agreed, r.Steer = after.flow, after.agreed, after.steer
	r.SpaceIn, r.SpaceOut = found.space, found.space
	for i := range found.options {
		r.Outcomes = append(r.Outcomes, outcomeWithRules(found.options, &found.options[i]))
	}
	r.rules = answer.segment
	r.Place = r.verdictPlace()

	switch h := &out.header; {
	case after.resetReceiver:
		// The sender's reset comes from the kernel.
		reset := segment.Spec{Src: seg.Src, Dst: seg.Dst, Seq: seg.Seq, Ack: seg.Ack, Flags: segment.RST | seg.Flags&segment.ACK}
		buf = reset.Append(buf)
		r.Reset = buf
	case !v.accepts() || seg.Packet() == nil:
	case !bytes.Equal(h.options, seg.Options()) || !bytes.Equal(h.extension, found.extension): // safety rule 8
		buf = seg.AppendEdited(buf, h.options, h.extension)
		r.Data, r.SpaceOut = buf, spaceOf(h.options)
	}
	return buf
}

// spaceOf returns how many bytes the options of a list take, padding apart.
func spaceOf(list []byte) (n int) {
	w := tcpopt.Walk(list)
	for raw, _ := w.Next(); raw != nil; raw, _ = w.Next() {
		n += len(raw)
	}
	return n
}
