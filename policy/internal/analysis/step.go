package analysis

import (
	"net/netip"
	"slices"

	"github.com/open-policy-agent/opa/v1/ast"

	"aggfw/policy/internal/field"
)

// A Step is the record of one expression of a body, with the functions that it calls.
type Step struct {
	// Expr is nil for the step that works out the head.
	Expr *ast.Expr
	Uses []Use
	// Rules has the definitions of the rules that it refers to.
	Rules []*Definition
	// Binds has the variables that get their values here.
	Binds []ast.Var
	// MayFail says that it may end in an error.
	MayFail bool
	// NeedsCaller says that it may do something else when run alone. In
	// "h[k] := ... if data.limits[k]" it binds k to the data's key "80", but within
	// the call h[80] it finds the same entry with k bound to the number.
	NeedsCaller bool

	// own leaves out what Rules read, and total has that too.
	own, total Reads
}

// A Use is one thing that a step does with the input.
type Use struct {
	Kind UseKind
	// Fields are the ones that the value may be.
	Fields field.Set
	At     *ast.Location

	// The rest is for Tested.
	How       Relation
	Constants []*ast.Term
	// Prefixes are the addresses or prefixes that Constants spell.
	Prefixes []netip.Prefix
	// AnyOf says that the result depends only on whether any constant matched, and not on
	// which.
	AnyOf bool
}

// A UseKind says how much of a field a use depends on.
type UseKind uint8

// The kinds of use.
const (
	Named  UseKind = iota // only on whether it is there
	Tested                // only on how it relates to some constants
	Read                  // on all of its value
	// These two have no fields.
	OfData // the step refers to data
	Mocked // the step has a "with"
)

// A Relation is a way to test a value against others.
type Relation uint8

// The relations.
const (
	Equal    Relation = iota // is it this one?
	Among                    // is it any of these?
	KeyOf                    // which of an object's keys is it?
	Ordered                  // is it less or more?
	InPrefix                 // does this prefix contain it?
	PrefixOf                 // is it a prefix that contains this?
	Has                      // is it a list with this element?
)

// UsedDefinitions returns the definitions that the step refers to, and those that they do.
func (s *Step) UsedDefinitions() []*Definition { return NewPlan(s.Rules).Live }

// AllUses returns the uses of the step and of its UsedDefinitions.
func (s *Step) AllUses() []Use {
	uses := slices.Clip(s.Uses)
	for _, d := range s.UsedDefinitions() {
		for _, step := range d.Steps {
			uses = append(uses, step.Uses...)
		}
	}
	return uses
}

// Select returns the wanted steps of a definition's body that can run without the
// others, because they need no variable that those bind.
func (d *Definition) Select(wanted func(*Step) bool) (kept []*Step) {
	unbound := ast.NewVarSet()
	for _, s := range d.Body {
		if !s.NeedsCaller && !s.Mentions(unbound) && wanted(s) {
			kept = append(kept, s)
		} else {
			unbound.Update(ast.NewVarSet(s.Binds...))
		}
	}
	return kept
}

// Mentions reports whether the step's expression has any of the variables.
func (s *Step) Mentions(vars ast.VarSet) (found bool) {
	if len(vars) > 0 {
		ast.WalkVars(s.Expr, func(v ast.Var) bool {
			found = found || vars.Contains(v)
			return found
		})
	}
	return found
}
