package analysis

import (
	"encoding/json"
	"slices"
	"strconv"

	"github.com/open-policy-agent/opa/v1/ast"

	"aggfw/policy/internal/field"
)

// A value is everything that a term may be when the policy runs. The zero
// value is a term that is never defined.
//
// Referring to a part of the input does not yet read it. It is carried in fields, through
// variables, calls and collections, and is read when a result depends on its content.
type value struct {
	// fields are the parts of the input that it may be.
	fields field.Set
	// constants are the terms of the rules or of data that it may be.
	constants []*ast.Term
	// built are the collections, made at run time, that it may be.
	built []*collection
	// elements are the input's lists that it may be taken from. They have been read.
	elements field.Set
	// opaque says that it may be anything. What it came from has been read.
	opaque bool
	// keyFromCaller says that it is a key of data that a caller may have given, and
	// so may be 80 where its constants have "80".
	keyFromCaller bool
}

type collection struct {
	entries []entry
	// literal says that it has exactly these entries, once each.
	literal bool
	object  bool
	// single says that it is a literal of single values.
	single bool
}

// An entry of a set has its member as both key and value.
type entry struct{ key, value value }

var anything = value{opaque: true}

func constant(t *ast.Term) value { return value{constants: []*ast.Term{t}} }

func built(c collection) value {
	c.single = c.literal && !slices.ContainsFunc(c.entries, func(e entry) bool { return !e.key.single() || !e.value.single() })
	return value{built: []*collection{&c}}
}

func setOf(members value) value { return built(collection{entries: []entry{{members, members}}}) }

func (v value) or(w value) value {
	v.constants, v.built = slices.Clip(v.constants), slices.Clip(v.built)
	v.add(w)
	return v
}

// add does what "or" does, in place. It is for a value whose slices are not shared.
func (v *value) add(w value) {
	v.fields |= w.fields
	v.elements |= w.elements
	v.opaque = v.opaque || w.opaque
	v.keyFromCaller = v.keyFromCaller || w.keyFromCaller
	v.constants = append(v.constants, w.constants...)
	v.built = append(v.built, w.built...)
}

// known reports whether the value can only be one of its constants.
func (v value) known() bool {
	return v.fields == 0 && v.elements == 0 && !v.opaque && len(v.built) == 0
}

// onlyFields reports whether the value can only be one of these fields.
func (v value) onlyFields(s field.Set) bool {
	v.fields &^= s
	return v.known() && len(v.constants) == 0
}

// object reports whether the value can only be an object.
func (v value) object() bool {
	return v.fields&field.Input.Leaves() == 0 && v.elements == 0 && !v.opaque &&
		!slices.ContainsFunc(v.built, func(c *collection) bool { return !c.object }) &&
		!slices.ContainsFunc(v.constants, func(t *ast.Term) bool { return !is[ast.Object](t) })
}

// single reports whether, for one input, the value is the same however often
// it is produced.
func (v value) single() bool {
	if v.opaque || v.elements != 0 {
		return false
	}
	_, oneField := v.fields.Only()
	switch {
	case v.fields != 0:
		return oneField && len(v.constants) == 0 && len(v.built) == 0
	case len(v.built) != 0:
		return len(v.built) == 1 && len(v.constants) == 0 && v.built[0].single
	}
	return !slices.ContainsFunc(v.constants, func(t *ast.Term) bool { return !t.Equal(v.constants[0]) })
}

// each calls f with the keys and values of a constant collection.
func each(t *ast.Term, f func(key, value *ast.Term)) {
	switch c := t.Value.(type) {
	case *ast.Array:
		for i := range c.Len() {
			f(ast.InternedTerm(i), c.Elem(i))
		}
	case ast.Object:
		c.Foreach(f)
	case ast.Set:
		c.Foreach(func(member *ast.Term) { f(member, member) })
	}
}

// equivalentKeys returns the keys that a key may find: data.limits[80] also finds the
// key "80". So does h[80] where "h[k] := ... if data.limits[k]", since OPA binds the
// caller's key before it runs the body.
func equivalentKeys(key *ast.Term) []*ast.Term {
	switch k := key.Value.(type) {
	case ast.Number:
		return []*ast.Term{key, ast.StringTerm(string(k))}
	case ast.String:
		if n, err := strconv.Atoi(string(k)); err == nil {
			return []*ast.Term{key, ast.InternedTerm(n)}
		}
		if _, err := strconv.ParseFloat(string(k), 64); err == nil && json.Valid([]byte(k)) {
			return []*ast.Term{key, ast.NumberTerm(json.Number(k))}
		}
	}
	return []*ast.Term{key}
}

// hasEquivalentKey reports whether a key can also match as another type, as 80 does "80".
func hasEquivalentKey(key *ast.Term) bool { return len(equivalentKeys(key)) > 1 }

func is[T ast.Value](t *ast.Term) bool {
	_, ok := t.Value.(T)
	return ok
}

// get returns what a constant collection has under a key.
func get(t, key *ast.Term) (found []*ast.Term) {
	for _, k := range equivalentKeys(key) {
		if set, ok := t.Value.(ast.Set); ok {
			if set.Contains(k) {
				found = append(found, k)
			}
		} else if child := t.Get(k); child != nil {
			found = append(found, child)
		}
	}
	return found
}

// contents returns the keys and the values that iterating over v may give.
func (tr *tracer) contents(v value) (keys, values value) {
	keys.opaque, values.opaque = v.opaque, v.opaque
	for f := range v.fields.All() {
		if field.Lists.Has(f) {
			tr.readFields(1 << f)
			keys.opaque = true
			values.elements |= 1 << f
		}
		for c := range f.Children().All() {
			keys.constants = append(keys.constants, ast.StringTerm(c.Key()))
			values.fields |= tr.name(c)
		}
	}
	for _, t := range v.constants {
		each(t, func(key, child *ast.Term) {
			keys.constants = append(keys.constants, key)
			values.constants = append(values.constants, child)
		})
	}
	for _, c := range v.built {
		for _, e := range c.entries {
			keys.add(e.key)
			values.add(e.value)
		}
	}
	tr.addWork(len(values.constants) + len(values.built))
	return keys, values
}

// child returns what v may have under a constant key.
func (tr *tracer) child(v value, key *ast.Term) value {
	out := value{opaque: v.opaque}
	name, isName := key.Value.(ast.String)
	keys := equivalentKeys(key)
	matches := func(t *ast.Term) bool { return slices.ContainsFunc(keys, t.Equal) }
	for f := range v.fields.All() {
		if c, ok := f.Child(string(name)); ok {
			out.fields |= tr.name(c)
		} else if field.Lists.Has(f) && (!isName || len(keys) > 1) {
			tr.readFields(1 << f)
			out.elements |= 1 << f
		}
	}
	for _, t := range v.constants {
		out.constants = append(out.constants, get(t, key)...)
	}
	for _, c := range v.built {
		for _, e := range c.entries {
			if !e.key.known() || slices.ContainsFunc(e.key.constants, matches) {
				out.add(e.value)
			}
		}
	}
	tr.addWork(len(v.constants) + len(out.constants) + len(out.built))
	return out
}
