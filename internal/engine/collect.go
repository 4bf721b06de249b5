package engine

import (
	"aggfw/internal/scheme"
	"aggfw/internal/scheme/schemes"
	"aggfw/internal/wire/tcpopt"
)

// maxOptions bounds the policy evaluations for one segment. A TCP header cannot hold that
// many options, but the areas beyond the Data Offset can.
const maxOptions = 256

// contents is all that a segment carries.
type contents struct {
	scheme.Contents
	options []option
	// present has the features of the options that are not ignored.
	present   tcpopt.Set
	anomalies tcpopt.Anomalies

	// space is how many bytes the header's options take, padding apart.
	space int
	// extension is the part of the header beyond the Data Offset, and lengthUnknown
	// says that there may be one that could not be found.
	extension     []byte
	lengthUnknown bool
	// tails says where the option list of each editable area becomes unreadable, if it
	// does.
	tails [scheme.InData]unreadableTail

	// These are as in scheme.Check and scheme.Found.
	reject, hold      string
	implied, noAnswer tcpopt.Set
	scanned           bool
}

// An unreadableTail is the rest of an option list, from the first byte that cannot be
// parsed. The zero value stands for none.
type unreadableTail struct {
	offset  int
	anomaly tcpopt.Anomaly
	bad     bool
}

// collect finds every option of a segment, wherever it sits, and appends their
// records to options. It may use spare for their bytes.
func collect(seg *incoming, conn *connection, dryRun bool, options []option, spare []byte) (c contents) {
	c.options, c.Data = options, seg.Data()
	if seg.Phase != tcpopt.PhaseSYN && !conn.SYNSeen {
		c.anomalies.Add(tcpopt.NoSYNSeen)
	}
	c.space, c.tails[scheme.InHeader] = c.addList(seg, conn, seg.Options(), tcpopt.Plain, scheme.InHeader)
	for _, row := range schemes.Table {
		found := row.State(&conn.flowOrEmpty().Notes.State).Find(&seg.Segment, conn.Connection, c.Contents, spare)
		c.addFound(seg, conn, row.Description, &found)
	}
	for _, t := range c.tails {
		if t.bad {
			c.anomalies.Add(t.anomaly)
		}
	}
	for i := range c.options {
		if o := &c.options[i]; !o.ignored {
			c.present.Add(o.Feature)
		}
	}
	if seg.Phase == tcpopt.PhaseSYNACK && conn.SYNSeen {
		c.markUnoffered(seg, offerSeenByServer(conn, c.implied, dryRun))
	}
	return c
}

// addFound adds what one scheme has found.
func (c *contents) addFound(seg *incoming, conn *connection, by *scheme.Description, found *scheme.Found) {
	c.anomalies |= found.Anomalies
	c.implied |= found.Implied
	c.noAnswer |= found.NoAnswer
	c.Upgrade = c.Upgrade || found.Upgrade
	c.scanned = c.scanned || found.Scanned
	c.lengthUnknown = c.lengthUnknown || found.LengthUnknown
	if found.Hold != "" {
		c.hold = found.Hold
	}
	if found.Length != nil {
		c.Length, c.extension, c.Data = found.Length, found.Lists[0], c.Data[len(found.Lists[0]):]
	}
	if found.Implicit {
		if o := c.newOption(by.Area); o != nil {
			o.Feature, o.Form = by.Feature, by.Form
		}
	}
	for _, list := range found.Lists {
		if len(list) == 0 {
			continue
		}
		if _, t := c.addList(seg, conn, list, by.Form, by.Area); t.bad && by.Area.Editable() {
			c.tails[by.Area] = t
		} else if t.bad {
			c.anomalies |= found.Malformed
		}
	}
}

// addList adds the options of one list. It returns how many bytes they take, and
// what could not be read.
func (c *contents) addList(seg *incoming, conn *connection, list []byte, form tcpopt.Form, area scheme.Area) (used int, rest unreadableTail) {
	w := tcpopt.Walk(list)
	for raw, offset := w.Next(); raw != nil; raw, offset = w.Next() {
		used += len(raw)
		if o := c.newOption(area); o != nil {
			o.offset = offset
			seg.Catalog.Identify(&o.Option, raw, form)
			c.checkLatest(seg, conn)
		}
	}
	switch why, offset := w.Stopped(); {
	case why == tcpopt.AtEnd, why == tcpopt.AtEOL && tcpopt.Zeros(list[offset:]):
		return used, unreadableTail{}
	case why == tcpopt.AtEOL:
		return used, unreadableTail{offset, tcpopt.DataAfterEOL, true}
	default:
		return used, unreadableTail{offset, tcpopt.MalformedOptions, true}
	}
}

// newOption returns the record of one more option, or nil if there are too many.
// It is valid until the next call.
func (c *contents) newOption(area scheme.Area) *option {
	if len(c.options) == maxOptions {
		c.anomalies.Add(tcpopt.TooManyOptions)
		return nil
	}
	c.options = append(c.options, option{})
	o := &c.options[len(c.options)-1]
	o.area, o.rules = area, &noRules
	return o
}

// checkLatest finds the anomalies of the option that was added last. For an Aggregated
// Option it also adds a record for each bit.
func (c *contents) checkLatest(seg *incoming, conn *connection) {
	latest := len(c.options) - 1
	o := &c.options[latest]
	if c.Seen.Has(o.Feature) && isDuplicate(o, c.options[:latest], seg.Phase) {
		c.anomalies.Add(tcpopt.DuplicateOption)
	}
	c.Seen.Add(o.Feature)
	if o.BadLength {
		o.ignored = true
		c.markFaulty(seg, o, tcpopt.BadOptionLength.Set())
		return
	}
	if !schemes.Features.Has(o.Feature) {
		return
	}

	check := schemes.Of(o.Feature).State(&conn.flowOrEmpty().Notes.State).Check(&seg.Segment, conn.Connection, &o.Option, o.area)
	o.bits, o.ignored, o.dropEmptyBlocks = check.Bits, check.Ignored, check.DropEmptyBlocks
	c.anomalies |= check.Anomalies
	c.markFaulty(seg, o, check.Faults)
	if check.Signal != 0 {
		c.Signal = check.Signal
	}
	if check.Reject != "" {
		c.reject = check.Reject
	}
	for b := range check.Bits.All() {
		bit := c.newOption(o.area)
		if bit == nil {
			return
		}
		bit.Feature, bit.Form, bit.Bit = seg.Catalog.BitFeature(b), tcpopt.Bit, b
		bit.parent, bit.ignored = latest, check.Ignored
		if check.BadBits.Has(b) {
			c.markFaulty(seg, bit, check.BitFaults)
		}
	}
}

// markFaulty notes anomalies of one option, and has the option removed if that is
// the configured response to one of them.
func (c *contents) markFaulty(seg *incoming, o *option, faults tcpopt.Anomalies) {
	c.anomalies |= faults
	for a := range faults.All() {
		if seg.repairs(a) {
			o.fault, o.faulty = a, true
		}
	}
}

// isDuplicate reports whether o is a second copy of an earlier option.
func isDuplicate(o *option, earlier []option, phase tcpopt.Phase) bool {
	if o.area == scheme.InData && phase == tcpopt.PhaseACK {
		return false // one segment can carry what was sent as several
	}
	for i := range earlier {
		if e := &earlier[i]; e.Feature == o.Feature && e.HasKind() && sameOption(&e.Option, &o.Option) {
			return true
		}
	}
	return false
}

// sameOption reports whether two options of one feature are duplicates, as opposed to
// different experiments or MPTCP subtypes.
func sameOption(a, b *tcpopt.Option) bool {
	switch row := schemes.Of(a.Feature); {
	case a.Feature == tcpopt.Unknown, row != nil && row.SeveralOptions:
		return a.ExID == b.ExID && (a.Kind() == b.Kind() || a.ExIDLen != 0 && b.ExIDLen != 0)
	case a.Feature == tcpopt.MPTCP: // a segment rightly carries several subtypes
		return !a.BadLength && !b.BadLength && a.Body()[0]>>4 == b.Body()[0]>>4
	default:
		return true
	}
}

// offerSeenByServer returns what the server may answer. In a dry run it got the
// SYN unedited.
func offerSeenByServer(conn *connection, implied tcpopt.Set, dryRun bool) offer {
	s := offerOf(conn.flow)
	s.forwarded |= implied
	if dryRun {
		s.forwarded |= s.offered
		s.bits |= conn.flow.Notes.DeniedBits
	}
	return s
}

// markUnoffered marks the options of a SYN-ACK that the server was never offered.
func (c *contents) markUnoffered(seg *incoming, s offer) {
	for i := range c.options {
		switch o := &c.options[i]; {
		case o.ignored, s.wasForwarded(o):
		case o.Form == tcpopt.Bit:
			o.unoffered = true
			c.markFaulty(seg, o, tcpopt.AggUnoffered.Set())
		case o.Feature != tcpopt.Aggregated && !tcpopt.NeedNoOffer.Has(o.Feature):
			o.unoffered = true
			c.markFaulty(seg, o, tcpopt.Unoffered.Set())
		}
	}
}
