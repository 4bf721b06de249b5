package engine

import (
	"cmp"
	"iter"
	"strings"

	"aggfw/internal/wire/tcpopt"
	"aggfw/policy"
)

// An Explanation is one thing that was found in a segment, done to it or refused,
// and why. It is comparable, and shares no memory with the packet.
type Explanation struct {
	Phase tcpopt.Phase
	From  tcpopt.Side
	// Action was taken, unless Refusal says why not. It is ActionAccept for what
	// was only found: an unknown option, anomalies, a failure or a Result.Note.
	Action  Action
	Refusal Refusal
	// Cause is set when the action stopped the segment.
	Cause Cause
	// Failed says that the policy failed on the segment.
	Failed    bool
	HasOption bool
	Option    tcpopt.ID
	// NewValue is the option's value after a rewrite, or 0.
	NewValue  uint32
	Anomalies tcpopt.Anomalies
	// Reason has at most maxReasonLen bytes. Place is nil if no rule gave it.
	Reason string
	Place  *policy.Place
}

const maxReasonLen = 200

// Detached returns a copy of e that is fit to keep: a truncated Reason no longer holds the
// whole string in memory.
func (e Explanation) Detached() Explanation {
	if len(e.Reason) == maxReasonLen {
		e.Reason = strings.Clone(e.Reason)
	}
	return e
}

// Explanations yields everything about a judgement beyond a plain accept, the most
// important first. It does not allocate.
func (r *Result) Explanations() iter.Seq[Explanation] {
	return func(yield func(Explanation) bool) {
		more := true
		emit := func(e Explanation, option int) {
			e.Phase, e.From, e.Reason = r.Input.Phase, r.Input.From, e.Reason[:min(len(e.Reason), maxReasonLen)]
			if option >= 0 {
				e.HasOption, e.Option = true, r.Input.Options[option].ID()
			}
			more = more && yield(e)
		}
		if r.Verdict != Accept {
			action := ActionDrop
			if r.Verdict == Reject {
				action = ActionReject
			}
			emit(Explanation{Action: action, Cause: r.Cause, Reason: r.Reason, Place: r.Place}, r.stoppedBy())
		}
		for i := range r.Outcomes {
			out := &r.Outcomes[i]
			if out.Action > ActionLog && out.Action < ActionReject && r.Verdict == Accept {
				emit(Explanation{Action: out.Action, NewValue: out.Value, Reason: out.Reason, Place: out.Place}, i)
			}
			if out.Refusal != NotRefused {
				emit(Explanation{Action: out.Refused, Refusal: out.Refusal, Reason: out.RefusedReason, Place: out.RefusedPlace}, i)
			}
		}
		if r.Input.Anomalies != 0 || r.Err != nil {
			emit(Explanation{Anomalies: r.Input.Anomalies, Failed: r.Err != nil}, -1)
		}
		if r.Note != "" || r.Refusal != NotRefused {
			emit(Explanation{Reason: r.Note, Refusal: r.Refusal}, -1)
		}
		for _, reason := range r.Logs {
			emit(Explanation{Action: ActionLog, Reason: reason, Place: r.LogPlace(reason)}, -1)
		}
		for i := range r.Outcomes {
			out := &r.Outcomes[i]
			for _, reason := range out.Logs {
				emit(Explanation{Action: ActionLog, Reason: reason, Place: out.LogPlace(reason)}, i)
			}
			if r.Input.Options[i].Feature == tcpopt.Unknown && len(out.Logs) == 0 && (out.Action == ActionAccept || r.Verdict != Accept) {
				emit(Explanation{}, i)
			}
		}
	}
}

// stoppedBy returns the index of the option that gave the verdict, or -1.
func (r *Result) stoppedBy() int {
	for i := range r.Outcomes {
		if out := &r.Outcomes[i]; out.Action >= ActionReject && out.Reason == r.Reason {
			return i
		}
	}
	return -1
}

// LogPlace returns the rule that gave one of Logs.
func (r *Result) LogPlace(reason string) *policy.Place { return placeOf(r.rules, ActionLog, reason) }

// LogPlace returns the rule that gave one of Logs.
func (out *Outcome) LogPlace(reason string) *policy.Place {
	return placeOf(out.rules, ActionLog, reason)
}

// placeOf returns the rule behind an action, which has the rule's name, or nil if
// the reason is the engine's own.
func placeOf(rules *policy.Decision, action Action, reason string) *policy.Place {
	if action == ActionAccept {
		return nil
	}
	place := rules.Place(action.String(), reason)
	if place == nil && action == ActionReject { // an option that cannot be stripped
		return rules.Place(ActionStrip.String(), reason)
	}
	return place
}

// outcomeWithRules returns an option's outcome with the rules behind it.
func outcomeWithRules(options []option, o *option) Outcome {
	out := o.outcome
	out.rules = o.rules
	out.RefusedPlace = placeOf(o.rules, out.Refused, out.RefusedReason)
	if out.Action == ActionRewrite { // a rewrite may have no reason by which to find its rule
		out.Place = o.chosenRewrite
	} else if out.Place = placeOf(o.rules, out.Action, out.Reason); out.Place == nil && out.Action == ActionStrip && o.Form == tcpopt.Bit {
		out.Place = placeOf(options[o.parent].rules, ActionStrip, out.Reason) // the bit was stripped with its Aggregated Option
	}
	if out.Refused == ActionRewrite && out.Refusal != RefusedBadRewrite {
		out.RefusedPlace = cmp.Or(o.chosenRewrite, out.RefusedPlace)
	}
	return out
}

// verdictPlace returns the rule that stopped a segment, or nil if none did.
func (r *Result) verdictPlace() *policy.Place {
	if r.Cause != ByPolicy {
		return nil
	} else if i := r.stoppedBy(); i >= 0 {
		return r.Outcomes[i].Place
	}
	return cmp.Or(placeOf(r.rules, ActionDrop, r.Reason), placeOf(r.rules, ActionReject, r.Reason))
}
