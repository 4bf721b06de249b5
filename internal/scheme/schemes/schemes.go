// Package schemes is the table of the ways to extend option space that aggfw
// reads. The rest of aggfw asks it, and lists no scheme by hand.
package schemes

import (
	"slices"

	"aggfw/internal/scheme"
	"aggfw/internal/scheme/aggregated"
	"aggfw/internal/scheme/edo"
	"aggfw/internal/scheme/inspace"
	"aggfw/internal/wire/tcpopt"
)

// A Row is one scheme.
type Row struct {
	*scheme.Description
	// State picks the scheme's part of a connection's state.
	State func(*State) scheme.State
}

// Table has the schemes in the order in which a segment is read. EDO says where
// the data starts, Inner Space reads that data, and either may carry an
// Aggregated Option.
var Table = [...]Row{
	{&edo.Description, func(s *State) scheme.State { return &s.edoState }},
	{&inspace.Description, func(s *State) scheme.State { return &s.innerSpaceState }},
	{&aggregated.Description, func(s *State) scheme.State { return &s.aggregatedState }},
}

// State is what all schemes remember of one connection.
type State struct {
	aggregatedState
	innerSpaceState
	edoState
}

type (
	aggregatedState = aggregated.State
	innerSpaceState = inspace.State
	edoState        = edo.State
)

// Needs returns all that the schemes need of a connection.
func (s *State) Needs(conn scheme.Connection) (needs scheme.Needs) {
	for _, row := range Table {
		needs |= row.State(s).Needs(conn)
	}
	return needs
}

// Record tells each scheme of a segment that was forwarded, and returns the
// connection's StreamTracker from now on.
func (s *State) Record(seg *scheme.Segment, conn scheme.Connection, sent scheme.Forwarded) scheme.StreamTracker {
	for _, row := range Table {
		conn.StreamTracker = row.State(s).Record(seg, conn, sent)
	}
	return conn.StreamTracker
}

// Loss returns the worst loss of any scheme if a capture holds only so many bytes of a
// segment's data.
func (s *State) Loss(seg *scheme.Segment, captured int) (worst scheme.Loss) {
	for _, row := range Table {
		worst = max(worst, row.State(s).Loss(seg, captured))
	}
	return worst
}

// Sets of the features that negotiate a scheme.
var (
	// Features has them all.
	Features = featuresWhere(func(Row) bool { return true })
	// BeyondDataOffset has the schemes whose options a gateway finds only if it
	// has seen the handshake.
	BeyondDataOffset = featuresWhere(func(row Row) bool { return row.Area != scheme.InHeader })
)

func featuresWhere(holds func(Row) bool) (features tcpopt.Set) {
	for _, row := range Table {
		if holds(row) {
			features.Add(row.Feature)
		}
	}
	return features
}

// Of returns the scheme that a feature negotiates, or nil.
func Of(f tcpopt.Feature) *Row {
	for i := range Table {
		if Table[i].Feature == f {
			return &Table[i]
		}
	}
	return nil
}

// Forms returns the plain form and that of each scheme, in rising order.
func Forms() []tcpopt.Form {
	forms := []tcpopt.Form{tcpopt.Plain}
	for _, row := range Table {
		forms = append(forms, row.Form)
	}
	slices.Sort(forms)
	return forms
}

// FormNamed returns the form that policy and the reports know by a name.
func FormNamed(name string) (tcpopt.Form, bool) {
	for _, form := range Forms() {
		if form.String() == name {
			return form, true
		}
	}
	return tcpopt.Plain, false
}

// AreaOf returns where options of this form are.
func AreaOf(form tcpopt.Form) scheme.Area {
	for _, row := range Table {
		if row.Form == form {
			return row.Area
		}
	}
	return scheme.InHeader
}

// Responses returns those that suit a scheme's anomaly, the default first, or
// nil if it is no scheme's.
func Responses(a tcpopt.Anomaly) []scheme.Response {
	for _, row := range Table {
		if responses, ok := row.Anomalies[a]; ok {
			return slices.Clone(responses)
		}
	}
	return nil
}
