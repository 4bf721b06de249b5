// Package analysis finds out what a compiled policy does with the input, without
// running it. The decision cache is keyed on the result, and the checks look for
// mistakes in it.
//
// It works in passes. Only the first reads Rego; the others read its record.
//
//	trace.go     follows the input through the rules, and records each use of it
//	reads.go     says which fields each definition needs, whole or by class
//	classes.go   sorts the values of each field into classes
//	guards.go    picks the conditions that can rule a definition out cheaply
//	searches.go  finds the loops and definitions that an index of prefixes can skip
//
// Every pass is conservative: an expression that it does not understand is taken to read
// all of its operands, and to be possibly true. plan.go puts the result to use for one
// kind of segment.
package analysis

import (
	"maps"
	"slices"
	"strings"

	"github.com/open-policy-agent/opa/v1/ast"

	"aggfw/policy/internal/field"
	"aggfw/policy/internal/rules"
)

// An Analysis is what is known about a policy without running it.
type Analysis struct {
	// Roots has the definitions of the rules that decide in each package.
	Roots map[*rules.Package][]*Definition
	// Definitions has those and all that they use, each after the ones that it uses.
	Definitions []*Definition
	// Named has every field that a decision may name or read. The input can do
	// without the others.
	Named field.Set
	Classes
	// Abandoned is where the policy became too complex to analyse, or nil. All Roots then
	// read everything.
	Abandoned *ast.Location

	// used has the rules that a decision reaches, and reached those of the two
	// packages' other rules as well.
	used, reached map[definitionKey]bool
}

// A Definition is one definition of a rule, with its else branches and the
// functions that it calls.
type Definition struct {
	Rule *ast.Rule
	// ID is unique within the analysis.
	ID int
	// Steps has one step for each expression of the body and then one for the head,
	// and the same for each else branch. Body has the first body's.
	Steps, Body []*Step
	// Separable says that for an input on which the body is false, removing the definition
	// changes no result.
	Separable bool
	// OptionSites are where it names input.option.
	OptionSites []*ast.Location
	// uses has the definitions that the steps use.
	uses []*Definition
	definitionResult

	// Sites are where it reads volatile fields whole.
	Sites []Site
	// own leaves out what the definitions in uses read, and total has that too.
	own, total Reads

	Conditions Conditions
	guards
}

// Analyze runs the passes over the rules that decide, and all that they use. The
// mentions also cover the two packages' unused rules. They and the searches are apart from
// the Analysis because only loading needs them, and they can be as large as the data.
func Analyze(c *ast.Compiler, data ast.Object) (*Analysis, *Mentions, Searches) {
	var searches Searches
	tr := newTracer(c, data, maxWork)
	a := &Analysis{Roots: tr.traceRoots()}
	a.Definitions, a.Abandoned, a.used = slices.Clone(tr.finished), tr.abandoned, maps.Clone(tr.reached)

	a.Named = findReads(a.Definitions)
	a.Classes = findClasses(a.Definitions)
	if a.Abandoned != nil {
		a.readEverything()
	} else {
		findGuards(a.Definitions)
		if !tr.mocks {
			searches = findSearches(newTracer(c, data, maxSearchWork), tr.loops, tr.bodies)
		}
	}

	tr.traceUnused()
	a.reached = tr.reached
	for _, d := range tr.finished {
		d.definitionResult = definitionResult{} // it can be as large as the data
	}
	return a, &tr.mentions, searches
}

func (a *Analysis) readEverything() {
	a.Named = ^field.Set(0)
	for _, roots := range a.Roots {
		for _, d := range roots {
			d.own.Whole = field.Input.Leaves() | 1<<field.Outside
			d.total = d.own
		}
	}
}

// Used reports whether a decision may depend on a rule.
func (a *Analysis) Used(rule *ast.Rule) bool {
	return a.Abandoned != nil || a.used[definitionKey{rule, false}] || a.used[definitionKey{rule, true}]
}

// SeesInput reports whether a rule was followed, and never beneath a "with",
// which can give it an input of any shape.
func (a *Analysis) SeesInput(rule *ast.Rule) bool {
	return a.reached[definitionKey{rule, false}] && !a.reached[definitionKey{rule, true}]
}

// Rules returns all rules, in the order of the files.
func Rules(c *ast.Compiler) (all []*ast.Rule) {
	for _, name := range slices.Sorted(maps.Keys(c.Modules)) {
		all = append(all, c.Modules[name].Rules...)
	}
	return all
}

// RuleAt returns the rule around a place, or nil.
func RuleAt(c *ast.Compiler, at *ast.Location) (found *ast.Rule) {
	for _, m := range c.Modules {
		for _, r := range m.Rules {
			if at != nil && r.Location != nil && r.Location.File == at.File && r.Location.Row <= at.Row {
				found = r
			}
		}
	}
	return found
}

// IsTest reports whether OPA's test runner takes a rule for a test.
func IsTest(r *ast.Rule) bool {
	name := rules.NameOf(r)
	return strings.HasPrefix(name, "test_") || strings.HasPrefix(name, "todo_test_")
}
