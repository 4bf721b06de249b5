package analysis

import (
	"slices"

	"github.com/open-policy-agent/opa/v1/ast"

	"aggfw/policy/internal/field"
)

// term returns what a term may be, and binds the variables that it iterates with.
func (tr *tracer) term(t *ast.Term, vars scope) value {
	switch v := t.Value.(type) {
	case ast.Null, ast.Boolean, ast.Number, ast.String:
		return constant(t)
	case ast.Var:
		return tr.ref(ast.Ref{t}, vars)
	case ast.Ref:
		return tr.ref(v, vars)
	case ast.Call:
		return tr.call(v, vars)
	case *ast.Array, ast.Object, ast.Set:
		if ast.IsConstant(v) {
			return constant(t)
		}
		return tr.literal(t, vars)
	case *ast.ArrayComprehension:
		inner := tr.closure(v.Body, vars, false)
		return built(collection{entries: []entry{{anything, tr.term(v.Term, inner)}}})
	case *ast.SetComprehension:
		member := tr.term(v.Term, tr.closure(v.Body, vars, true))
		tr.read(member)
		return setOf(member)
	case *ast.ObjectComprehension:
		inner := tr.closure(v.Body, vars, true)
		e := entry{tr.term(v.Key, inner), tr.term(v.Value, inner)}
		tr.read(e.key)
		tr.mayConflict(e.value)
		return built(collection{entries: []entry{e}})
	}
	tr.abandon()
	return anything
}

func (tr *tracer) closure(body ast.Body, vars scope, existential bool) scope {
	inner := vars.clone()
	tr.body(body, inner, existential)
	return inner
}

func (tr *tracer) literal(t *ast.Term, vars scope) value {
	c := collection{literal: true}
	_, c.object = t.Value.(ast.Object)
	each(t, func(key, part *ast.Term) {
		e := entry{tr.term(key, vars), tr.term(part, vars)}
		// Keys and members are compared with each other, and put in order.
		tr.read(e.key)
		if c.object && !ast.IsConstant(key.Value) {
			tr.mayConflict(e.value)
		}
		c.entries = append(c.entries, e)
	})
	return built(c)
}

func (tr *tracer) ref(ref ast.Ref, vars scope) value {
	v, rest := anything, []*ast.Term(ref[1:])
	switch head, isVar := ref[0].Value.(ast.Var); {
	case !isVar:
		v = tr.term(ref[0], vars)
	case ref[0].Equal(ast.InputRootDocument):
		v = value{fields: 1 << field.Input, opaque: tr.mocked}
	case ref[0].Equal(ast.DefaultRootDocument):
		v, rest = tr.resolve(ref)
		v.opaque = v.opaque || tr.mocked
	default:
		if bound, ok := vars[head]; ok {
			v = bound
		}
	}
	for _, key := range rest {
		v = tr.lookup(v, key, vars)
	}
	return v
}

// lookup returns what v[key] may be.
func (tr *tracer) lookup(v value, key *ast.Term, vars scope) value {
	if !vars.hasUnbound(key) {
		return tr.index(v, tr.term(key, vars))
	}
	tr.noteCollection(v, value{})
	keys, values := tr.contents(v)
	keys.keyFromCaller, values.keyFromCaller = false, false // a loop gives no key
	if name, ok := key.Value.(ast.Var); ok && givenByCaller(tr.rule, name) {
		keys.keyFromCaller = true
		// A caller may write an array's index in any number of ways: "1", "01", "+1".
		keys.opaque = keys.opaque || slices.ContainsFunc(v.constants, is[*ast.Array])
	}
	tr.bind(key, keys, vars)
	return values
}

// fewKeys is how many constant keys are each looked up, before all of a
// collection's values are taken instead.
const fewKeys = 8

func (tr *tracer) index(v, key value) value {
	if !key.known() || len(key.constants) > fewKeys {
		keys, values := tr.contents(v)
		tr.compare(key, keys, keyRelation(v))
		return values
	}
	var out value
	for _, k := range key.constants {
		child := tr.child(v, k)
		if len(key.constants) == 1 {
			tr.noteLookup(v, k, child)
		}
		out.add(child)
	}
	// A set made of names, as in names["mss"].
	for _, c := range v.built {
		for _, e := range c.entries {
			tr.noteComparison(e.key, key, Equal)
		}
	}
	return out
}

// keyRelation tells a set, which holds only what is looked for, from an object,
// which may have other keys too.
func keyRelation(v value) Relation {
	for _, t := range v.constants {
		if _, ok := t.Value.(ast.Set); !ok {
			return KeyOf
		}
	}
	if len(v.constants) == 0 {
		return KeyOf
	}
	return Equal
}
