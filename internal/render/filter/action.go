package filter

import (
	"slices"
	"strings"

	"aggfw/internal/engine"
	"aggfw/internal/text/suggest"
	"aggfw/internal/wire/tcpopt"
)

// An actionSet is what was done, refused and found, with a bit for each word
// that a report has for it.
type actionSet struct {
	actions, refusals, causes uint32
	anomalies                 tcpopt.Anomalies
}

// The bits of actions beyond those of engine.Action.
const (
	anyRefusal = 1 << (engine.NumActions + iota)
	anyAnomaly
	anyFailure
	anyEdit
)

// Actions returns the main names that Filter.Actions can hold. It can also hold
// that of an anomaly, of a refusal, or of a cause for stopping a segment.
func Actions() []string {
	var names []string
	for a := range engine.Action(engine.NumActions) {
		names = append(names, a.String())
	}
	return append(names, "refused", "anomaly", "failure", "edited")
}

// pastTenseActions are the actions as tables and the log have them.
var pastTenseActions = map[string]string{
	"accepted": "accept", "logged": "log", "aggregated": "aggregate", "expanded": "expand",
	"rewritten": "rewrite", "stripped": "strip", "rejected": "reject", "dropped": "drop",
}

func (s *actionSet) addNamed(text string) error {
	name := strings.ToLower(text)
	if action, ok := pastTenseActions[name]; ok {
		name = action
	}
	known := Actions()
	if i := slices.Index(known, name); i >= 0 {
		s.actions |= 1 << i
	}
	isNamed := func(word string) bool {
		known = append(known, word)
		return word == name
	}
	for r := engine.NotRefused + 1; r < engine.NumRefusals; r++ {
		s.refusals |= bitsIf(isNamed(r.String()), 1<<r)
	}
	for c := engine.NotStopped + 1; c < engine.NumCauses; c++ {
		s.causes |= bitsIf(isNamed(c.String()), 1<<c)
	}
	for a := range tcpopt.Anomaly(tcpopt.NumAnomalies) {
		if isNamed(a.String()) {
			s.anomalies.Add(a)
		}
	}
	if slices.Contains(known, name) {
		return nil
	} else if near, ok := suggest.Closest(name, known); ok {
		return errorf("%q is not an action (did you mean %q?)", text, near)
	}
	return errorf("%q is not an action: choose from %s, or name an anomaly or a refusal", text, strings.Join(Actions(), ", "))
}

func (s *actionSet) add(e *engine.Explanation) {
	refused := e.Refusal != engine.NotRefused
	s.actions |= bitsIf(!refused && e.Action != engine.ActionAccept, 1<<e.Action) | bitsIf(refused, anyRefusal) |
		bitsIf(e.Anomalies != 0, anyAnomaly) | bitsIf(e.Failed, anyFailure) |
		bitsIf(!refused && (e.Action > engine.ActionLog && e.Action < engine.ActionReject || e.Action == engine.ActionAccept && e.Reason != ""), anyEdit)
	s.refusals |= bitsIf(refused, 1<<e.Refusal)
	s.causes |= bitsIf(e.Cause != engine.NotStopped, 1<<e.Cause)
	s.anomalies |= e.Anomalies
}

// selects reports whether s is empty, or has any of what was done.
func (s actionSet) selects(happened actionSet) bool {
	if happened.actions == 0 {
		happened.actions = 1 << engine.ActionAccept
	}
	return s == actionSet{} || s.actions&happened.actions|s.refusals&happened.refusals|s.causes&happened.causes != 0 || s.anomalies&happened.anomalies != 0
}

func bitsIf(condition bool, bits uint32) uint32 {
	if condition {
		return bits
	}
	return 0
}
