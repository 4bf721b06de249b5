package witness

import (
	"slices"

	"github.com/open-policy-agent/opa/v1/ast"

	"aggfw/policy/internal/analysis"
	"aggfw/policy/internal/field"
	"aggfw/policy/internal/rules"
)

// A Condition is one expression of a body, with those that bind its variables.
type Condition struct {
	Expr *ast.Expr
	// Fields are those that decide whether it holds.
	Fields field.Set
	Uses   []analysis.Use

	query ast.Body
}

// Conditions returns those of a definition's conditions that are wanted, and that
// can be decided from a few values of each field. It also returns the fields that
// the rest of the body uses.
func (f *Finder) Conditions(d *analysis.Definition, wanted func(*analysis.Step, []analysis.Use) bool) (conditions []Condition, others field.Set) {
	uses := map[*analysis.Step][]analysis.Use{}
	for _, s := range d.Body {
		if f.stepsLeft <= 0 {
			return nil, field.Input.Leaves()
		}
		uses[s] = s.AllUses()
		f.stepsLeft -= len(uses[s])
	}
	kept := d.Select(func(s *analysis.Step) bool {
		return !slices.ContainsFunc(uses[s], func(u analysis.Use) bool { return !fewValuesDecide(u) }) && wanted(s, uses[s])
	})
	for s := range uses {
		if !slices.Contains(kept, s) {
			others |= decidingFields(uses[s])
		}
	}
	for i, s := range kept {
		binds := ast.NewVarSet(s.Binds...)
		if slices.ContainsFunc(kept[i+1:], func(later *analysis.Step) bool { return later.Mentions(binds) }) {
			continue // it is a part of that one's condition
		}
		steps := withBindings(s, kept[:i])
		c := Condition{Expr: s.Expr, query: f.queries.Of(steps)}
		for _, step := range steps {
			c.Uses = append(c.Uses, uses[step]...)
		}
		c.Fields = decidingFields(c.Uses)
		conditions = append(conditions, c)
	}
	return conditions, others
}

// withBindings returns a step, after those of the earlier ones that it needs.
func withBindings(last *analysis.Step, earlier []*analysis.Step) []*analysis.Step {
	steps := []*analysis.Step{last}
	for _, s := range slices.Backward(earlier) {
		binds := ast.NewVarSet(s.Binds...)
		if slices.ContainsFunc(steps, func(later *analysis.Step) bool { return later.Mentions(binds) }) {
			steps = slices.Insert(steps, 0, s)
		}
	}
	return steps
}

// decidingFields returns the fields whose values can matter to some uses.
func decidingFields(uses []analysis.Use) (fields field.Set) {
	for _, u := range uses {
		if u.Kind == analysis.Named {
			fields |= u.Fields & (field.Optional | 1<<field.DontFragment)
			continue
		}
		for f := range u.Fields.All() {
			fields |= f.Leaves()
		}
	}
	return fields
}

func fieldsOf(pkg *rules.Package, conditions []Condition) (fields field.Set) {
	for _, c := range conditions {
		fields |= c.Fields
	}
	if pkg != rules.Option {
		fields &^= field.OfOption
	}
	return fields
}
