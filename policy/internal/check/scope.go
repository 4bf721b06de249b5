package check

import (
	"aggfw/internal/scheme/schemes"
	"aggfw/internal/wire/tcpopt"
	"aggfw/policy/internal/analysis"
	"aggfw/policy/internal/field"
)

// trialSteps bounds the trials of rules' conditions to about a second. Beyond it some
// warnings are missed.
const trialSteps = 1_000_000

// A scope is where a rule may fire: the names, for each phase and each form.
type scope struct {
	phases [tcpopt.PhaseACK + 1]tcpopt.Set
	forms  [tcpopt.NumForms]tcpopt.Set
	names  tcpopt.Set
	// subtypes has those of MPTCP, for each phase.
	subtypes [tcpopt.PhaseACK + 1][tcpopt.UnknownSubtype + 1]bool
}

var phasesAndSenders = []field.Situation{
	{Phase: tcpopt.PhaseSYN, From: tcpopt.Client}, {Phase: tcpopt.PhaseSYNACK, From: tcpopt.Server},
	{Phase: tcpopt.PhaseACK, From: tcpopt.Client}, {Phase: tcpopt.PhaseACK, From: tcpopt.Server},
}

func (c *Checker) scopeOf(conditions analysis.Conditions) (r scope, known bool) {
	if len(conditions.Query) == 0 {
		return r, false
	}
	if earlier := c.scopes[analysis.IDOf(conditions.Query)]; earlier != nil {
		return *earlier, true
	}
	outcomes := map[field.Situation]analysis.Outcome{}
	for s := range situations {
		seen := onlyFieldsRead(s, conditions.Reads)
		if _, tried := outcomes[seen]; !tried {
			outcomes[seen] = c.try(seen, conditions.Query, &c.budget)
		}
		switch outcomes[seen] {
		case analysis.Undecided:
			return r, false
		case analysis.Holds:
			r.add(s)
		case analysis.Refuted:
		}
	}
	c.scopes[analysis.IDOf(conditions.Query)] = &r
	return r, true
}

// situations yields every situation of an option.
func situations(yield func(field.Situation) bool) {
	for _, s := range phasesAndSenders {
		for _, s.Form = range schemes.Forms() {
			for s.Name = range tcpopt.Features().All() {
				last := tcpopt.MPCapable
				if s.Name == tcpopt.MPTCP && s.Form != tcpopt.Bit {
					last = tcpopt.UnknownSubtype
				}
				for s.Subtype = tcpopt.MPCapable; s.Subtype <= last; s.Subtype++ {
					if !yield(s) {
						return
					}
				}
			}
		}
	}
}

func (r *scope) add(s field.Situation) {
	r.names.Add(s.Name)
	r.phases[s.Phase].Add(s.Name)
	r.forms[s.Form].Add(s.Name)
	if s.Name == tcpopt.MPTCP {
		r.subtypes[s.Phase][s.Subtype] = true
	}
}

// CanFire reports whether a rule of package aggfw.option may fire at all. Its
// data may have turned it off.
func (c *Checker) CanFire(d *analysis.Definition) bool {
	r, known := c.scopeOf(d.Conditions)
	return !known || r.names != 0
}

// onlyFieldsRead clears the fields that are not read, so that situations which differ only
// in those are tried once.
func onlyFieldsRead(s field.Situation, reads field.Set) (out field.Situation) {
	if reads.Has(field.Phase) {
		out.Phase = s.Phase
	}
	if reads.Has(field.From) {
		out.From = s.From
	}
	if reads.Has(field.Name) {
		out.Name = s.Name
	}
	if reads.Has(field.Form) {
		out.Form = s.Form
	}
	if reads.Has(field.Subtype) && s.Name == tcpopt.MPTCP {
		out.Name, out.Subtype = s.Name, s.Subtype
	}
	return out
}

// singledOut returns the options that the rule is aimed at. It returns none for a rule
// that matches most options, such as an allow-list, which relies on the safety rules to
// spare some.
func (r *scope) singledOut() tcpopt.Set {
	if len(r.names.Names()) > len(tcpopt.Features().Names())/2 {
		return 0
	}
	return r.names
}

func (r *scope) onlyBits() bool {
	others := r.forms
	others[tcpopt.Bit] = 0
	return others == [tcpopt.NumForms]tcpopt.Set{}
}
