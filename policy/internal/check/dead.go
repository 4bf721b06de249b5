package check

import (
	"bytes"
	"fmt"
	"slices"
	"strings"

	"github.com/open-policy-agent/opa/v1/ast"

	"aggfw/policy/internal/analysis"
	"aggfw/policy/internal/diag"
	"aggfw/policy/internal/field"
	"aggfw/policy/internal/rules"
	"aggfw/policy/internal/witness"
)

// checkDead warns of the definitions whose conditions no input can meet. A rule that
// its settings turn off is no mistake, so conditions that involve one are left out.
func (c *Checker) checkDead() {
	packages := map[*analysis.Definition][]*rules.Package{}
	for _, pkg := range rules.Packages {
		for _, d := range analysis.NewPlan(c.analysis.Roots[pkg]).Live {
			packages[d] = append(packages[d], pkg)
		}
	}
	// disabled has the on/off settings and the helpers that can never be true. Rules that
	// use them need no warning of their own.
	disabled := map[*analysis.Definition]bool{}
	notSetting := func(s *analysis.Step, uses []analysis.Use) bool {
		return !slices.ContainsFunc(uses, isSetting) && !slices.ContainsFunc(s.UsedDefinitions(), func(d *analysis.Definition) bool { return disabled[d] })
	}
	for _, d := range c.analysis.Definitions {
		if disabled[d] = isToggle(d); disabled[d] || len(d.Rule.Head.Args) > 0 || !c.analysis.SeesInput(d.Rule) {
			continue
		}
		conditions, _ := c.finder.Conditions(d, notSetting)
		conditions = slices.DeleteFunc(conditions, func(c witness.Condition) bool { return !usesInput(c.Uses) })
		possible := func(pkg *rules.Package) bool { return c.finder.Find(pkg, conditions) != analysis.Refuted }
		if len(conditions) == 0 || slices.ContainsFunc(packages[d], possible) {
			continue
		}
		if disabled[d] = true; !hasFinding(c.warnings, d.Rule) {
			conflict, because := c.finder.Explain(packages[d][len(packages[d])-1], conditions)
			c.warn(d.Rule.Location, "%s can never fire: %s", rules.NameOf(d.Rule), describeConflict(conflict, because))
		}
	}
}

// isSetting reports a use of data, or a test against an empty list.
func isSetting(u analysis.Use) bool {
	return u.Kind == analysis.OfData || u.Kind == analysis.Tested && len(u.Constants) == 0
}

func usesInput(uses []analysis.Use) bool {
	return slices.ContainsFunc(uses, func(u analysis.Use) bool { return u.Fields != 0 })
}

// isToggle reports a definition such as "enabled := false" or "blocked := set()", or one
// with a condition such as mode == "strict", which does not depend on the input.
func isToggle(d *analysis.Definition) bool {
	if len(d.Body) == 1 && d.Body[0].Expr.Equal(ast.NewExpr(ast.BooleanTerm(true))) {
		head := d.Rule.Head.Value
		if head == nil {
			return false
		}
		collection, isCollection := head.Value.(interface{ Len() int })
		return head.Value == ast.Boolean(true) || head.Value == ast.Boolean(false) || isCollection && collection.Len() == 0
	}
	if d.Rule.Head.RuleKind() == ast.MultiValue && slices.Contains(rules.Names, rules.NameOf(d.Rule)) {
		return false // its other conditions are still checked
	}
	constant := d.Select(func(s *analysis.Step) bool { return !usesInput(s.AllUses()) })
	return slices.ContainsFunc(constant, func(s *analysis.Step) bool { return len(s.Binds) == 0 })
}

// hasFinding reports whether something has been said about a rule's lines.
func hasFinding(findings []diag.Finding, r *ast.Rule) bool {
	first := r.Location.Row
	last := first + bytes.Count(r.Location.Text, []byte("\n"))
	return slices.ContainsFunc(findings, func(f diag.Finding) bool { return f.File == r.Location.File && f.Line >= first && f.Line <= last })
}

func describeConflict(conflict []witness.Condition, because []string) string {
	var quoted []string
	var fields field.Set
	alternatives := len(because) == 0
	for _, c := range conflict {
		quoted, fields = append(quoted, quote(c.Expr)), fields|c.Fields
		alternatives = alternatives && !c.Expr.Negated && !slices.ContainsFunc(c.Uses, func(u analysis.Use) bool { return u.How == analysis.Ordered })
	}
	text := quoted[0] + " is never true"
	if n := len(quoted) - 1; n > 0 {
		text = fmt.Sprintf("%s and %s are never true together", strings.Join(quoted[:n], ", "), quoted[n])
	}
	switch f, one := fields.Only(); {
	case len(because) > 0:
		return text + ": " + strings.Join(because, ", and ")
	case one && len(conflict) > 1 && alternatives:
		return text + `; a rule needs all of its lines, so for "or" use "in" with a set, or write two rules`
	case one && len(conflict) == 1 && field.Numbers.Has(f):
		return fmt.Sprintf("%s: %v is %s", text, f, describeRange(f))
	case one && len(conflict) == 1 && field.Lists.Has(f):
		return fmt.Sprintf("%s: %v is a sorted array of names", text, f)
	}
	return text
}

// quote returns an expression as its author wrote it.
func quote(expr *ast.Expr) string {
	text := expr.String()
	if expr.Location != nil && len(expr.Location.Text) > 0 {
		text = string(expr.Location.Text)
	}
	return fmt.Sprintf("`%.100s`", strings.Join(strings.Fields(text), " "))
}
