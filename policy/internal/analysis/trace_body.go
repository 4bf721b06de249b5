package analysis

import (
	"maps"

	"github.com/open-policy-agent/opa/v1/ast"
)

// A scope has the variables that are bound so far. The compiler has put the
// expressions in the order of their evaluation.
type scope map[ast.Var]value

func (s scope) clone() scope { return maps.Clone(s) }

// body follows a body. It is existential when all that counts is which solutions
// it has, and not how often each is found: in a rule, but not in an array comprehension.
func (tr *tracer) body(body ast.Body, vars scope, existential bool) {
	for i := range body {
		tr.expr(body, i, vars, existential)
	}
}

func (tr *tracer) expr(body ast.Body, i int, vars scope, existential bool) {
	expr := body[i]
	if !tr.addWork(exprCost) {
		return
	}
	defer func(outer frame) { tr.frame = outer }(tr.frame)
	if expr.Location != nil {
		tr.location = expr.Location
	}
	if expr.Negated {
		vars, tr.optional = vars.clone(), true
	}
	if len(expr.With) > 0 {
		tr.mock(expr.With, vars)
	}
	if _, key := loopOf(expr, vars); key != nil {
		tr.loops = append(tr.loops, restartPoint{tr.rule, body[i:], vars.clone()})
	}
	if existential && tr.anyPrefixOf(body, i, vars) {
		return
	}
	switch t := expr.Terms.(type) {
	case *ast.Term:
		tr.term(t, vars) // see readWhenNamed for the one field that can be false
	case []*ast.Term:
		if expr.IsEquality() {
			tr.unify(t[1], t[2], vars)
		} else {
			tr.call(t, vars)
		}
	case *ast.Every:
		tr.every(t, vars.clone())
	case *ast.Not:
		tr.optional = true
		tr.body(t.Body, vars.clone(), false)
	case *ast.LogicalAnd:
		tr.body(t.Lhs, vars.clone(), false)
		tr.body(t.Rhs, vars.clone(), false)
	case *ast.LogicalOr:
		tr.body(t.Lhs, vars.clone(), false)
		tr.body(t.Rhs, vars.clone(), false)
	default:
		tr.abandon()
	}
}

// mock enters a "with". The replaced value may be anything, the original included, so the
// expression counts as reading all that it would read without the "with".
func (tr *tracer) mock(withs []*ast.With, vars scope) {
	tr.mocked, tr.mocks, tr.step.MayFail = true, true, true
	tr.record(Use{Kind: Mocked})
	for _, w := range withs {
		tr.noteBuiltin(w.Value.String())
		tr.read(tr.term(w.Value, vars))
	}
}

func (tr *tracer) every(e *ast.Every, vars scope) {
	keys, values := tr.contents(tr.term(e.Domain, vars))
	if e.Key != nil {
		tr.bind(e.Key, keys, vars)
	}
	tr.bind(e.Value, values, vars)
	tr.body(e.Body, vars, false)
}

func (tr *tracer) unify(left, right *ast.Term, vars scope) {
	switch {
	case !vars.hasUnbound(right):
		tr.bind(left, tr.term(right, vars), vars)
	case !vars.hasUnbound(left):
		tr.bind(right, tr.term(left, vars), vars)
	default:
		tr.bind(left, anything, vars)
		tr.bind(right, anything, vars)
	}
}

// hasUnbound reports whether a term is a pattern with a variable to bind.
func (s scope) hasUnbound(t *ast.Term) bool {
	found := false
	if v, ok := t.Value.(ast.Var); ok {
		_, bound := s[v]
		return !bound && !ast.RootDocumentNames.Contains(t)
	}
	each(t, func(_, part *ast.Term) { found = found || s.hasUnbound(part) })
	return found
}

// bind unifies a term with a value.
func (tr *tracer) bind(t *ast.Term, v value, vars scope) {
	if !vars.hasUnbound(t) {
		tr.compare(tr.term(t, vars), v, Equal)
		return
	}
	if name, ok := t.Value.(ast.Var); ok {
		vars[name] = v
		return
	}
	// A pattern matches only a collection of its own size, so all keys count.
	tr.contents(v)
	each(t, func(key, part *ast.Term) { tr.bind(part, tr.lookup(v, key, vars), vars) })
}
