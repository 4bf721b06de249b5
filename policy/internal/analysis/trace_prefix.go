package analysis

import (
	"net/netip"
	"slices"

	"github.com/open-policy-agent/opa/v1/ast"

	"aggfw/policy/internal/classes"
	"aggfw/policy/internal/field"
)

// parsePrefixes returns the constants that are prefixes, and whether all are.
func (tr *tracer) parsePrefixes(constants []*ast.Term) (prefixes []netip.Prefix, all bool) {
	tr.addWork(len(constants))
	for _, t := range constants {
		text, _ := t.Value.(ast.String)
		if p, ok := classes.ParsePrefix(string(text)); ok {
			prefixes = append(prefixes, p)
		}
	}
	return prefixes, len(prefixes) == len(constants)
}

// contains follows net.cidr_contains. A constant that is no prefix fails
// whatever the address is.
func (tr *tracer) contains(prefix, address value) {
	tr.noteComparison(address, prefix, InPrefix)
	tr.noteComparison(prefix, address, PrefixOf)
	prefixes, valid := tr.parsePrefixes(prefix.constants)
	if !valid || !prefix.known() || !address.onlyFields(field.Addresses) {
		tr.step.MayFail = true
	}
	if prefix.known() {
		tr.record(Use{Kind: Tested, Fields: address.fields & field.Addresses, How: InPrefix, Constants: prefix.constants, Prefixes: prefixes})
		address.fields &^= field.Addresses
	}
	tr.read(prefix)
	tr.read(address)
}

// containsMatches follows net.cidr_contains_matches for one address, alone or in an array.
// Its result is a set of pairs: where the prefix is, and where the address is. Where is a
// key or an index, or for a lone string the string itself.
func (tr *tracer) containsMatches(prefixes, addresses value) (value, bool) {
	places := addresses
	if len(addresses.built) > 0 {
		tr.readFields(addresses.fields)
		keys, values := tr.contents(addresses)
		places, addresses = keys.or(addresses), values.or(value{fields: addresses.fields, constants: addresses.constants})
	}
	if !prefixes.known() || !addresses.onlyFields(field.Addresses) {
		return value{}, false
	}
	var keys, candidates value
	for _, t := range prefixes.constants {
		if _, lone := t.Value.(ast.String); lone {
			keys.add(constant(t))
			candidates.add(constant(t))
		}
		each(t, func(key, element *ast.Term) {
			if tagged, ok := element.Value.(*ast.Array); ok && tagged.Len() > 0 {
				element = tagged.Elem(0)
			}
			keys.add(constant(key))
			candidates.add(constant(element))
		})
	}
	tr.contains(candidates, addresses)
	places.built = nil
	pair := built(collection{entries: []entry{{constant(ast.InternedTerm(0)), keys}, {constant(ast.InternedTerm(1)), places}}})
	return setOf(pair), true
}

// anyPrefixOf follows body[i] if it is the test in
//
//	some prefix in list
//	net.cidr_contains(prefix, address)
//
// and the rule has no other use for the prefix or its index. All that then
// counts is whether any prefix matches, so a thousand of them make two classes.
func (tr *tracer) anyPrefixOf(body ast.Body, i int, vars scope) bool {
	test := body[i]
	if tr.mocked || !withoutNotOrWith(test) || !test.IsCall() || !test.Operator().Equal(ast.NetCIDRContains.Ref()) || len(test.Operands()) != 2 {
		return false
	}
	list := tr.listOfLoop(test.Operand(0), body[:i])
	if list == nil {
		return false
	}
	address, lists := tr.term(test.Operand(1), vars), tr.ref(list, vars)
	if !address.onlyFields(field.Addresses) || !lists.known() {
		return false
	}
	var uses []Use
	for _, t := range lists.constants {
		_, members := tr.contents(constant(t))
		prefixes, valid := tr.parsePrefixes(members.constants)
		if !valid {
			return false // then it matters whether the match comes before the error
		}
		uses = append(uses, Use{Kind: Tested, Fields: address.fields, How: InPrefix, Constants: members.constants, Prefixes: prefixes, AnyOf: true})
	}
	_, all := tr.contents(lists)
	tr.noteComparison(address, all, InPrefix)
	for _, u := range uses {
		tr.record(u)
	}
	return true
}

// listOfLoop returns the list that prefix ranges over, if the expressions since the loop
// began only assign variables.
func (tr *tracer) listOfLoop(prefix *ast.Term, before ast.Body) ast.Ref {
	if tr.occurrences(prefix) != 2 {
		return nil
	}
	for _, expr := range slices.Backward(before) {
		if !withoutNotOrWith(expr) || !expr.IsEquality() {
			return nil
		}
		ref, ok := expr.Operand(1).Value.(ast.Ref)
		if _, named := expr.Operand(0).Value.(ast.Var); !ok || !named {
			return nil
		}
		last := len(ref) - 1
		if expr.Operand(0).Equal(prefix) && last > 0 && tr.occurrences(ref[last]) == 1 {
			return ref[:last]
		}
		if len(names(ref)) != last {
			return nil
		}
	}
	return nil
}

// occurrences counts a variable in the current rule. It is 0 for other terms.
func (tr *tracer) occurrences(t *ast.Term) (n int) {
	if name, ok := t.Value.(ast.Var); ok {
		ast.WalkVars(tr.rule, func(v ast.Var) bool {
			if v == name {
				n++
			}
			return false
		})
	}
	return n
}

func withoutNotOrWith(expr *ast.Expr) bool { return !expr.Negated && len(expr.With) == 0 }
