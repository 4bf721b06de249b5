package analysis

import (
	"maps"
	"net/netip"
	"slices"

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

// A Loop goes over one of some constant collections. It has several if it is in a function
// that is called with each, or inside another loop.
type Loop struct {
	// Over names the collection, and Key is the loop's variable.
	Over ast.Ref
	Key  *ast.Term
	// Conditions has those of a collection's elements, in the order of Keys. Collections
	// are pointers, so the map goes by identity and never compares their content.
	Conditions map[ast.Value][]PrefixCondition
	// Addresses has the fields that any condition tests.
	Addresses field.Set
}

// Keys returns the keys of a collection, in the order of a loop over it.
func Keys(collection ast.Value) (keys []*ast.Term) {
	each(ast.NewTerm(collection), func(key, _ *ast.Term) { keys = append(keys, key) })
	return keys
}

const (
	// maxSearchWork is findSearches' maxWork. It traces a few expressions for each prefix and
	// address, and this is enough for about a million such pairs.
	maxSearchWork = 10 * maxWork
	// keptPrefixCost makes that bound the conditions' memory too.
	keptPrefixCost = 20
)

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
		start := at.rest[0]
		over, key := loopOf(start, at.vars)
		if _, visited := found.Loops[start]; !visited {
			found.Loops[start] = &Loop{Over: over, Key: key, Conditions: map[ast.Value][]PrefixCondition{}}
		}
		if l := found.Loops[start]; l != nil && (!l.Key.Equal(key) || !tr.addCollections(l, at)) {
			found.Loops[start] = nil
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
	maps.DeleteFunc(found.Loops, func(_ *ast.Expr, l *Loop) bool { return l == nil || l.Addresses == 0 })
	maps.DeleteFunc(found.Bodies, func(_ *ast.Rule, n *PrefixCondition) bool { return n == nil })
	return found
}

func (tr *tracer) restart(at restartPoint) {
	tr.frame = frame{definition: &Definition{Rule: at.rule}, rule: at.rule, step: new(Step)}
	tr.loops, tr.bodies, tr.mentions = nil, nil, Mentions{} // nobody reads this tracer's record
}

// addCollections adds to l what a loop goes over at one restartPoint. It fails if some element
// has no PrefixCondition.
func (tr *tracer) addCollections(l *Loop, at restartPoint) bool {
	tr.restart(at)
	collections := tr.ref(l.Over, at.vars)
	if !collections.known() || tr.step.MayFail || tr.abandoned != nil {
		return false
	}
	// The loop is traced over one collection and one key at a time.
	const collection = ast.Var("$collection")
	rest := slices.Clone(at.rest)
	rest[0] = rest[0].Copy()
	start := startOfLoop(rest[0])
	start.Value = append(ast.Ref{ast.NewTerm(collection)}, start.Value.(ast.Ref)[len(l.Over):]...)
	// The many prefixes of an outer loop would be in every element's condition, and tell none apart.
	outer := at.vars.clone()
	for name, v := range outer {
		if len(v.constants) > fewKeys {
			outer[name] = anything
		}
	}
	keyIsUsed := tr.occurrences(l.Key) > 1
	for _, t := range collections.constants {
		keys := Keys(t.Value)
		if len(keys) > 0 && l.Conditions[t.Value] == nil {
			l.Conditions[t.Value] = make([]PrefixCondition, len(keys))
		}
		for i, key := range keys {
			// A caller may give the key as 80, where the index would offer only "80".
			if keyIsUsed && hasEquivalentKey(key) {
				return false
			}
			vars := outer.clone()
			vars[collection], vars[l.Key.Value.(ast.Var)] = constant(t), constant(key)
			tr.restart(at)
			condition, ok := tr.prefixCondition(rest, vars)
			if !ok || !tr.addWork(keptPrefixCost*len(condition.Prefixes)) {
				return false
			}
			l.Conditions[t.Value][i].add(condition)
			l.Addresses |= condition.Addresses
		}
	}
	return true
}

// startOfLoop returns the term that makes an expression a loop, if it is one.
func startOfLoop(expr *ast.Expr) *ast.Term {
	if expr.IsEquality() {
		return expr.Operand(1)
	}
	t, _ := expr.Terms.(*ast.Term)
	return t
}

// loopOf returns the first collection that an expression iterates over, and the
// variable for its keys.
func loopOf(expr *ast.Expr, vars scope) (ast.Ref, *ast.Term) {
	t := startOfLoop(expr)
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
