package analysis

import (
	"github.com/open-policy-agent/opa/v1/ast"

	"aggfw/policy/internal/rules"
)

// A tracer is the first pass. It interprets OPA's compiled form over sets of
// possible values, and records what each expression does with the input. It enters
// each function at each call, which ends because Rego has no recursion. For
//
//	low(p) if p < 1024
//
//	drop contains "x" if {
//		end := input.server
//		low(end.port)
//		startswith(end.iface, "wan")
//	}
//
// it records these steps:
//
//	end := input.server           Named  input.server; binds end
//	low(end.port)                 Tested input.server.port, Ordered, against 1024
//	startswith(end.iface, "wan")  Read   input.server.iface; may fail
//
// It draws no conclusions from them. The trace_ files each follow one part of Rego.
type tracer struct {
	compiler *ast.Compiler
	data     *ast.Term
	tree     *node

	definitions map[definitionKey]*Definition
	// finished has the definitions in the order in which their tracing ended.
	finished []*Definition
	// reached also has the functions, which get no Definition of their own.
	reached map[definitionKey]bool
	// loops are where a loop starts, and bodies where one of a rule's many
	// definitions does.
	loops, bodies []restartPoint
	mentions      Mentions
	// mocks says that a "with" was met.
	mocks bool

	workLeft  int
	abandoned *ast.Location

	frame
}

// A frame is where the tracer is.
type frame struct {
	definition *Definition
	// rule differs from the definition's inside a function.
	rule *ast.Rule
	// step takes the record.
	step     *Step
	location *ast.Location
	// mocked is set beneath a "with", where the input, data, rules and built-ins
	// may each be something else.
	mocked bool
	// optional is set where the policy handles an undefined term, with not, else or default.
	optional bool
}

// A restartPoint is a place in a body from which tracing can begin again.
type restartPoint struct {
	rule *ast.Rule
	rest ast.Body
	vars scope
}

// A rule is traced once as it stands, and once beneath any "with".
type definitionKey struct {
	rule   *ast.Rule
	mocked bool
}

func newTracer(c *ast.Compiler, data ast.Object, work int) *tracer {
	return &tracer{
		compiler: c, data: ast.NewTerm(data), tree: newTree(c), workLeft: work,
		definitions: map[definitionKey]*Definition{}, reached: map[definitionKey]bool{},
		mentions: Mentions{Members: map[*ast.Rule]Member{}},
	}
}

// traceRoots traces the rules that decide, and returns their definitions.
func (tr *tracer) traceRoots() map[*rules.Package][]*Definition {
	roots := map[*rules.Package][]*Definition{}
	for _, pkg := range rules.Packages {
		for _, name := range pkg.Rules {
			for _, r := range tr.compiler.GetRulesExact(pkg.Ref(name)) {
				d := tr.define(r)
				tr.noteMember(d)
				roots[pkg] = append(roots[pkg], d)
			}
		}
	}
	return roots
}

// traceUnused traces the rules of the two packages that no decision uses, for
// their mentions. Those of other packages may be meant for another input.
func (tr *tracer) traceUnused() {
	for _, r := range Rules(tr.compiler) {
		if rules.PackageOf(r.Module) != nil && !IsTest(r) && !tr.reached[definitionKey{r, false}] && !tr.reached[definitionKey{r, true}] {
			tr.define(r)
		}
	}
}

// maxWork bounds a trace, in constants copied. Functions that each call the next
// twice would otherwise take for ever.
const maxWork = 20_000_000

// exprCost is about how many constants can be copied in the time of one expression.
const exprCost = 50

// addWork reports whether the trace goes on.
func (tr *tracer) addWork(n int) bool {
	if tr.workLeft -= n; tr.workLeft < 0 {
		tr.abandon()
	}
	return tr.abandoned == nil
}

func (tr *tracer) abandon() {
	if tr.abandoned == nil {
		tr.abandoned = tr.definition.Rule.Location
	}
}
