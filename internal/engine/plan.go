package engine

import (
	"aggfw/aggopt"
	"aggfw/internal/scheme/aggregated"
	"aggfw/internal/wire/tcpopt"
)

// Policy chooses translation in the SYN. The answer is then translated back
// whatever it says there, since each end must get the form that it knows.
const (
	reasonAnswerPlain = "the client offered it in plain form"
	reasonAnswerAsBit = "the client offered it as a bit"
)

// A translationStep turns one bit into its plain option, or one plain option into its bit.
type translationStep struct {
	option *option
	action Action
	reason string
	bit    aggopt.Bit
}

// planTranslation appends the steps that are wanted and safe. translate finds out whether
// they fit.
func planTranslation(seg *incoming, conn *connection, options []option, policyAggregates bool, steps []translationStep) []translationStep {
	switch n := &conn.flowOrEmpty().Notes; {
	case seg.Phase == tcpopt.PhaseSYN && conn.SYNSeen:
		steps = planExpansion(seg, options, steps)
		// A retransmitted SYN is not aggregated, as the Aggregated Option may be why the first
		// got no answer. Nor is a SYN from which policy has just stripped that option.
		if !conn.retransmitted && !conn.simultaneousOpen && !strippedByRule(options, tcpopt.Aggregated) {
			steps = planAggregation(seg, options, steps)
		}
	case seg.Phase == tcpopt.PhaseSYNACK:
		toPlain := n.Aggregated
		if !aggregated.HasExchange(&seg.Catalog.Codes) {
			toPlain |= bitsAggregatedElsewhere(seg, conn, options, policyAggregates)
		}
		if n.Expanded|toPlain != 0 {
			steps = planAnswer(seg, options, n.Expanded, toPlain, steps)
		}
	}
	return steps
}

// bitsAggregatedElsewhere returns the bits of a SYN-ACK that may answer an offer which was
// aggregated under this policy, but not by this engine: before a restart, or by another
// gateway. Expanding them is safe even if the client set the bits itself (draft-01 section
// 3.1).
func bitsAggregatedElsewhere(seg *incoming, conn *connection, options []option, policyAggregates bool) (bits aggopt.Bits) {
	f := conn.flowOrEmpty()
	if !policyAggregates || seg.verdictIgnored || f.Offered.Has(tcpopt.Aggregated) {
		return 0
	}
	for i := range options {
		o := &options[i]
		if o.Form != tcpopt.Bit || o.ignored || o.unoffered {
			continue
		}
		if entry, _ := seg.Catalog.Bits.ByBit(o.Bit); len(entry.Plain) != 0 {
			bits |= aggopt.Of(o.Bit)
		} else if !conn.SYNSeen {
			return 0 // no gateway makes this bit, so the client reads bits
		}
	}
	return bits &^ f.Notes.Aggregated
}

// planExpansion appends what the expand rule asks of a SYN.
func planExpansion(seg *incoming, options []option, steps []translationStep) []translationStep {
	for i := range options {
		o := &options[i]
		if len(o.rules.Expand) == 0 || o.Form != tcpopt.Bit || !o.translatable() {
			continue
		}
		if entry, _ := seg.Catalog.Bits.ByBit(o.Bit); len(entry.Plain) == 0 {
			o.outcome.attempt(ActionExpand, o.rules.Expand[0], RefusedNoPlainForm)
		} else {
			steps = appendIfSafe(steps, seg, translationStep{o, ActionExpand, o.rules.Expand[0], o.Bit})
		}
	}
	return steps
}

// planAggregation appends what the aggregate rule asks of a SYN. It leaves out an
// option whose bit the expand rule wants made plain.
func planAggregation(seg *incoming, options []option, steps []translationStep) []translationStep {
	for i := range options {
		o := &options[i]
		if len(o.rules.Aggregate) == 0 || !o.HasKind() || o.Feature == tcpopt.Aggregated || !o.translatable() {
			continue
		}
		if entry, ok := seg.Catalog.Bits.ByPlain(o.Raw); !ok {
			o.outcome.attempt(ActionAggregate, o.rules.Aggregate[0], RefusedNoBit)
		} else if !expandedByRule(options, entry.Bit) {
			steps = appendIfSafe(steps, seg, translationStep{o, ActionAggregate, o.rules.Aggregate[0], entry.Bit})
		}
	}
	return steps
}

// planAnswer appends what undoes, in a SYN-ACK, the translation of its SYN.
func planAnswer(seg *incoming, options []option, toBits, toPlain aggopt.Bits, steps []translationStep) []translationStep {
	for i := range options {
		switch o := &options[i]; {
		case !o.translatable():
		case o.Form == tcpopt.Bit && toPlain.Has(o.Bit):
			steps = appendIfSafe(steps, seg, translationStep{o, ActionExpand, reasonAnswerPlain, o.Bit})
		case o.Form == tcpopt.Plain:
			// An answer that says more than a bit can, such as a cookie, stays plain.
			if entry, ok := seg.Catalog.Bits.ByPlain(o.Raw); ok && toBits.Has(entry.Bit) {
				steps = appendIfSafe(steps, seg, translationStep{o, ActionAggregate, reasonAnswerAsBit, entry.Bit})
			}
		}
	}
	return steps
}

// appendIfSafe appends a step, or else notes its refusal in its option's outcome.
func appendIfSafe(steps []translationStep, seg *incoming, s translationStep) []translationStep {
	if refusal := translationRefusal(seg, s.option); refusal != NotRefused {
		s.option.outcome.attempt(s.action, s.reason, refusal)
		return steps
	}
	return append(steps, s)
}

// translatable reports whether a receiver would act on o, and no stricter edit
// has been chosen for it.
func (o *option) translatable() bool { return !o.ignored && o.outcome.Action < ActionRewrite }

func strippedByRule(options []option, feature tcpopt.Feature) bool {
	for i := range options {
		if o := &options[i]; o.Feature == feature && len(o.rules.Strip) != 0 {
			return true
		}
	}
	return false
}

func expandedByRule(options []option, bit aggopt.Bit) bool {
	for i := range options {
		if o := &options[i]; o.Form == tcpopt.Bit && o.Bit == bit && len(o.rules.Expand) != 0 && o.translatable() {
			return true
		}
	}
	return false
}
