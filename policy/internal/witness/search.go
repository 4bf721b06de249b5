package witness

import (
	"fmt"
	"slices"

	"github.com/open-policy-agent/opa/v1/ast"

	"aggfw/policy/internal/analysis"
	"aggfw/policy/internal/field"
	"aggfw/policy/internal/rules"
)

// A search gives values to fields one at a time, and backtracks as soon as a fact or a
// condition is false. Each is checked once all its fields have values.
type search struct {
	*Finder
	pkg        *rules.Package
	facts      []Fact
	conditions []Condition
	// fields are those that get values, from candidates.
	fields     field.Set
	candidates [field.Shape][]*ast.Term

	in        Input
	budget    analysis.Budget
	undecided bool
}

func (f *Finder) find(pkg *rules.Package, conditions []Condition, facts []Fact) analysis.Outcome {
	steps := min(f.stepsLeft, stepsPerSearch)
	if steps <= 0 {
		return analysis.Undecided
	}
	s := &search{Finder: f, pkg: pkg, conditions: conditions, budget: analysis.Budget{Steps: steps}}
	defer func() { f.stepsLeft -= steps - s.budget.Steps }()
	s.facts, s.fields = applicableFacts(facts, fieldsOf(pkg, conditions))
	for name := range s.fields.All() {
		if s.candidates[name] = s.valuesOf(name); s.candidates[name] == nil {
			return analysis.Undecided
		}
	}

	if !s.holds(func(needs field.Set) bool { return needs == 0 }) {
		return analysis.Refuted
	}
	for rest := s.fields; rest != 0; {
		group := s.connectedFields(first(rest))
		if rest &^= group; !s.assign(group, 0) {
			return analysis.Refuted
		}
	}
	if s.undecided {
		return analysis.Undecided
	}
	return analysis.Holds
}

// valuesOf returns the values to try for a field, or nil if there are too many.
func (s *search) valuesOf(f field.Field) []*ast.Term {
	key, uses := []byte{byte(f)}, []analysis.Use(nil)
	for _, c := range s.conditions {
		if c.Fields&sameFieldOfEachEnd(f) != 0 {
			key, uses = fmt.Appendf(key, "%p", analysis.IDOf(c.query)), append(uses, c.Uses...)
		}
	}
	found, known := s.knownValues[string(key)]
	if !known {
		found = values(f, uses)
		s.knownValues[string(key)] = found
		s.budget.Steps -= len(found)
	}
	return found
}

// applicableFacts returns the facts that apply to some fields, and those fields together
// with all that the facts also need.
func applicableFacts(all []Fact, fields field.Set) ([]Fact, field.Set) {
	for {
		var facts []Fact
		before := fields
		for _, fact := range all {
			if fact.AppliesTo&^before == 0 {
				facts, fields = append(facts, fact), fields|fact.AlsoNeeds
			}
		}
		if fields == before {
			return facts, fields
		}
	}
}

func first(fields field.Set) field.Field {
	f, _ := fields.Only()
	return f
}

// connectedFields returns the fields that facts and conditions connect with f. Each such
// group is searched alone, so that a dead end in one does not multiply the others' work.
func (s *search) connectedFields(f field.Field) field.Set {
	ties := make([]field.Set, 0, len(s.facts)+len(s.conditions))
	for _, fact := range s.facts {
		ties = append(ties, fact.AppliesTo|fact.AlsoNeeds)
	}
	for _, c := range s.conditions {
		ties = append(ties, c.Fields&s.fields)
	}
	group := field.Set(1 << f)
	for {
		i := slices.IndexFunc(ties, func(tie field.Set) bool { return tie&group != 0 && tie&^group != 0 })
		if i < 0 {
			return group
		}
		group |= ties[i]
	}
}

// assign reports whether the fields in rest can get values that pass, given those in done.
func (s *search) assign(rest, done field.Set) bool {
	if rest == 0 {
		return true
	}
	f := first(rest)
	for other := range rest.All() {
		if len(s.candidates[other]) < len(s.candidates[f]) {
			f = other // so that the longest loop runs the fewest times
		}
	}
	done |= 1 << f
	for _, value := range s.candidates[f] {
		if s.budget.Steps--; s.budget.Steps <= 0 {
			s.undecided = true
			return true
		}
		s.in[f] = value
		if s.holds(func(needs field.Set) bool { return needs.Has(f) && needs&^done == 0 }) && s.assign(rest&^done, done) {
			return true
		}
	}
	return false
}

// holds checks the facts and the conditions that are due.
func (s *search) holds(due func(needs field.Set) bool) bool {
	for _, fact := range s.facts {
		if due(fact.AppliesTo|fact.AlsoNeeds) && !fact.Holds(&s.in) {
			return false
		}
	}
	return !slices.ContainsFunc(s.conditions, func(c Condition) bool { return due(c.Fields&s.fields) && !s.mayHold(c) })
}

func (s *search) mayHold(c Condition) bool {
	given := c.Fields & s.fields
	key := trial{analysis.IDOf(c.query), s.pkg, s.in.cacheKey(given)}
	outcome, known := s.tried[key]
	if !known {
		omit := field.BridgePorts &^ s.named
		if s.pkg != rules.Option {
			omit |= 1 << field.Option
		}
		outcome = s.try(s.in.document(field.Input, given, omit), c.query, &s.budget)
		s.tried[key] = outcome
	}
	s.undecided = s.undecided || outcome == analysis.Undecided
	return outcome != analysis.Refuted
}
