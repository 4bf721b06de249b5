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
				// A policy cannot call it, since it is not declared to the compiler.
				name := fmt.Sprintf("aggfw_search_%d", len(builtins))
				collection, over := ast.VarTerm("$"+name+"_over"), ast.NewTerm(loop.Over)
				if len(loop.Over) == 1 {
					over = loop.Over[0]
				}
				out = append(out, ast.Equality.Expr(collection, over).SetLocation(expr.Location))
				operands, params := []*ast.Term{collection}, []types.Type{types.A}
				for f := range loop.Addresses.All() {
					address := ast.VarTerm(fmt.Sprintf("$%s_%d", name, f))
					out = append(out, ast.Equality.Expr(address, ast.MustParseTerm(f.String())).SetLocation(expr.Location))
					operands, params = append(operands, address), append(params, types.S)
				}
				decl := &ast.Builtin{Name: name, Decl: types.NewFunction(params, types.A)}
				builtins[name] = &topdown.Builtin{Decl: decl, Func: keysToVisit(loop)}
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

// keysToVisit returns a built-in that takes a collection and some addresses. It gives, in the
// loop's order, the keys of the elements with a prefix that contains one of those. Its last
// operand takes the result.
func keysToVisit(loop *analysis.Loop) topdown.BuiltinFunc {
	type indexed struct {
		*index
		keys []*ast.Term
	}
	collections := map[ast.Value]indexed{}
	for collection, conditions := range loop.Conditions {
		collections[collection] = indexed{newIndex(conditions), analysis.Keys(collection)}
	}
	return func(_ topdown.BuiltinContext, operands []*ast.Term, yield func(*ast.Term) error) error {
		x, known := collections[operands[0].Value]
		if !known { // it is empty, or OPA has made a copy
			return yield(ast.ArrayTerm(analysis.Keys(operands[0].Value)...))
		}
		var addresses []ast.Value
		for _, operand := range operands[1 : len(operands)-1] {
			addresses = append(addresses, operand.Value)
		}
		positions, err := x.find(addresses)
		if err != nil {
			return err
		}
		keys := make([]*ast.Term, len(positions))
		for i, position := range positions {
			keys[i] = x.keys[position]
		}
		return yield(ast.ArrayTerm(keys...))
	}
}
