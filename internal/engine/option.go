package engine

import (
	"aggfw/aggopt"
	"aggfw/internal/scheme"
	"aggfw/internal/wire/tcpopt"
	"aggfw/policy"
)

// An option is the one record of an option, or of a bit. Three stages each fill
// in a part.
type option struct {
	// From collect.
	tcpopt.Option
	area   scheme.Area
	offset int // in its area
	// parent is the index of a bit's Aggregated Option, and bits are those that an
	// Aggregated Option has.
	parent int
	bits   aggopt.Bits
	// fault, if faulty, is the anomaly whose repair is to remove the option.
	fault  tcpopt.Anomaly
	faulty bool
	// ignored marks an option that negotiates nothing, as no receiver would act on it.
	ignored bool
	// unoffered marks an answer to what the gateway has not forwarded.
	unoffered bool
	// dropEmptyBlocks marks an Aggregated Option whose repair is to remove its empty
	// blocks.
	dropEmptyBlocks bool

	// From ask. rules is never nil. parameter marks a value that belongs to the
	// handshake, but comes after it.
	rules     *policy.Decision
	parameter bool

	// From decide, resolve and translate, which each may make it stricter.
	outcome Outcome
	// chosenRewrite is the rule whose rewrite was attempted, if one was.
	chosenRewrite *policy.Place
	// cleared are the bits to take out of an Aggregated Option. emptied says that the
	// option is stripped only because no bit is left.
	cleared aggopt.Bits
	emptied bool
}

// noRules is the decision when no rule fired.
var noRules policy.Decision

// attempt records an edit if refusal is NotRefused, and reports whether it did. Otherwise
// it records the refusal, unless there is an earlier one.
func (out *Outcome) attempt(action Action, reason string, refusal Refusal) bool {
	if refusal == NotRefused {
		out.Action, out.Reason = action, reason
	} else if out.Refusal == NotRefused {
		out.Refusal, out.Refused, out.RefusedReason = refusal, action, reason
	}
	return refusal == NotRefused
}
