package check

import (
	"slices"
	"strings"

	"aggfw/internal/scheme/schemes"
	"aggfw/internal/wire/tcpopt"
	"aggfw/policy/internal/analysis"
	"aggfw/policy/internal/field"
	"aggfw/policy/internal/rules"
)

// checkSafety warns of edits that the engine's safety rules would refuse.
func (c *Checker) checkSafety() {
	var edits []edit
	var turnedOff tcpopt.Set
	for _, d := range c.analysis.Roots[rules.Option] {
		rule := rules.NameOf(d.Rule)
		if rule == rules.Drop || rule == rules.Reject || rule == rules.Log || d.Conditions.Reads == 0 {
			continue
		}
		if r, known := c.scopeOf(d.Conditions); known && r.names != 0 {
			edits = append(edits, edit{d, r})
			turnedOff |= namesIf(rule == rules.Strip, r.phases[tcpopt.PhaseSYN])
		}
	}
	for _, e := range edits {
		rule := rules.NameOf(e.Rule)
		for _, f := range c.refusals(&e, turnedOff) {
			if what := strings.Join(f.names.Names(), ", "); f.names != 0 && f.names&^e.singledOut() == 0 {
				c.warn(e.Rule.Location, "%s of %s would be refused: %s", rule, what, f.cause)
			} else if f.names != 0 {
				c.warn(e.Rule.Location, "%s would be refused: %s", rule, f.cause)
			}
		}
	}
}

// An edit is a definition of a rule that changes options.
type edit struct {
	*analysis.Definition
	scope
}

type refusal struct {
	names tcpopt.Set
	cause string
}

func namesIf(condition bool, names tcpopt.Set) tcpopt.Set {
	if condition {
		return names
	}
	return 0
}

// refusals returns what would be refused of an edit, in a policy that may strip
// the features in turnedOff from a SYN.
func (c *Checker) refusals(e *edit, turnedOff tcpopt.Set) []refusal {
	signature := refusal{e.singledOut() & tcpopt.Signatures, "a signature is never edited; drop or reject the segment instead"}
	notSYN := refusal{namesIf(e.phases[tcpopt.PhaseSYN] == 0, e.names), "translation is chosen in the SYN"}
	switch rules.NameOf(e.Rule) {
	case rules.Strip:
		return append(e.stripRefusals(turnedOff), signature)
	case rules.Rewrite:
		return append(e.rewriteRefusals(c.members[e.Rule]), signature)
	case rules.Expand:
		return []refusal{notSYN, {namesIf(e.forms[tcpopt.Bit] == 0, e.names), `only an option whose form is "bit" can be expanded`}}
	default:
		return []refusal{signature, notSYN, {namesIf(e.forms[tcpopt.Plain] == 0, e.names), `only an option whose form is "plain" can be aggregated`}}
	}
}

func (e *edit) stripRefusals(turnedOff tcpopt.Set) (found []refusal) {
	reads := e.Conditions.Reads | e.Conditions.Others
	if reads&(field.Negotiation.Leaves()|1<<field.Anomalies) != 0 {
		return nil // what a rule does about an unoffered option is allowed after the SYN
	}
	unnamed := reads&(1<<field.Name|field.Optional) == 0
	late := (e.singledOut() | namesIf(unnamed, e.names)) &^ e.phases[tcpopt.PhaseSYN]
	mustAgree := late & (tcpopt.MustAgree | namesIf(e.onlyBits(), e.names))
	var kept tcpopt.Set
	for f := range e.singledOut().All() {
		switch t := tcpopt.ToleranceOf(f, tcpopt.MPCapable); {
		case f == tcpopt.MPTCP:
			kept |= namesIf(e.stripsKeptSubtype(), 1<<f)
		case t.Offers != 0 && !t.Offers.Has(f):
			mustAgree &^= 1 << f
			offers := strings.Join(t.Offers.Names(), " and ")
			found = append(found, refusal{namesIf(t.Offers&turnedOff == 0, 1<<f), "the connection relies on it; strip " + offers + " from the SYN"})
		case t.Strip == tcpopt.StripFromHandshake:
			kept |= late & (1 << f) &^ e.phases[tcpopt.PhaseSYNACK]
		}
	}
	return append(found,
		refusal{kept &^ mustAgree, "once agreed it stays for the connection's life; strip it from the SYN"},
		refusal{mustAgree, "both ends must agree on it, so it is stripped from the SYN or not at all"})
}

// stripsKeptSubtype reports whether a strip rule matches an MPTCP option after the
// handshake that may not be stripped there, without also stripping MPTCP from the
// handshake.
func (r *scope) stripsKeptSubtype() bool {
	for s := range tcpopt.UnknownSubtype + 1 {
		t, negotiatedBy := tcpopt.ToleranceOf(tcpopt.MPTCP, s), s
		if t.Late {
			negotiatedBy = tcpopt.MPCapable
		}
		strippedInHandshake := r.subtypes[tcpopt.PhaseSYN][negotiatedBy] || r.subtypes[tcpopt.PhaseSYNACK][negotiatedBy]
		if r.subtypes[tcpopt.PhaseACK][s] && t.Strip != tcpopt.StripAnywhere && !strippedInHandshake {
			return true
		}
	}
	return false
}

func (e *edit) rewriteRefusals(m analysis.Member) []refusal {
	fixed := namesIf(e.onlyBits(), e.names)
	for f := range (e.singledOut() &^ tcpopt.Signatures).All() {
		fixed |= namesIf(!tcpopt.ToleranceOf(f, tcpopt.MPCapable).Rewrite, 1<<f)
	}
	value, zero := givesValue(m)
	valueless := namesIf(value, e.singledOut()&^tcpopt.Signatures&^tcpopt.SetOf(tcpopt.MSS, tcpopt.WindowScale, tcpopt.UserTimeout))
	const noValue = "only mss and user_timeout have a value"
	return []refusal{
		{fixed &^ valueless, "both ends must see the same value"},
		{fixed & valueless, "both ends must see the same bytes, and " + noValue + " to change"},
		{valueless &^ fixed, noValue + `; give {"data": "hex"}`},
		{namesIf(zero, e.names), "the value cannot be 0"},
		{namesIf(!e.anyEditable(), e.names&^fixed), "inner options are TCP data, which is never edited; reject the segment instead"},
	}
}

// anyEditable reports whether the rule may fire for an option whose bytes can change.
func (r *scope) anyEditable() bool {
	return slices.ContainsFunc(schemes.Forms(), func(f tcpopt.Form) bool { return r.forms[f] != 0 && schemes.AreaOf(f).Editable() })
}

// givesValue reports whether a rewrite always gives a value, and whether always 0.
func givesValue(m analysis.Member) (value, zero bool) {
	if m.Unknown || m.Collection || len(m.Constants)+len(m.Objects) == 0 {
		return false, false
	}
	value = !slices.ContainsFunc(m.Objects, func(o map[string]analysis.Member) bool { _, ok := o["value"]; return !ok })
	zero = len(m.Objects) == 0
	for _, t := range m.Constants {
		edit, _ := rules.DecodeEdit(t.Value)
		value, zero = value && edit.Data == nil, zero && edit.Value == 0
	}
	return value, value && zero
}
