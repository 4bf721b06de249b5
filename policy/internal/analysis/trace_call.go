package analysis

import (
	"strings"

	"github.com/open-policy-agent/opa/v1/ast"

	"aggfw/policy/internal/field"
)

// call follows a call, whose terms are the operator, the arguments and
// perhaps a term that takes the result.
func (tr *tracer) call(terms []*ast.Term, vars scope) value {
	operator, _ := terms[0].Value.(ast.Ref)
	operands := terms[1:]
	arity := tr.compiler.GetArity(operator)
	if arity < 0 || arity > len(operands) {
		tr.abandon()
		return anything
	}
	args := make([]value, arity)
	for i := range args {
		if args[i] = tr.term(operands[i], vars); tr.mocked {
			tr.read(args[i])
		}
	}
	var result value
	if definitions := tr.function(operator); definitions != nil {
		result = tr.callFunction(definitions, args)
	} else {
		tr.noteCall(operator.String(), args)
		result = tr.builtin(operator.String(), args)
	}
	result.opaque = result.opaque || tr.mocked
	for _, out := range operands[arity:] {
		tr.bind(out, result, vars)
	}
	return result
}

func (tr *tracer) builtin(name string, args []value) value {
	switch name {
	case ast.Equal.Name, ast.NotEqual.Name:
		tr.equal(args[0], args[1])
		return anything
	case ast.LessThan.Name, ast.LessThanEq.Name, ast.GreaterThan.Name, ast.GreaterThanEq.Name:
		tr.compare(args[0], args[1], Ordered)
		return anything
	case ast.Member.Name:
		tr.member(args[0], args[1])
		return anything
	case ast.NetCIDRContains.Name:
		tr.contains(args[0], args[1])
		return anything
	}
	if name != ast.ObjectGet.Name || !args[0].object() {
		tr.step.MayFail = true
	}
	if result, ok := tr.collectionBuiltin(name, args); ok {
		return result
	}
	tr.noteBuiltin(name)
	for _, arg := range args {
		tr.read(arg)
	}
	return anything
}

// collectionBuiltin follows the built-ins that lists of prefixes and parts of
// the input commonly pass through.
func (tr *tracer) collectionBuiltin(name string, args []value) (value, bool) {
	switch name {
	case ast.NetCIDRContainsMatches.Name:
		return tr.containsMatches(args[0], args[1])
	case ast.Count.Name:
		tr.readFields(args[0].fields)
		return anything, true
	case ast.ObjectGet.Name:
		return tr.objectGet(args[0], args[1], args[2])
	case ast.ArrayConcat.Name:
		_, values := tr.contents(args[0].or(args[1]))
		return built(collection{entries: []entry{{anything, values}}}), true
	case ast.Or.Name:
		tr.read(args[0].or(args[1]))
		_, members := tr.contents(args[0].or(args[1]))
		return setOf(members), true
	case ast.And.Name:
		tr.read(args[0].or(args[1]))
		_, left := tr.contents(args[0])
		_, right := tr.contents(args[1])
		tr.compare(left, right, Equal)
		return setOf(left), true
	}
	return value{}, false
}

func (tr *tracer) equal(x, y value) {
	// Whether a collection is empty does not depend on what is in it.
	if y.known() && len(y.constants) == 1 && isEmpty(y.constants[0]) {
		x.built = nil
	}
	tr.compare(x, y, Equal)
}

func isEmpty(t *ast.Term) bool {
	c, ok := t.Value.(interface{ Len() int })
	return ok && c.Len() == 0
}

// member follows "x in collection".
func (tr *tracer) member(x, in value) {
	tr.noteCollection(in, x)
	if x.known() && in.onlyFields(field.Lists) {
		tr.noteComparison(value{elements: in.fields}, x, Equal)
		tr.record(Use{Kind: Tested, Fields: in.fields, How: Has, Constants: x.constants})
		return
	}
	// Being in one constant collection says nothing of another, so each is a test of its own.
	for _, t := range in.constants {
		_, members := tr.contents(constant(t))
		tr.compare(x, members, Among)
	}
	if in.constants = nil; !in.known() {
		_, members := tr.contents(in)
		members.keyFromCaller = false
		tr.compare(x, members, Equal)
	}
}

func (tr *tracer) objectGet(object, key, fallback value) (value, bool) {
	if key.known() && len(key.constants) == 1 {
		if path, ok := key.constants[0].Value.(*ast.Array); ok {
			path.Foreach(func(step *ast.Term) { object = tr.index(object, constant(step)) })
			return object.or(fallback), true
		}
	} else if !key.onlyFields(field.Input.Leaves() &^ field.Lists) {
		return value{}, false // the key may be a path
	}
	return tr.index(object, key).or(fallback), true
}

// noteBuiltin notes a built-in whose result is not decided by its arguments.
// OPA does not mark those that verify certificates, but they read the clock.
func (tr *tracer) noteBuiltin(name string) {
	if b := ast.BuiltinMap[name]; b != nil && (b.Nondeterministic || strings.HasPrefix(name, "crypto.x509.parse_and_verify")) {
		tr.readFields(1 << field.Outside)
	}
}
