package engine

import (
	"aggfw/internal/scheme/aggregated"
	"aggfw/internal/wire/tcpopt"
	"aggfw/state"
)

// A parameter is a value that belongs to the handshake but comes after it: that of
// a feature which was offered as a bit, or an MSS or window shift that waited for
// a scheme to make room. It must meet the rules that it would have met in the
// handshake, so it is queued, and policy is asked about it in both phases.

// featuresWithValue are those whose option carries a number. A flow keeps a set of them in
// a byte, as valueMask makes it.
var featuresWithValue = [...]tcpopt.Feature{tcpopt.MSS, tcpopt.WindowScale, tcpopt.UserTimeout}

func valueMask(features tcpopt.Set) (set uint8) {
	for i, f := range featuresWithValue {
		if features.Has(f) {
			set |= 1 << i
		}
	}
	return set
}

// isParameter reports whether an option is a parameter.
func isParameter(seg *incoming, conn *connection, found *contents, o *option) bool {
	switch {
	case seg.Phase != tcpopt.PhaseACK || !o.HasValue:
		return false
	case found.Signal != 0, conn.flowOrEmpty().Notes.Parameters&valueMask(tcpopt.SetOf(o.Feature)) != 0:
		return true
	}
	// Unlike the other two, a user timeout may change at any time.
	return o.Feature != tcpopt.UserTimeout && (o.Form != tcpopt.Plain || !conn.SYNSeen)
}

// markParameters marks a segment's parameters, and reports whether it has any.
func markParameters(seg *incoming, conn *connection, found *contents) (some bool) {
	for i := range found.options {
		o := &found.options[i]
		o.parameter = isParameter(seg, conn, found, o)
		some = some || o.parameter
	}
	return some
}

// awaitParameters notes which values the handshake has left for later segments. In
// revision 00 they come in the exchange, which is queued anyway. Revision 01 does not say
// when they come, so the connection is watched, and if policy judges values the watch
// lasts until they have come.
func awaitParameters(f *state.Flow, catalog *tcpopt.Catalog, found *contents, serverReadsBits, judged bool) {
	n, synACK := &f.Notes, summarizeFeatures(found.options)
	asBits := catalog.BitFeatures(synACK.keptBits)
	if serverReadsBits {
		asBits |= catalog.BitFeatures(n.Bits)
	}
	n.Parameters |= valueMask(asBits)
	if n.Parameters == 0 || aggregated.HasExchange(&catalog.Codes) {
		return
	}
	n.WatchAsked = true
	if judged && n.Later == 0 {
		agreed := asBits & (synACK.kept | catalog.BitFeatures(synACK.keptBits))
		n.WatchFrom, n.Owed = 0, [2]uint8{tcpopt.Client: valueMask(agreed &^ n.Plain), tcpopt.Server: valueMask(agreed &^ synACK.kept)}
	}
}

// recordParameters notes the values in a later segment. The watch goes on for a
// while after each, since it may be lost and sent again.
func recordParameters(f *state.Flow, from tcpopt.Side, found *contents) {
	if n := &f.Notes; n.Owed[from]&valueMask(found.Seen&found.present) != 0 {
		n.Owed[from] &^= valueMask(found.Seen & found.present)
		n.WatchFrom = n.Later
	}
}
