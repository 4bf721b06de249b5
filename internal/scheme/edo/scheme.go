package edo

import (
	"bytes"
	"errors"

	"aggfw/internal/scheme"
	"aggfw/internal/wire/segment"
	"aggfw/internal/wire/tcpopt"
)

// Description is EDO's part of the table of schemes.
var Description = scheme.Description{
	Feature: tcpopt.EDO,
	Form:    tcpopt.Extended,
	Area:    scheme.InExtension,
	Anomalies: map[tcpopt.Anomaly][]scheme.Response{
		tcpopt.EDOBadLength:     {scheme.Drop, scheme.Reject, scheme.Report},
		tcpopt.EDOSegmentLength: {scheme.Drop, scheme.Reject, scheme.Report},
		tcpopt.EDOWrongPhase:    {scheme.Report, scheme.Drop, scheme.Reject},
		tcpopt.EDOUnnegotiated:  {scheme.Report, scheme.Drop, scheme.Reject},
		tcpopt.EDOMissing:       {scheme.Report, scheme.Drop, scheme.Reject},
		tcpopt.EDOUnknown:       {scheme.Report, scheme.Drop, scheme.Reject},
	},
	SetDefaults: func(c *tcpopt.Codes) {
		c.EDO = tcpopt.CodePoint{Kind: tcpopt.KindExperiment1, ExID: 0x0ED0} // IANA's ExID
	},
	CodePoints: func(c *tcpopt.Codes) []tcpopt.Assignment {
		return []tcpopt.Assignment{{Point: c.EDO, Feature: tcpopt.EDO}, {Point: c.EDOExtension(), Feature: tcpopt.EDO}}
	},
	OutlastsHandshake: scheme.Always,
}

// State is EDO's scheme.State.
type State struct {
	// EDO is the dialect that the two ends agreed on.
	EDO Dialect
}

// Check finds the forms that both drafts have a receiver ignore.
func (*State) Check(seg *scheme.Segment, _ scheme.Connection, o *tcpopt.Option, area scheme.Area) scheme.Check {
	if isAllowed(o, seg.Phase, area) {
		return scheme.Check{}
	}
	return scheme.Check{Anomalies: tcpopt.EDOWrongPhase.Set(), Ignored: true}
}

// isAllowed reports whether an EDO option's form suits its phase and place.
func isAllowed(o *tcpopt.Option, phase tcpopt.Phase, area scheme.Area) bool {
	switch n := len(o.Body()); phase {
	case tcpopt.PhaseSYN:
		return n == SupportedLen
	case tcpopt.PhaseSYNACK:
		return n == SupportedLen || n == ExtensionLen && area == scheme.InHeader
	default:
		return n != SupportedLen && area == scheme.InHeader
	}
}

// Find returns the options beyond the Data Offset, where EDO is known to have
// been agreed. Anywhere else those bytes may be data.
func (s *State) Find(seg *scheme.Segment, conn scheme.Connection, soFar scheme.Contents, _ []byte) scheme.Found {
	if !(soFar.Seen | conn.Agreed).Has(tcpopt.EDO) {
		return scheme.Found{}
	}
	body, contradicted := lengthOption(seg)
	dialect, certain := s.dialectOf(seg, conn)
	switch {
	// In -10 section 5 every segment but a reset has the option.
	case body == nil && dialect == Words && !seg.Flags.Has(segment.RST):
		return scheme.Found{Anomalies: tcpopt.EDOMissing.Set()}
	case body == nil:
		return scheme.Found{}
	case !certain:
		return scheme.Found{Anomalies: tcpopt.EDOUnknown.Set(), LengthUnknown: true}
	case dialect == None:
		return scheme.Found{Anomalies: tcpopt.EDOUnnegotiated.Set()}
	}

	switch n, err := dialect.extensionLen(seg, body); {
	case contradicted || errors.Is(err, ErrHeaderLength):
		return scheme.Found{Anomalies: tcpopt.EDOBadLength.Set(), LengthUnknown: true}
	case err != nil:
		// The segment was cut or merged on its way, so its options may be data.
		return scheme.Found{Anomalies: tcpopt.EDOSegmentLength.Set(), LengthUnknown: true}
	default:
		return scheme.Found{Lists: [2][]byte{seg.Data()[:n]}, Length: dialect}
	}
}

// lengthOption returns the body of the header's EDO option that has a
// Header_Length, or nil, and whether another one contradicts it.
func lengthOption(seg *scheme.Segment) (body []byte, contradicted bool) {
	for o := range seg.Catalog.Options(seg.Options(), tcpopt.Plain) {
		if hasLength(&o) && isAllowed(&o, seg.Phase, scheme.InHeader) {
			contradicted = contradicted || body != nil && !bytes.Equal(body, o.Body())
			body = o.Body()
		}
	}
	return body, contradicted
}

func hasLength(o *tcpopt.Option) bool {
	return o.Feature == tcpopt.EDO && !o.BadLength && len(o.Body()) != SupportedLen
}

// Matches reports whether o is an EDO option that has a Header_Length.
func (Dialect) Matches(o tcpopt.Option) bool { return hasLength(&o) }

// extensionLen returns how many bytes beyond the Data Offset are header.
func (d Dialect) extensionLen(seg *scheme.Segment, body []byte) (int, error) {
	dataOffset := segment.HeaderLen + len(seg.Options())
	n, err := d.HeaderLen(body, dataOffset, len(seg.TCP()))
	return n - dataOffset, err
}

// dialectOf returns how to read a Header_Length in a segment.
func (s *State) dialectOf(seg *scheme.Segment, conn scheme.Connection) (dialect Dialect, certain bool) {
	switch {
	case seg.Phase == tcpopt.PhaseSYNACK && conn.SYNSeen && conn.Forwarded.Has(tcpopt.EDO):
		return Bytes, true // only touch-03 has one in a SYN-ACK
	case seg.Phase == tcpopt.PhaseSYNACK:
		return None, conn.SYNSeen
	case seg.Phase == tcpopt.PhaseACK && conn.Settled:
		return s.EDO, true
	}
	return None, false
}

// Record learns the dialect from the SYN-ACK that agrees on EDO.
func (s *State) Record(_ *scheme.Segment, conn scheme.Connection, sent scheme.Forwarded) scheme.StreamTracker {
	switch {
	case !sent.Agreed.Has(tcpopt.EDO):
	case sent.Length != nil:
		s.EDO = Bytes
	default:
		s.EDO = Words
	}
	return conn.StreamTracker
}

// Needs has a connection that agreed on EDO followed for its life.
func (s *State) Needs(scheme.Connection) scheme.Needs {
	if s.EDO == None {
		return 0
	}
	return scheme.AllSegments | scheme.NoEviction | scheme.LongTimeout
}

// Loss reports an extension that was not captured whole.
func (s *State) Loss(seg *scheme.Segment, captured int) scheme.Loss {
	dialect := s.EDO
	if seg.Phase == tcpopt.PhaseSYNACK {
		dialect = Bytes // the only one that extends a SYN-ACK
	}
	if body, _ := lengthOption(seg); body != nil && dialect != None {
		if n, err := dialect.extensionLen(seg, body); err == nil && n > captured {
			return scheme.SegmentOptions
		}
	}
	return scheme.NoOptions
}
