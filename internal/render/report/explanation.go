package report

import (
	"fmt"
	"strings"

	"aggfw/internal/engine"
	"aggfw/internal/render/ladder"
)

// An Explanation is one thing that was done to a connection or to a host's
// segments, or refused, or found in them.
type Explanation struct {
	Phase string `json:"phase"`
	From  string `json:"from"`
	// Action is "accept" for what was only found. With Refusal, it was not taken.
	Action  string `json:"action"`
	Refusal string `json:"refusal,omitempty"`
	// Name is the option's name in policy, and Option the option as a ladder has it.
	Name     string `json:"name,omitempty"`
	Option   string `json:"option,omitempty"`
	NewValue uint32 `json:"new_value,omitempty"`
	Cause    string `json:"cause,omitempty"`
	Reason   string `json:"reason,omitempty"`
	// Rule is the file and the line of the rule that gave the reason.
	Rule      string   `json:"rule,omitempty"`
	Anomalies []string `json:"anomalies,omitempty"`
	Failed    bool     `json:"policy_failed,omitempty"`
}

// Explain returns the record of e, unless e says only that an option was there.
func Explain(e engine.Explanation) (out Explanation, ok bool) {
	out = Explanation{
		Phase: e.Phase.String(), From: e.From.String(), Action: e.Action.String(), Refusal: e.Refusal.String(),
		NewValue: e.NewValue, Cause: e.Cause.String(), Reason: strings.ToValidUTF8(e.Reason, ""), Rule: e.Place.String(), Failed: e.Failed,
	}
	if e.HasOption {
		out.Name, out.Option = e.Option.Feature.String(), ladder.DescribeID(e.Option)
	}
	if e.Anomalies != 0 {
		out.Anomalies = e.Anomalies.Names()
	}
	return out, e.Action != engine.ActionAccept || !e.HasOption
}

// Text returns one line that is safe for a terminal:
//
//	syn: rewrite mss=1460 to 1360: for the tunnel (policy/vpn.rego:7)
func (e *Explanation) Text() string {
	var what []string
	if len(e.Anomalies) != 0 {
		what = append(what, "anomaly: "+strings.Join(e.Anomalies, ", "))
	}
	if e.Failed {
		what = append(what, "the policy failed")
	}
	if action := e.actionText(); action != "" {
		what = append(what, action)
	}
	if e.Refusal != "" {
		what = append(what, "refused as "+e.Refusal+explainRefusal(e.Refusal))
	}
	phase := e.Phase
	if phase == "ack" {
		phase += " from the " + e.From
	}
	return ladder.Safe(phase + ": " + strings.Join(what, "; "))
}

func (e *Explanation) actionText() string {
	if e.Action == engine.ActionAccept.String() {
		return e.Reason
	}
	text := strings.TrimSpace(e.Action + " " + e.Option)
	if e.Refusal != "" {
		text = "asked to " + text
	}
	if e.NewValue != 0 {
		text += fmt.Sprint(" to ", e.NewValue)
	}
	if e.Cause != "" && e.Cause != engine.ByPolicy.String() {
		text += " (" + e.Cause + ")"
	}
	if e.Reason != "" {
		text += ": " + e.Reason
	}
	return ladder.WithRule(text, e.Rule)
}

func explainRefusal(name string) string {
	for r := range engine.Refusal(engine.NumRefusals) {
		if r.String() == name {
			return ": " + r.Explain()
		}
	}
	return ""
}
