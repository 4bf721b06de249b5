package analysis

import (
	"maps"
	"net/netip"

	"github.com/open-policy-agent/opa/v1/ast"

	"aggfw/policy/internal/field"
)

// Searches are the parts of a policy that an index of prefixes can skip.
type Searches struct {
	// Loops are keyed by the expression that starts each.
	Loops map[*ast.Expr]*Loop
	// Bodies has the definitions that need an address in a prefix, of those rules
	// that have many.
	Bodies map[*ast.Rule]*PrefixCondition
	// CannotFail has the definitions of those rules that cannot end in an error.
	CannotFail map[*ast.Rule]bool
}

// A PrefixCondition is a necessary condition of a body: unless one of Addresses is in one
// of Prefixes, the body has neither a result nor an error.
type PrefixCondition struct {
	Addresses field.Set
	Prefixes  []netip.Prefix
}

func (n *PrefixCondition) add(other PrefixCondition) {
	n.Addresses |= other.Addresses
	n.Prefixes = append(n.Prefixes, other.Prefixes...)
}

// A Loop goes over a constant collection, and has a PrefixCondition for each element.
type Loop struct {
	// Key is the loop's variable, and Keys its values in the order of the loop.
	Key        *ast.Term
	Keys       []*ast.Term
	Conditions []PrefixCondition

	collection ast.Value
}

// findSearches is the pass that finds where a policy looks for an address among
// many prefixes, one at a time. That may be a loop:
//
//	some name, network in data.networks                    // for "a", the prefix 10.1.0.0/16
//	net.cidr_contains(network.prefix, input.client.ip)     // for "b", the prefix 10.2.0.0/16
//
// or the many definitions of one rule:
//
//	drop contains "a" if net.cidr_contains("10.1.0.0/16", input.client.ip)
//	drop contains "b" if net.cidr_contains("10.2.0.0/16", input.client.ip)
//
// It traces from each restartPoint again, for one element at a time, and so needs a tracer
// of its own. In a function the condition covers the prefixes of all calls.
func findSearches(tr *tracer, loops, bodies []restartPoint) Searches {
	found := Searches{Loops: map[*ast.Expr]*Loop{}, Bodies: map[*ast.Rule]*PrefixCondition{}, CannotFail: map[*ast.Rule]bool{}}
	for _, at := range loops {
		if earlier, visited := found.Loops[at.rest[0]]; !visited || earlier != nil {
			tr.restart(at)
			found.Loops[at.rest[0]] = mergeLoops(earlier, tr.loop(at.rest, at.vars))
		}
	}
	for _, at := range bodies {
		if earlier, visited := found.CannotFail[at.rule]; !visited || earlier {
			tr.restart(at)
			tr.body(at.rest, at.vars.clone(), true) // the compiler moves what a head computes into the body
			found.CannotFail[at.rule] = !tr.step.MayFail && tr.abandoned == nil
		}
		if earlier, visited := found.Bodies[at.rule]; !visited || earlier != nil {
			tr.restart(at)
			found.Bodies[at.rule] = nil
			if condition, ok := tr.prefixCondition(at.rest, at.vars); ok && at.rule.Else == nil && !at.rule.Default {
				if earlier != nil {
					condition.add(*earlier)
				}
				found.Bodies[at.rule] = &condition
			}
		}
	}
	maps.DeleteFunc(found.Loops, func(_ *ast.Expr, l *Loop) bool { return l == nil })
	maps.DeleteFunc(found.Bodies, func(_ *ast.Rule, n *PrefixCondition) bool { return n == nil })
	return found
}

func (tr *tracer) restart(at restartPoint) {
	tr.frame = frame{definition: &Definition{Rule: at.rule}, rule: at.rule, step: new(Step)}
	tr.loops, tr.bodies, tr.mentions = nil, nil, Mentions{} // nobody reads this tracer's record
}

// mergeLoops joins what two calls of a function make of one loop. It returns nil
// if they go over different collections.
func mergeLoops(earlier, l *Loop) *Loop {
	if earlier == nil || l == nil {
		return l
	}
	if !l.Key.Equal(earlier.Key) || l.collection.Compare(earlier.collection) != 0 {
		return nil
	}
	for i := range l.Conditions {
		l.Conditions[i].add(earlier.Conditions[i])
	}
	return l
}

// loop returns the loop that rest starts with, or nil if some element has no
// PrefixCondition.
func (tr *tracer) loop(rest ast.Body, vars scope) *Loop {
	over, key := loopOf(rest[0], vars)
	collections := tr.ref(over, vars)
	if !collections.known() || len(collections.constants) != 1 {
		return nil
	}
	l := &Loop{Key: key, collection: collections.constants[0].Value}
	each(collections.constants[0], func(k, _ *ast.Term) { l.Keys = append(l.Keys, k) })
	var tested field.Set
	for _, k := range l.Keys {
		// A caller may give the key as 80, where the index would offer only "80".
		if hasEquivalentKey(k) && tr.occurrences(key) > 1 {
			return nil
		}
		inner := vars.clone()
		inner[key.Value.(ast.Var)] = constant(k)
		condition, ok := tr.prefixCondition(rest, inner)
		if !ok {
			return nil
		}
		l.Conditions, tested = append(l.Conditions, condition), tested|condition.Addresses
	}
	if tested == 0 {
		return nil
	}
	return l
}

// loopOf returns the first collection that an expression iterates over, and the
// variable for its keys.
func loopOf(expr *ast.Expr, vars scope) (ast.Ref, *ast.Term) {
	t, _ := expr.Terms.(*ast.Term)
	if expr.IsEquality() {
		t = expr.Operand(1)
	}
	if t == nil || !withoutNotOrWith(expr) {
		return nil, nil
	}
	ref, _ := t.Value.(ast.Ref)
	for i := 1; i < len(ref); i++ {
		if _, isVar := ref[i].Value.(ast.Var); isVar && vars.hasUnbound(ref[i]) {
			return ref[:i], ref[i]
		} else if !isVar && !ast.IsConstant(ref[i].Value) {
			break
		}
	}
	return nil, nil
}

// prefixCondition returns a body's PrefixCondition, if it has one before anything that may
// fail.
func (tr *tracer) prefixCondition(body ast.Body, vars scope) (PrefixCondition, bool) {
	for i, expr := range body {
		if withoutNotOrWith(expr) && expr.IsCall() && !expr.IsEquality() && len(expr.Operands()) == tr.compiler.GetArity(expr.Operator()) {
			if condition, ok := tr.prefixConditionOfCall(expr, vars.clone()); ok {
				return condition, tr.abandoned == nil
			}
		}
		if tr.expr(body, i, vars, false); tr.step.MayFail || tr.abandoned != nil {
			break
		}
	}
	return PrefixCondition{}, false
}

func (tr *tracer) prefixConditionOfCall(call *ast.Expr, vars scope) (condition PrefixCondition, ok bool) {
	var args []value
	for _, operand := range call.Operands() {
		args = append(args, tr.term(operand, vars))
	}
	if tr.step.MayFail {
		return PrefixCondition{}, false
	}
	if call.Operator().Equal(ast.NetCIDRContains.Ref()) {
		prefixes, valid := tr.parsePrefixes(args[0].constants)
		return PrefixCondition{args[1].fields, prefixes}, valid && args[0].known() && args[1].onlyFields(field.Addresses)
	}
	definitions := tr.function(call.Operator())
	for _, r := range definitions {
		inner := scope{}
		for i, arg := range r.Head.Args {
			tr.bind(arg, args[i], inner)
		}
		more, ok := tr.prefixCondition(r.Body, inner)
		if !ok || r.Default || r.Else != nil {
			return PrefixCondition{}, false
		}
		condition.add(more)
	}
	return condition, len(definitions) > 0
}
