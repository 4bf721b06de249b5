package engine

import (
	"encoding/binary"

	"aggfw/internal/scheme"
	"aggfw/internal/wire/tcpopt"
)

// A header is the option bytes of a segment that is to be sent on. They are a
// copy: the packet itself is never written to.
type header struct {
	// options lie within the Data Offset, and extension beyond it.
	options, extension []byte
	// malformed says that options still cannot be read to their end.
	malformed bool
	// note describes the latest edit that concerns the header as a whole. refusal, if set,
	// says why that edit was not made.
	note    string
	refusal Refusal
}

func (h *header) area(area scheme.Area) []byte {
	if area == scheme.InHeader {
		return h.options
	}
	return h.extension
}

// edit returns the header with the strips, rewrites and repairs made, in memory that it
// appends to buf. No edit moves a byte outside its own option (safety rule 1).
func edit(seg *incoming, found *contents, buf []byte) (h header, used []byte) {
	used = append(append(buf, seg.Options()...), found.extension...)
	h.options, h.extension = used[:len(seg.Options())], used[len(seg.Options()):]
	for i := range found.options {
		if o := &found.options[i]; o.HasKind() && (o.outcome.Action >= ActionRewrite || o.losesBlocks(found.present)) {
			editOption(seg, o, h.area(o.area)[o.offset:][:len(o.Raw)])
		}
	}

	h.malformed = found.tails[scheme.InHeader].bad
	for i, t := range found.tails {
		if !t.bad || !seg.repairs(t.anomaly) {
			continue
		}
		area := scheme.Area(i)
		if refusal := editRefusal(found.present, area); refusal != NotRefused {
			h.note, h.refusal = "repair the end of the option list", refusal
		} else {
			t.blank(h.area(area))
			h.malformed = h.malformed && area != scheme.InHeader
		}
	}
	return h, used
}

// editOption writes an option's outcome into raw, which is a copy of its bytes.
func editOption(seg *incoming, o *option, raw []byte) {
	body := raw[len(raw)-len(o.Body()):]
	switch out := &o.outcome; {
	case out.Action == ActionStrip:
		fill(raw, tcpopt.KindNOP)
	case out.Action == ActionRewrite && o.HasValue:
		word, _ := tcpopt.EncodeValue(o.Feature, out.Value)
		binary.BigEndian.PutUint16(body, word)
	case out.Action == ActionRewrite:
		copy(body, out.Data)
	default:
		left := seg.Catalog.Aggregated.Clear(raw, o.cleared, seg.Numbering())
		fill(raw[len(left):], tcpopt.KindNOP)
	}
}

// blank overwrites the tail of a list with padding.
func (t unreadableTail) blank(list []byte) {
	padding := byte(tcpopt.KindNOP)
	if t.anomaly == tcpopt.DataAfterEOL {
		padding = tcpopt.KindEOL
	}
	fill(list[t.offset:], padding)
}

func fill(b []byte, with byte) {
	for i := range b {
		b[i] = with
	}
}
