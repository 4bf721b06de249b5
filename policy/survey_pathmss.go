package policy

import (
	"github.com/open-policy-agent/opa/v1/ast"

	"aggfw/policy/internal/analysis"
	"aggfw/policy/internal/field"
	"aggfw/policy/internal/rules"
)

// pathMSSOnlyClamps reports whether input.path_mss is named only as in
//
//	rewrite contains {"value": input.path_mss} if ...
//
// and no rule can get at it through the input as a whole.
func (p *Policy) pathMSSOnlyClamps() bool {
	path := ast.MustParseRef(field.PathMSS.String())
	for _, r := range analysis.Rules(p.compiler) {
		if !p.analysis.Used(r) {
			continue
		}
		mentions := 0
		ast.WalkRefs(r, func(ref ast.Ref) bool {
			if ref.HasPrefix(ast.InputRootRef) && (len(ref) == 1 || !ref[1].IsGround() || ref.HasPrefix(path)) {
				mentions++
			}
			return false
		})
		if mentions > 1 || mentions == 1 && !rewritesTo(r, path) {
			return false
		}
	}
	return true
}

// rewritesTo reports whether a compiled rule is a rewrite whose value is the field
// at path, and which has no other use for that value.
func rewritesTo(r *ast.Rule, path ast.Ref) bool {
	if rules.PackageOf(r.Module) != rules.Option || rules.NameOf(r) != rules.Rewrite || r.Head.Key == nil {
		return false
	}
	// The compiler gives names to the member, and to its value.
	member, ok := definitionOf(r, r.Head.Key).(ast.Object)
	if !ok {
		return false
	}
	value := member.Get(ast.StringTerm("value"))
	return value != nil && path.Equal(definitionOf(r, value))
}

// definitionOf returns what a variable stands for, if the body defines it and the rule
// has only one other use for it. For any other term it returns the term's own value.
func definitionOf(r *ast.Rule, t *ast.Term) ast.Value {
	uses := 0
	count := func(v ast.Var) bool {
		if v.Equal(t.Value) {
			uses++
		}
		return false
	}
	ast.WalkVars(r.Head.Key, count)
	ast.WalkVars(r.Body, count)
	for _, e := range r.Body {
		if uses == 2 && e.IsEquality() && !e.Negated && len(e.With) == 0 && e.Operand(0).Equal(t) {
			return e.Operand(1).Value
		}
	}
	return t.Value
}
