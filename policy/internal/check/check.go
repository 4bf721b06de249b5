// Package check finds the mistakes that would make a rule silently do nothing. What is
// certainly wrong is an error, and the rest a warning.
package check

import (
	"slices"
	"strings"

	"github.com/open-policy-agent/opa/v1/ast"

	"aggfw/policy/internal/analysis"
	"aggfw/policy/internal/diag"
	"aggfw/policy/internal/field"
	"aggfw/policy/internal/source"
	"aggfw/policy/internal/witness"
)

// A Checker checks one policy in two steps: Compile, and then Finish with the
// analysis of what that compiled.
type Checker struct {
	set   *source.Set
	paths []string

	compiler *ast.Compiler
	// schemaErrors are the errors that the compiler reports only with the input's schema.
	schemaErrors ast.Errors
	// literals counts the string literals in the rules.
	literals map[ast.String]int
	// compared has each constant that a field is tested against, with nil for
	// one that makes sense in some test.
	compared map[*ast.Term]*badConstant
	members  map[*ast.Rule]analysis.Member

	analysis *analysis.Analysis
	try      Try
	budget   analysis.Budget
	// scopes caches the scope of each query, which many rules may share.
	scopes map[analysis.QueryID]*scope
	finder *witness.Finder

	errors, warnings []diag.Finding
}

// Try runs a query of package aggfw.option in a situation.
type Try func(field.Situation, ast.Body, *analysis.Budget) analysis.Outcome

// New returns a checker for the policy that was read from paths.
func New(set *source.Set, paths []string) *Checker {
	return &Checker{
		set: set, paths: paths, warnings: slices.Clone(set.Warnings), budget: analysis.Budget{Steps: trialSteps},
		literals: map[ast.String]int{},
		compared: map[*ast.Term]*badConstant{}, scopes: map[analysis.QueryID]*scope{},
	}
}

// Finish returns the warnings, or an error with a line for each mistake.
func (c *Checker) Finish(result *analysis.Analysis, mentions *analysis.Mentions, try Try, finder *witness.Finder) ([]diag.Finding, error) {
	c.analysis, c.try, c.finder = result, try, finder
	c.checkUnused()
	c.checkMentions(mentions)
	c.checkOptionInSegment()
	c.checkSchema()
	if len(c.errors) == 0 {
		c.checkHasDecidingRule()
	}
	if len(c.errors) > 0 {
		return nil, diag.Join(c.errors)
	}
	c.checkImpossible(mentions.Comparisons)
	c.checkCollections(mentions.Collections)
	c.checkDead()
	c.checkSafety()
	c.checkWrongOption()
	c.checkCache()
	return diag.Capped(c.warnings), nil
}

func (c *Checker) fail(at *ast.Location, format string, args ...any) {
	c.report(true, diag.At(at, format, args...))
}

func (c *Checker) warn(at *ast.Location, format string, args ...any) {
	c.report(false, diag.At(at, format, args...))
}

func (c *Checker) report(isError bool, f diag.Finding) {
	if isError {
		c.errors = append(c.errors, f)
	} else {
		c.warnings = append(c.warnings, f)
	}
}

func (c *Checker) aboutThePolicy(text string) diag.Finding {
	return diag.Finding{File: strings.Join(c.paths, ", "), Text: text}
}

// calls reports whether the policy uses any of some built-ins.
func (c *Checker) calls(builtins ...*ast.Builtin) bool {
	return slices.ContainsFunc(c.compiler.Required.Builtins, func(used *ast.Builtin) bool {
		return slices.ContainsFunc(builtins, func(b *ast.Builtin) bool { return b.Name == used.Name })
	})
}
