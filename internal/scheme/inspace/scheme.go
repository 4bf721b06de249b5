package inspace

import (
	"encoding/binary"
	"errors"

	"aggfw/internal/scheme"
	"aggfw/internal/wire/segment"
	"aggfw/internal/wire/tcpopt"
)

// Description is Inner Space's part of the table of schemes.
var Description = scheme.Description{
	Feature: tcpopt.InnerSpace,
	Form:    tcpopt.Inner,
	Area:    scheme.InData,
	Anomalies: map[tcpopt.Anomaly][]scheme.Response{
		tcpopt.InnerSpaceMalformed: {scheme.Reject, scheme.Drop, scheme.Report},
		tcpopt.InnerSpaceChanged:   {scheme.Reject, scheme.Drop, scheme.Report},
		tcpopt.InnerSpaceUnknown:   {scheme.Report, scheme.Drop, scheme.Reject},
	},
	SetDefaults: func(c *tcpopt.Codes) { // all are local choices
		c.MagicA, c.MagicB = 0xB7E15A9D, 0x6C3E
		c.Echo = tcpopt.CodePoint{Kind: tcpopt.KindExperiment2, ExID: 0xEEEE}
		c.InSpaceU = tcpopt.CodePoint{Kind: tcpopt.KindExperiment2, ExID: 0xA661}
		c.InSpaceO = tcpopt.CodePoint{Kind: tcpopt.KindExperiment2, ExID: 0xA662}
		c.ModeSwitch = tcpopt.CodePoint{Kind: tcpopt.KindExperiment2, ExID: 0xA663}
	},
	CodePoints: func(c *tcpopt.Codes) []tcpopt.Assignment {
		return []tcpopt.Assignment{
			{Point: c.Echo, Feature: tcpopt.InnerSpaceEcho},
			{Point: c.InSpaceU, Feature: tcpopt.InnerSpace, Name: "InSpaceU"},
			{Point: c.InSpaceO, Feature: tcpopt.InnerSpace, Name: "InSpaceO"},
			{Point: c.ModeSwitch, Feature: tcpopt.ModeSwitch},
		}
	},
	OutlastsHandshake: scheme.Always,
	SeveralOptions:    true,
}

// State is Inner Space's scheme.State.
type State struct {
	// Outline is that of the SYN-U. Its fields are public through state.Flow.
	Outline
	// Inner says that the connection's streams are being followed.
	Inner bool
}

const reasonPositionUnknown = "its place in the Inner Space chain is not known yet"

func magicOf(seg *scheme.Segment) Magic { return Magic{A: seg.Catalog.MagicA, B: seg.Catalog.MagicB} }

// Check has nothing to say of InSpaceU and InSpaceO, which have no body.
func (*State) Check(*scheme.Segment, scheme.Connection, *tcpopt.Option, scheme.Area) scheme.Check {
	return scheme.Check{}
}

// Find returns the inner options in a segment's data.
func (s *State) Find(seg *scheme.Segment, conn scheme.Connection, soFar scheme.Contents, spare []byte) scheme.Found {
	switch {
	case seg.Phase == tcpopt.PhaseSYN:
		return s.findInSYN(seg, conn, soFar)
	case seg.Phase == tcpopt.PhaseSYNACK:
		return findInSYNACK(seg, conn, soFar.Data)
	case len(soFar.Data) == 0, conn.Reset:
	case s.Inner:
		return findInStream(seg, conn.StreamTracker, soFar.Data, spare)
	case !conn.Settled && (conn.Flagged || conn.Upgraded):
		return scheme.Found{Anomalies: tcpopt.InnerSpaceUnknown.Set()}
	}
	return scheme.Found{}
}

// findInSYN knows a SYN-U in either of its forms (section 2.2 and appendix A.2.4).
func (s *State) findInSYN(seg *scheme.Segment, conn scheme.Connection, soFar scheme.Contents) (found scheme.Found) {
	layout, upgraded := magicOf(seg).ParseSYN(soFar.Data)
	if upgraded {
		found = layout.found()
	} else {
		found.Upgrade = soFar.Seen.Has(tcpopt.InnerSpace) && hasInSpaceU(seg)
	}
	// The server may answer either copy of a SYN-U, so both must start the chain of
	// InSpace options at the same place.
	repeated := found.Upgrade && conn.Upgraded && conn.Forwarded.Has(tcpopt.InnerSpace)
	if repeated && (int(s.InnerData) != len(soFar.Data) || int(s.InnerLead) != layout.Lead || int(s.Tail) != len(layout.Tail)) {
		found.Anomalies.Add(tcpopt.InnerSpaceChanged)
	}
	return found
}

func hasInSpaceU(seg *scheme.Segment) bool {
	for o := range seg.Catalog.Options(seg.Options(), tcpopt.Plain) {
		if !o.BadLength && seg.Catalog.InSpaceU.Matches(o.Raw) {
			return true
		}
	}
	return false
}

func findInSYNACK(seg *scheme.Segment, conn scheme.Connection, data []byte) (found scheme.Found) {
	if layout, upgraded := magicOf(seg).ParseSYN(data); upgraded && (conn.Upgraded || !conn.SYNSeen) {
		found = layout.found()
	} else {
		found.NoAnswer = tcpopt.SetOf(tcpopt.InnerSpace) // an InSpaceO here is only reflected
	}
	if conn.Upgraded {
		found.Implied = tcpopt.SetOf(tcpopt.InnerSpaceEcho) // section 2.5
	}
	return found
}

func (o SYNLayout) found() scheme.Found {
	found := scheme.Found{
		Lists: [2][]byte{o.Prefix, o.Suffix}, Malformed: tcpopt.InnerSpaceMalformed.Set(),
		Upgrade: true, Implicit: true,
	}
	if o.Err != nil {
		found.Anomalies = found.Malformed
	}
	return found
}

func findInStream(seg *scheme.Segment, tracker scheme.StreamTracker, data, spare []byte) (found scheme.Found) {
	if !seg.ChecksumOK() { // the receiver would discard it, and then get other bytes in its place
		return scheme.Found{Hold: reasonPositionUnknown}
	}
	var err error
	switch found.Lists[0], err = tracker.Scan(spare, seg, data); {
	case err == nil:
		found.Scanned = true
	case errors.Is(err, ErrHold):
		found.Hold = reasonPositionUnknown
	case errors.Is(err, ErrLost):
		found.Anomalies.Add(tcpopt.InnerSpaceUnknown)
	case errors.Is(err, ErrChanged):
		found.Anomalies.Add(tcpopt.InnerSpaceChanged)
	default:
		found.Anomalies.Add(tcpopt.InnerSpaceMalformed)
	}
	return found
}

// Record starts to follow both streams at the SYN/ACK-U, and stops once
// ModeSwitch has turned the scheme off.
func (s *State) Record(seg *scheme.Segment, conn scheme.Connection, sent scheme.Forwarded) scheme.StreamTracker {
	switch {
	case seg.Phase == tcpopt.PhaseSYN && sent.Upgrade:
		s.Outline = magicOf(seg).Outline(sent.Data)
	case sent.Upgrade && conn.Agreed.Has(tcpopt.InnerSpace) && (sent.Begins || sent.Agreed.Has(tcpopt.InnerSpace)):
		s.Inner = true
		return s.follow(seg, conn.ISN, sent.Data)
	case seg.Phase == tcpopt.PhaseACK && s.Inner && acknowledge(seg, conn):
		s.Inner = false
		return nil
	}
	return conn.StreamTracker
}

// follow sets up both streams from a SYN/ACK-U and its data.
func (s *State) follow(seg *scheme.Segment, clientISN uint32, data []byte) *streams {
	modeSwitch := seg.Catalog.ModeSwitch
	return &streams{
		tcpopt.Client: NewStream(modeSwitch, seg.Ack, clientISN, s.Outline),
		tcpopt.Server: NewStream(modeSwitch, seg.Seq+1, seg.Seq, magicOf(seg).Outline(data)),
	}
}

// acknowledge passes a segment's acknowledgement to the other direction's stream,
// and reports whether both have finished.
func acknowledge(seg *scheme.Segment, conn scheme.Connection) (finished bool) {
	if !seg.Flags.Has(segment.ACK) || seg.Flags.Has(segment.RST) || !seg.ChecksumOK() {
		return false
	}
	other, ack := seg.From.Other(), seg.Ack
	if conn.Finished[other] {
		ack-- // a FIN takes a sequence number, but is no byte of the stream
	}
	return conn.StreamTracker.Acknowledge(other, ack)
}

// Needs has a SYN-U followed from the start, in case its answer takes another path.
func (s *State) Needs(conn scheme.Connection) scheme.Needs {
	switch {
	case s.Inner:
		return scheme.AllSegments | scheme.Flagged | scheme.NoEviction | scheme.LongTimeout
	case conn.Upgraded && !conn.Settled && (!conn.SYNSeen || conn.Forwarded.Has(tcpopt.InnerSpace)):
		return scheme.AllSegments | scheme.Flagged
	}
	return 0
}

// Loss reports inner options that were not captured. Each InSpace option leads to
// the next, so one gap in a stream loses them all.
func (s *State) Loss(seg *scheme.Segment, captured int) scheme.Loss {
	data, magic := seg.Data(), magicOf(seg)
	switch {
	case seg.Phase == tcpopt.PhaseACK && s.Inner:
		return scheme.LaterOptions
	case seg.Phase == tcpopt.PhaseACK, captured < word, captured == len(data), binary.BigEndian.Uint32(data) != magic.A:
		return scheme.NoOptions
	}
	if layout, _ := magic.ParseSYN(data); captured < SYNOverhead+len(layout.Prefix)+len(layout.Suffix) {
		return scheme.SegmentOptions
	}
	return scheme.NoOptions
}
