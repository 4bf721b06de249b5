// Package aggregated follows the Aggregated Option of
// draft-nishida-tcpm-agg-syn-ext through a connection. Its codec is package
// aggopt, and translation between bits and plain options is the engine's.
package aggregated

import (
	"errors"

	"aggfw/aggopt"
	"aggfw/internal/scheme"
	"aggfw/internal/wire/segment"
	"aggfw/internal/wire/tcpopt"
)

// Description is the Aggregated Option's part of the table of schemes.
var Description = scheme.Description{
	Feature: tcpopt.Aggregated,
	Form:    tcpopt.Bit,
	Area:    scheme.InHeader, // unless another scheme carries the option
	Anomalies: map[tcpopt.Anomaly][]scheme.Response{
		tcpopt.AggMalformed:      {scheme.Drop, scheme.Reject, scheme.Repair, scheme.Report},
		tcpopt.AggAfterHandshake: {scheme.Drop, scheme.Reject, scheme.Repair, scheme.Report},
		tcpopt.AggBlocksAfterSYN: {scheme.Drop, scheme.Reject, scheme.Repair, scheme.Report},
		tcpopt.AggReflected:      {scheme.Repair, scheme.Drop, scheme.Reject, scheme.Report},
		tcpopt.AggUnoffered:      {scheme.Repair, scheme.Drop, scheme.Reject, scheme.Report},
		tcpopt.AggReserved:       {scheme.Repair, scheme.Drop, scheme.Reject, scheme.Report},
		tcpopt.AggAfterFin:       {scheme.Report, scheme.Repair, scheme.Drop, scheme.Reject},
		tcpopt.AggMissing:        {scheme.Report, scheme.Drop, scheme.Reject},
		tcpopt.AggUnfinished:     {scheme.Report, scheme.Drop, scheme.Reject},
	},
	SetDefaults: func(c *tcpopt.Codes) { c.Aggregated, c.Bits = aggopt.DefaultCodec(), aggopt.DefaultRegistry() },
	CodePoints: func(c *tcpopt.Codes) []tcpopt.Assignment {
		point := tcpopt.CodePoint{Kind: c.Aggregated.Kind, ExID: c.Aggregated.ExID}
		return []tcpopt.Assignment{{Point: point, Feature: tcpopt.Aggregated}}
	},
	OutlastsHandshake: HasExchange,
}

// HasExchange reports whether the configured revision goes on after the handshake.
func HasExchange(c *tcpopt.Codes) bool { return c.Aggregated.Revision == aggopt.Rev00 }

// InExchange reports whether a segment can be part of an exchange.
func InExchange(seg *scheme.Segment, conn scheme.Connection) bool {
	return seg.Phase == tcpopt.PhaseACK && HasExchange(&seg.Catalog.Codes) && conn.SYNSeen && !seg.Flags.Has(segment.RST)
}

func exchangeSegment(seg *scheme.Segment, conn scheme.Connection, signal aggopt.Signal) ExchangeSegment {
	return ExchangeSegment{From: seg.From, Signal: signal, Seq: seg.Seq, Age: conn.Age}
}

// Check decodes an Aggregated Option.
func (s *State) Check(seg *scheme.Segment, conn scheme.Connection, o *tcpopt.Option, _ scheme.Area) (check scheme.Check) {
	if seg.Phase == tcpopt.PhaseACK {
		return s.checkAfterHandshake(seg, conn, o)
	}
	codec := seg.Catalog.Aggregated
	bits, err := codec.Decode(o.Raw, seg.Numbering())
	switch {
	case seg.Phase == tcpopt.PhaseSYNACK && s.wasSent(o.Body()):
		check = ignored(tcpopt.AggReflected)
		if seg.Responses[tcpopt.AggReflected] != scheme.Report {
			if bits&^s.Bits == 0 { // it may be either, and a wrong guess would make the two ends disagree
				check.Reject = "it reflects one copy of the SYN or answers another"
			}
			return check // a SYN-ACK numbers its groups differently, so the bits would be misread
		}
	case errors.Is(err, aggopt.ErrReservedGroup):
		check.Anomalies = tcpopt.AggReserved.Set()
		check.DropEmptyBlocks = seg.Responses[tcpopt.AggReserved] == scheme.Repair
	case err != nil:
		check.Anomalies, check.Faults = tcpopt.AggMalformed.Set(), tcpopt.AggMalformed.Set()
	}
	check.Bits, check.BadBits, check.BitFaults = bits, bits&^codec.Revision.Usable(), tcpopt.AggReserved.Set()
	return check
}

// checkAfterHandshake is for an option after the handshake, where only a signal belongs.
func (s *State) checkAfterHandshake(seg *scheme.Segment, conn scheme.Connection, o *tcpopt.Option) (check scheme.Check) {
	codec := seg.Catalog.Aggregated
	if signal, err := codec.DecodeSignal(o.Raw); err == nil {
		if InExchange(seg, conn) && s.Exchange.Check(exchangeSegment(seg, conn, signal)).Has(tcpopt.AggAfterFin) {
			check = ignored(tcpopt.AggAfterFin)
		}
		check.Signal = signal
		return check
	}
	anomaly := tcpopt.AggAfterHandshake
	if HasExchange(&seg.Catalog.Codes) {
		anomaly = tcpopt.AggBlocksAfterSYN
	}
	if check = ignored(anomaly); seg.Responses[anomaly] == scheme.Report {
		check.Bits, _ = codec.Decode(o.Raw, seg.Numbering()) // it will pass, so policy is asked about its bits
	}
	return check
}

// ignored is the check of an option that a receiver would ignore.
func ignored(a tcpopt.Anomaly) scheme.Check {
	return scheme.Check{Anomalies: a.Set(), Faults: a.Set(), Ignored: true}
}

// Find has no options to add, and says what is wrong with an exchange.
func (s *State) Find(seg *scheme.Segment, conn scheme.Connection, soFar scheme.Contents, _ []byte) (found scheme.Found) {
	if InExchange(seg, conn) {
		found.Anomalies = s.Exchange.Check(exchangeSegment(seg, conn, soFar.Signal))
	}
	return found
}

// Record moves the exchange on. RecordOffer and BeginExchange take the handshake,
// as they need to know what was translated.
func (s *State) Record(seg *scheme.Segment, conn scheme.Connection, sent scheme.Forwarded) scheme.StreamTracker {
	switch {
	case sent.Begins:
		s.Exchange = Exchange{}
	case InExchange(seg, conn) && (s.Bits|s.Expanded != 0 || s.Exchange.Begun()):
		s.Exchange.Record(exchangeSegment(seg, conn, sent.Signal))
	}
	return conn.StreamTracker
}

// Needs has an exchange followed to its end.
func (s *State) Needs(scheme.Connection) scheme.Needs {
	switch {
	case s.Exchange.Active():
		return scheme.AllSegments | scheme.NoEviction
	case s.Exchange.Doubtful():
		return scheme.EarlySegments
	}
	return 0
}

// Loss is always NoOptions, since the option is in the header.
func (*State) Loss(*scheme.Segment, int) scheme.Loss { return scheme.NoOptions }
