// Package report turns the engine's result into the record that replay and
// watch print as JSON. Its field names are a public interface.
package report

import (
	"encoding/hex"
	"net/netip"
	"slices"

	"aggfw/internal/engine"
	"aggfw/internal/wire/tcpopt"
	"aggfw/policy"
)

// A Segment is the judgement of one segment. A command embeds it in its line.
type Segment struct {
	Phase   string `json:"phase"`
	Verdict string `json:"verdict"`
	// Anomalies and Options are never nil.
	Anomalies []string       `json:"anomalies"`
	Options   []Option       `json:"options"`
	From      string         `json:"from"`
	Client    netip.AddrPort `json:"client"`
	Server    netip.AddrPort `json:"server"`
	// Edited says that it left with other bytes than it came with.
	Edited   bool `json:"edited"`
	SpaceIn  int  `json:"space_in"`
	SpaceOut int  `json:"space_out"`
	// Cause and Reason explain a verdict other than accept.
	Cause  string `json:"cause,omitempty"`
	Reason string `json:"reason,omitempty"`
	// Rule is the file and the line of the rule that gave Reason, and LogRules has those of
	// Logs. An Option has the same two fields.
	Rule     string   `json:"rule,omitempty"`
	Logs     []string `json:"logs,omitempty"`
	LogRules []string `json:"log_rules,omitempty"`
	// Note tells of an edit that concerns no one option, and Refusal why it
	// was not made.
	Note    string `json:"note,omitempty"`
	Refusal string `json:"refusal,omitempty"`
	Error   string `json:"error,omitempty"`
	// Agreed names what became agreed with this segment.
	Agreed []string `json:"agreed,omitempty"`
}

// An Option is one option as it came, and what became of it. A nil number is
// one that the option does not have.
type Option struct {
	Name   string  `json:"name"`
	Kind   *uint32 `json:"kind,omitempty"`
	ExID   *uint32 `json:"exid,omitempty"`
	Form   string  `json:"form"`
	Group  *uint32 `json:"group,omitempty"`
	Bit    *uint32 `json:"bit,omitempty"`
	Value  *uint32 `json:"value,omitempty"`
	Data   string  `json:"data,omitempty"`
	Action string  `json:"action"`
	Reason string  `json:"reason,omitempty"`
	Rule   string  `json:"rule,omitempty"`
	// NewValue or NewData is the result of a rewrite.
	NewValue *uint32 `json:"new_value,omitempty"`
	NewData  string  `json:"new_data,omitempty"`
	// Refused is an edit that policy asked for, for RefusedReason, and Refusal
	// the safety rule that kept it from being made.
	Refused       string   `json:"refused,omitempty"`
	RefusedReason string   `json:"refused_reason,omitempty"`
	RefusedRule   string   `json:"refused_rule,omitempty"`
	Refusal       string   `json:"refusal,omitempty"`
	Logs          []string `json:"logs,omitempty"`
	LogRules      []string `json:"log_rules,omitempty"`
}

// Of returns the record of r, which shares no memory with it.
func Of(r *engine.Result) (s Segment) {
	s.Set(r)
	return s
}

// Set makes s the record of r, and reuses its Options.
func (s *Segment) Set(r *engine.Result) {
	in, options := &r.Input, s.Options
	if options == nil || cap(options) < len(in.Options) {
		options = make([]Option, len(in.Options))
	}
	options = options[:len(in.Options)]
	clear(options)
	*s = Segment{
		Phase: in.Phase.String(), Verdict: r.Verdict.String(), From: in.From.String(),
		Anomalies: in.Anomalies.Names(), Options: options,
		Client: netip.AddrPortFrom(in.Client.IP, in.Client.Port), Server: netip.AddrPortFrom(in.Server.IP, in.Server.Port),
		Edited: r.Verdict == engine.Accept && r.Data != nil, SpaceIn: r.SpaceIn, SpaceOut: r.SpaceOut,
		Cause: r.Cause.String(), Reason: r.Reason, Logs: slices.Clone(r.Logs), Note: r.Note, Refusal: r.Refusal.String(),
	}
	s.Rule, s.LogRules = r.Place.String(), rulesOf(r.Logs, r.LogPlace)
	if r.Err != nil {
		s.Error = r.Err.Error()
	}
	if r.Agreed != 0 {
		s.Agreed = r.Agreed.Names()
	}
	pool := make(numberPool, 0, 2*len(in.Options))
	for i := range in.Options {
		s.Options[i].setOption(&in.Options[i], &pool)
		s.Options[i].setOutcome(&in.Options[i], &r.Outcomes[i], &pool)
	}
}

// rulesOf returns the file and line of each of a log rule's members, if they are known.
func rulesOf(logs []string, placeOf func(string) *policy.Place) (rules []string) {
	for _, reason := range logs {
		place := placeOf(reason)
		if place == nil {
			return nil
		}
		rules = append(rules, place.String())
	}
	return rules
}

// numberPool gives the optional numbers of a record one allocation to share.
type numberPool []uint32

func (n *numberPool) add(v uint32) *uint32 {
	*n = append(*n, v)
	return &(*n)[len(*n)-1]
}

func (out *Option) setOption(o *tcpopt.Option, pool *numberPool) {
	out.Name, out.Form = o.Feature.String(), o.Form.String()
	if o.HasKind() {
		out.Kind = pool.add(uint32(o.Kind()))
	}
	if o.ExIDLen != 0 {
		out.ExID = pool.add(o.ExID)
	}
	if o.Form == tcpopt.Bit {
		out.Group, out.Bit = pool.add(uint32(o.Bit.Group)), pool.add(uint32(o.Bit.Index))
	}
	if o.HasValue {
		out.Value = pool.add(o.Value)
	} else {
		out.Data = hex.EncodeToString(o.Body())
	}
}

func (out *Option) setOutcome(o *tcpopt.Option, outcome *engine.Outcome, pool *numberPool) {
	out.Action, out.Reason, out.Logs = outcome.Action.String(), outcome.Reason, slices.Clone(outcome.Logs)
	out.Rule, out.RefusedRule = outcome.Place.String(), outcome.RefusedPlace.String()
	out.LogRules = rulesOf(outcome.Logs, outcome.LogPlace)
	switch {
	case outcome.Action != engine.ActionRewrite:
	case o.HasValue && outcome.Data == nil:
		out.NewValue = pool.add(outcome.Value)
	default:
		out.NewData = hex.EncodeToString(outcome.Data)
	}
	if outcome.Refusal != engine.NotRefused {
		out.Refused, out.RefusedReason, out.Refusal = outcome.Refused.String(), outcome.RefusedReason, outcome.Refusal.String()
	}
}
