// Package witness looks for an input on which a rule's conditions hold. Where there
// is none, the rule can never fire.
//
// The analysis says which constants each condition tests each field against. Those
// cut the field's values into a few classes, and one value from each stands for all.
// The search has OPA try the conditions on the combinations that the Facts allow:
//
//	input.option.name == "window_scale"    name:  each of the names
//	input.option.value > 1400              value: none, 0, 1399, 1400, 1401, ...
//
// Both hold for window_scale and 1401, but a window shift is one byte, so nothing
// is a witness. A condition that cannot be followed is left out and a trial that
// fails counts as passed, so a rule that can fire is never said to have none.
package witness

import (
	"slices"

	"github.com/open-policy-agent/opa/v1/ast"

	"aggfw/policy/internal/analysis"
	"aggfw/policy/internal/field"
	"aggfw/policy/internal/rules"
)

// Try runs a query on an input document.
type Try func(input *ast.Term, query ast.Body, budget *analysis.Budget) analysis.Outcome

// These bound all the searches of a Finder to about a second, and one of them to a
// small part of that. OPA's steps count, and so does each value that is considered.
const (
	stepsInAll     = 2_000_000
	stepsPerSearch = 100_000
)

// A Finder searches for the rules of one policy.
type Finder struct {
	try Try
	// named has the fields that the policy's input has.
	named     field.Set
	stepsLeft int
	queries   analysis.Queries
	tried     map[trial]analysis.Outcome
	// knownValues keeps what values has returned, by the field and the conditions on it.
	knownValues map[string][]*ast.Term
}

type trial struct {
	query  analysis.QueryID
	pkg    *rules.Package
	values string
}

// NewFinder returns a finder for a policy.
func NewFinder(a *analysis.Analysis, try Try) *Finder {
	left := stepsInAll
	if a.Abandoned != nil {
		left = 0 // the trace is not whole, so nothing can be shown
	}
	return &Finder{
		try: try, named: a.Named, stepsLeft: left, queries: analysis.Queries{}, tried: map[trial]analysis.Outcome{},
		knownValues: map[string][]*ast.Term{},
	}
}

// Find says whether some input of a package meets the conditions, the Facts of every
// input, and some further facts. It is Undecided where that rests on a trial that
// failed, or the search took too long.
func (f *Finder) Find(pkg *rules.Package, conditions []Condition, further ...Fact) analysis.Outcome {
	return f.find(pkg, conditions, slices.Concat(Facts(), further))
}

// Explain narrows down why Find was Refuted. It returns conditions of which each is
// needed for that, and the texts of the facts without which they could hold.
func (f *Finder) Explain(pkg *rules.Package, conditions []Condition) (conflict []Condition, because []string) {
	conflict = conditions
	for i := len(conflict) - 1; i >= 0; i-- {
		if rest := slices.Delete(slices.Clone(conflict), i, i+1); f.Find(pkg, rest) == analysis.Refuted {
			conflict = rest
		}
	}
	facts, _ := applicableFacts(Facts(), fieldsOf(pkg, conflict))
	for i := len(facts) - 1; i >= 0; i-- {
		if rest := slices.Delete(slices.Clone(facts), i, i+1); f.find(pkg, conflict, rest) == analysis.Refuted {
			facts = rest
		}
	}
	for _, fact := range facts {
		if !slices.Contains(because, fact.Text) {
			because = append(because, fact.Text)
		}
	}
	return conflict, because
}
