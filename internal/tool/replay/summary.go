package replay

import (
	"fmt"
	"strings"

	"aggfw/aggopt"
	"aggfw/internal/engine"
	"aggfw/internal/render/ladder"
	"aggfw/internal/wire/capture"
	"aggfw/internal/wire/tcpopt"
	"aggfw/policy"
)

// A policy can put an address in a reason, and a capture can hold any ExID, so
// beyond these bounds rows are lumped together.
const (
	maxRows      = 500
	maxReasonLen = 200
	otherReasons = "(other reasons)"
)

// An optionKey is a row of the table by option.
type optionKey struct {
	feature tcpopt.Feature
	form    tcpopt.Form
	// The rest tell unknown options apart.
	bit  aggopt.Bit
	kind uint8
	exID uint32
}

type optionCount struct {
	name          string
	seen, refused int
	actions       [engine.NumActions]int
}

// A ruleKey is a row of the table by rule.
type ruleKey struct {
	action  string
	option  *optionCount // nil for the segment
	reason  string
	refusal engine.Refusal
	place   *policy.Place
}

// A summary counts frames by what became of them, and judgements by option and
// rule.
type summary struct {
	// Every frame is in one of these.
	judged, duplicates, unqueued int
	skips                        [capture.NumSkips]struct{ frames, first int }

	// All but failures counts only the segments that pass the filter.
	filteredOut              int
	segments, edited         int
	verdicts                 [engine.Reject + 1]int
	failures, failuresBefore failures
	connections              int
	affected, changed        int

	options   map[optionKey]*optionCount
	rules     map[ruleKey]int
	anomalies [tcpopt.NumAnomalies]int
}

// failures are the segments on which a policy failed.
type failures struct {
	segments int
	first    string
}

func (f *failures) count(frame int, r *engine.Result) {
	if r == nil || r.Err == nil {
		return
	} else if f.segments++; f.segments == 1 {
		f.first = fmt.Sprintf("frame %d: %s", frame, ladder.Safe(r.Err.Error()))
	}
}

func (totals *summary) skip(frame int, why capture.Skip) {
	s := &totals.skips[why]
	if s.frames++; s.first == 0 || frame < s.first {
		s.first = frame
	}
}

// countOnce counts a connection the first time that something is true of it.
func countOnce(count *int, counted *bool, is bool) {
	if is && !*counted {
		*count, *counted = *count+1, true
	}
}

func (totals *summary) count(s *judgedSegment) {
	r := s.result
	totals.judged += s.Fragments
	totals.failures.count(s.Frame, r)
	totals.failuresBefore.count(s.Frame, s.before)
	if !s.selected {
		totals.filteredOut++
		return
	}
	totals.segments++
	totals.verdicts[r.Verdict]++
	if r.Verdict == engine.Accept && r.Data != nil {
		totals.edited++
	}
	countOnce(&totals.connections, &s.conn.counted, true)
	countOnce(&totals.affected, &s.conn.affected, r.Notable())
	countOnce(&totals.changed, &s.conn.changed, s.changed)
}

// tabulate adds a judgement to the tables.
func (totals *summary) tabulate(r *engine.Result) {
	for a := range r.Input.Anomalies.All() {
		totals.anomalies[a]++
	}
	verdictListed := false
	for i := range r.Outcomes {
		out := &r.Outcomes[i]
		totals.countOption(totals.option(&r.Input.Options[i]), out)
		verdictListed = verdictListed || out.Action >= engine.ActionReject && out.Reason == r.Reason
	}
	for _, reason := range r.Logs {
		totals.rule(ruleKey{action: "log", reason: reason, place: r.LogPlace(reason)})
	}
	if r.Verdict != engine.Accept && !verdictListed {
		totals.rule(ruleKey{action: r.Verdict.String(), reason: r.Reason, place: r.Place})
	}
}

func (totals *summary) countOption(c *optionCount, out *engine.Outcome) {
	c.seen++
	c.actions[out.Action]++
	if out.Action > engine.ActionLog {
		totals.rule(ruleKey{action: out.Action.String(), option: c, reason: out.Reason, place: out.Place})
	}
	if out.Refusal != engine.NotRefused {
		c.refused++
		totals.rule(ruleKey{out.Refused.String(), c, out.RefusedReason, out.Refusal, out.RefusedPlace})
	}
	for _, reason := range out.Logs {
		totals.rule(ruleKey{action: "log", option: c, reason: reason, place: out.LogPlace(reason)})
	}
}

func (totals *summary) option(o *tcpopt.Option) *optionCount {
	key := optionKey{feature: o.Feature, form: o.Form}
	named := tcpopt.Option{Feature: o.Feature}
	if o.Feature == tcpopt.Unknown {
		exact := optionKey{o.Feature, o.Form, o.Bit, 0, o.ExID}
		if o.HasKind() {
			exact.kind = o.Kind()
		}
		if len(totals.options) < maxRows || totals.options[exact] != nil {
			if key, named = exact, *o; o.Form != tcpopt.Bit {
				named.Form = tcpopt.Plain
			}
		}
	}
	c := totals.options[key]
	if c == nil {
		c = &optionCount{name: ladder.Describe(&named)}
		totals.options[key] = c
	}
	return c
}

func (totals *summary) rule(key ruleKey) {
	if len(key.reason) > maxReasonLen {
		key.reason = strings.ToValidUTF8(key.reason[:maxReasonLen], "") + "…"
	}
	if len(totals.rules) >= maxRows && totals.rules[key] == 0 {
		key = ruleKey{action: key.action, reason: otherReasons, place: key.place}
	}
	totals.rules[key]++
}
