package search

import (
	"fmt"

	"github.com/open-policy-agent/opa/v1/ast"
	"github.com/open-policy-agent/opa/v1/topdown"
	"github.com/open-policy-agent/opa/v1/types"

	"aggfw/policy/internal/analysis"
)

// indexLoops binds each loop's variable, just before the loop, to the keys that a
// new built-in gives. It returns those built-ins.
func indexLoops(c *ast.Compiler, loops map[*ast.Expr]*analysis.Loop) map[string]*topdown.Builtin {
	builtins := map[string]*topdown.Builtin{}
	indexed := func(body ast.Body) (out ast.Body) {
		for _, expr := range body {
			if loop := loops[expr]; loop != nil {
				x := newIndex(loop.Conditions)
				// A policy cannot call it, since it is not declared to the compiler.
				name := fmt.Sprintf("aggfw_search_%d", len(builtins))
				var operands []*ast.Term
				var params []types.Type
				for f := range x.addresses.All() {
					address := ast.VarTerm(fmt.Sprintf("$%s_%d", name, f))
					out = append(out, ast.Equality.Expr(address, ast.MustParseTerm(f.String())).SetLocation(expr.Location))
					operands, params = append(operands, address), append(params, types.S)
				}
				decl := &ast.Builtin{Name: name, Decl: types.NewFunction(params, types.A)}
				builtins[name] = &topdown.Builtin{Decl: decl, Func: keysToVisit(loop, x)}
				// OPA itself must do the looping: only its own loops go on when a caller
				// has its answer, to find a function's conflicting results.
				keys := ast.VarTerm("$" + name)
				out = append(out, decl.Expr(append(operands, keys)...).SetLocation(expr.Location),
					ast.Equality.Expr(loop.Key, ast.RefTerm(keys, ast.VarTerm("$"+name+"_i"))).SetLocation(expr.Location))
			}
			out = append(out, expr)
		}
		return out
	}
	visitor := ast.NewGenericVisitor(func(node any) bool {
		switch n := node.(type) {
		case *ast.Rule:
			n.Body = indexed(n.Body)
		case *ast.ArrayComprehension:
			n.Body = indexed(n.Body)
		case *ast.SetComprehension:
			n.Body = indexed(n.Body)
		case *ast.ObjectComprehension:
			n.Body = indexed(n.Body)
		}
		return false
	})
	for _, r := range analysis.Rules(c) {
		visitor.Walk(r)
	}
	return builtins
}

// keysToVisit returns a built-in that gives, in the loop's order, the keys of the elements
// with a prefix that contains one of its operands. The last takes the result.
func keysToVisit(loop *analysis.Loop, x *index) topdown.BuiltinFunc {
	all := loop.Keys
	return func(_ topdown.BuiltinContext, operands []*ast.Term, yield func(*ast.Term) error) error {
		addresses := make([]ast.Value, len(operands)-1)
		for i := range addresses {
			addresses[i] = operands[i].Value
		}
		positions, err := x.find(addresses)
		if err != nil {
			return err
		}
		keys := make([]*ast.Term, len(positions))
		for i, position := range positions {
			keys[i] = all[position]
		}
		return yield(ast.ArrayTerm(keys...))
	}
}
