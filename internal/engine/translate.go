package engine

import (
	"aggfw/aggopt"
	"aggfw/internal/scheme/aggregated"
	"aggfw/internal/wire/tcpopt"
)

// A translation is what translate has done.
type translation struct {
	aggregated.Translation
	// addedFin says that the segment now ends a revision 00 exchange.
	addedFin bool
	// verdict stops a segment that cannot pass without a step that did not fit.
	verdict verdict
}

// translate applies as many steps as fit, and returns the resulting header, in memory that
// it appends to buf. With keepPlain, an aggregated option also stays in plain form.
func translate(seg *incoming, conn *connection, found *contents, h header, steps []translationStep, keepPlain bool, buf []byte) (header, translation) {
	if found.Signal == 0 && aggregated.InExchange(&seg.Segment, conn.Connection) && conn.flow.Notes.Exchange.OwesFin(seg.From) {
		return addFin(seg, conn, found, h, buf)
	}
	if len(steps) == 0 {
		return h, translation{}
	}

	// All the steps may fit together where no single one does, since expanding the last
	// bit removes the Aggregated Option. If they do not, each is tried in turn.
	all, taken := headerChange{keepPlain: keepPlain}, headerChange{keepPlain: keepPlain}
	for _, s := range steps {
		all = all.with(s)
	}
	_, refusalOfAll := all.apply(seg, found, h, buf)
	var t translation
	for _, s := range steps {
		refusal := NotRefused
		if refusalOfAll != NotRefused {
			_, refusal = taken.with(s).apply(seg, found, h, buf)
		}
		if s.option.outcome.attempt(s.action, s.reason, refusal) {
			taken = taken.with(s)
		} else if seg.Phase == tcpopt.PhaseSYNACK && s.isNeeded() {
			t.verdict = reject(seg, ByPolicy, "the server's answer does not fit the header in plain form")
		}
	}
	if taken.toPlain|taken.toBits != 0 {
		h.options, _ = taken.apply(seg, found, h, buf)
	}
	t.Translation = aggregated.Translation{Expanded: taken.toPlain, Aggregated: taken.toBits, BitsAlone: !keepPlain}
	return h, t
}

// isNeeded is safety rule 3 for a step in a SYN-ACK: without it the answer would
// stay a bit, which the client cannot read. EDO needs no such care: a server that
// answers with its bit turns it on only when the third segment uses it.
func (s translationStep) isNeeded() bool {
	return s.action == ActionExpand && s.option.Feature.MustAgree() && s.option.Feature != tcpopt.EDO
}

func (l headerChange) with(s translationStep) headerChange {
	if s.action == ActionExpand {
		l.toPlain |= aggopt.Of(s.bit)
	} else {
		l.toBits |= aggopt.Of(s.bit)
	}
	return l
}

// addFin adds the Fin that ends a revision 00 exchange, on behalf of an end that does not
// know the Aggregated Option.
func addFin(seg *incoming, conn *connection, found *contents, h header, buf []byte) (header, translation) {
	options, refusal := headerChange{fin: true}.apply(seg, found, h, buf)
	if refusal == NotRefused {
		h.options = options
	}
	// The client's data often fills its segments, so only its first refusal is reported.
	if refusal == NotRefused || conn.flow.Notes.Later == 0 || seg.From == tcpopt.Server {
		h.note, h.refusal = "add the Fin that ends the Aggregated exchange", refusal
	}
	return h, translation{addedFin: refusal == NotRefused}
}
