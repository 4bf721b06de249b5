package ladder

import (
	"encoding/hex"
	"strconv"
	"strings"

	"aggfw/internal/engine"
	"aggfw/internal/wire/tcpopt"
	"aggfw/policy"
)

// Judged returns the step of a segment that one gateway has judged and, after a
// reject, the step of the reset. They share no memory with r.
func Judged(r *engine.Result) []Step {
	in := &r.Input
	sent := Leg{Options: make([]string, len(in.Options)), Space: r.SpaceIn, Payload: in.PayloadLength}
	for i := range in.Options {
		sent.Options[i] = Describe(&in.Options[i])
	}
	step := Step{Label: Label(in.Phase), From: in.From, Legs: append(make([]Leg, 0, 2), sent), Notes: Notes(r)}
	switch {
	case r.Verdict == engine.Reject:
		return []Step{step, {Label: "RST", From: in.From.Other(), Skip: 1, Legs: []Leg{{}}}}
	case r.Verdict == engine.Accept && r.Data == nil:
		step.Legs = append(step.Legs, sent)
	case r.Verdict == engine.Accept:
		step.Legs = append(step.Legs, Leg{Options: optionsAfterEdits(r, sent.Options), Space: r.SpaceOut, Payload: in.PayloadLength})
	}
	return []Step{step}
}

// optionsAfterEdits describes the options that are left after r's edits.
func optionsAfterEdits(r *engine.Result, sent []string) []string {
	options := r.Input.Options
	left := make([]string, 0, len(options)+1)
	var aggregated []string
	hasAggregated := false
	for i := 0; i < len(options); i++ {
		o, outcome := options[i], &r.Outcomes[i]
		if o.Feature == tcpopt.Aggregated {
			bits, kept := bitsAfter(r, i)
			if outcome.Action == engine.ActionStrip {
				i += bits
			}
			if bits > 0 && kept == 0 {
				continue
			}
		}
		switch outcome.Action {
		case engine.ActionStrip:
		case engine.ActionRewrite:
			o.Value = outcome.Value
			left = append(left, Describe(&o))
		case engine.ActionExpand:
			left = append(left, o.Feature.String())
		case engine.ActionAggregate:
			aggregated = append(aggregated, o.Feature.String()+"[bit]")
		default:
			hasAggregated = hasAggregated || o.Feature == tcpopt.Aggregated
			left = append(left, sent[i])
		}
	}
	if len(aggregated) > 0 && !hasAggregated {
		left = append(left, tcpopt.Aggregated.String())
	}
	return append(left, aggregated...)
}

// bitsAfter counts the bits of the Aggregated Option at index i, and those of
// them that stay in it.
func bitsAfter(r *engine.Result, i int) (bits, kept int) {
	for i++; i < len(r.Outcomes) && r.Input.Options[i].Form == tcpopt.Bit; i++ {
		bits++
		if a := r.Outcomes[i].Action; a != engine.ActionStrip && a != engine.ActionExpand {
			kept++
		}
	}
	return bits, kept
}

// Notes tells all that a gateway found in a segment, did to it and refused to
// do, and for which reasons.
func Notes(r *engine.Result) []Note {
	var notes []Note
	addRule := func(what, reason string, place *policy.Place) {
		if reason != "" {
			what += ": " + reason
		}
		notes = append(notes, Note{Text: what, Rule: place.String()})
	}
	add := func(what, reason string) { addRule(what, reason, nil) }
	if r.Input.Anomalies != 0 {
		add("anomaly", strings.Join(r.Input.Anomalies.Names(), ", "))
	}
	if r.Err != nil {
		add("the policy failed", r.Err.Error())
	}
	verdictListed := false
	for i := range r.Outcomes {
		o, outcome := &r.Input.Options[i], &r.Outcomes[i]
		if outcome.Action > engine.ActionLog {
			addRule(outcome.Action.String()+" "+Describe(o)+rewriteSuffix(o, outcome), outcome.Reason, outcome.Place)
			verdictListed = verdictListed || outcome.Action.String() == r.Verdict.String() && outcome.Reason == r.Reason
		}
		if outcome.Refusal != engine.NotRefused {
			addRule("refused to "+outcome.Refused.String()+" "+Describe(o), outcome.RefusedReason, outcome.RefusedPlace)
			add("  "+outcome.Refusal.String(), outcome.Refusal.Explain())
		}
		for _, reason := range outcome.Logs {
			addRule("log "+Describe(o), reason, outcome.LogPlace(reason))
		}
	}
	for _, reason := range r.Logs {
		addRule("log", reason, r.LogPlace(reason))
	}
	if r.Note != "" {
		add(r.Note, "")
	}
	if r.Refusal != engine.NotRefused {
		add("  refused, "+r.Refusal.String(), r.Refusal.Explain())
	}
	if r.Verdict != engine.Accept && !verdictListed {
		what := r.Verdict.String()
		if r.Cause != engine.ByPolicy && r.Cause != engine.NotStopped {
			what += " (" + r.Cause.String() + ")"
		}
		addRule(what, r.Reason, r.Place)
	}
	return notes
}

func rewriteSuffix(o *tcpopt.Option, outcome *engine.Outcome) string {
	switch {
	case outcome.Action != engine.ActionRewrite:
		return ""
	case o.HasValue && outcome.Data == nil:
		return " to " + strconv.FormatUint(uint64(outcome.Value), 10)
	}
	return " to 0x" + hex.EncodeToString(outcome.Data)
}
