package analysis

import (
	"slices"

	"github.com/open-policy-agent/opa/v1/ast"

	"aggfw/policy/internal/field"
)

// Reads is what an answer depends on.
type Reads struct {
	// Whole fields count with their exact value.
	Whole field.Set
	// Classed fields are only tested against constants, and count with their class.
	Classed field.Set
}

func (r *Reads) add(other Reads) {
	r.Whole |= other.Whole
	r.Classed |= other.Classed
}

// Without returns what r reads and other does not. Reading a field whole includes reading
// its class.
func (r Reads) Without(other Reads) Reads {
	return Reads{Whole: r.Whole &^ other.Whole, Classed: r.Classed &^ (r.Whole | other.Whole | other.Classed)}
}

// A Site is a place that reads a field.
type Site struct {
	Field    field.Field
	Location *ast.Location
}

// findReads is the pass that says what each step and definition reads, and so
// what the cache's key must hold. It returns every field that any of them names.
//
//	input.server.port < 1024            Classed: input.server.port
//	input.server.port % 2 == 0          Whole:   input.server.port
//	input.option.kind == 30             Whole:   input.option.kind, and Shape
//	input.option.value                  Whole:   Shape, as it asks only whether there is one
//	json.marshal(input.client)          Whole:   all fields of input.client; a Site
//
// A definition also reads all that the rules which it uses do, so those must come
// before it.
func findReads(definitions []*Definition) (named field.Set) {
	for _, d := range definitions {
		for _, s := range d.Steps {
			for _, u := range s.Uses {
				whole, classed := u.split()
				s.own.add(readsOf(whole, classed, u))
				d.addSites(whole, u.At)
				named |= u.Fields
			}
			s.total = s.own
			for _, used := range s.Rules {
				s.total.add(used.total)
			}
			d.own.add(s.own)
			d.total.add(s.total)
		}
		named |= d.own.Whole
	}
	return named
}

// readWhenNamed has the fields whose value counts even where they are only named:
// dont_fragment can be false, and whether there is a subtype is part of its value and not
// of field.Shape.
const readWhenNamed field.Set = 1<<field.DontFragment | 1<<field.Subtype

// split returns the fields whose value the use needs, and those whose class will do.
func (u Use) split() (whole, classed field.Set) {
	switch u.Kind {
	case Named:
		return u.Fields & readWhenNamed, 0
	case Tested:
		classed = u.Fields & u.classable()
		whole = u.Fields &^ classed
		if len(u.Prefixes) == 0 {
			classed &^= field.Addresses // nothing can match, as where the data turns a rule off
		}
		if len(u.Constants) == 0 {
			classed &^= 1<<field.Layout | field.Ifaces
		}
		return whole, classed
	default:
		return u.Fields, 0
	}
}

// classable returns the fields for which this test has classes.
func (u Use) classable() field.Set {
	if u.How == Ordered {
		return field.Ranged
	}
	if u.How == Has {
		return 1 << field.Options
	}
	fields := field.Ranged | field.Addresses | 1<<field.Layout
	// As a key, the data "01" would also find the element 1 of an array.
	if texts := 1<<field.Data | field.Ifaces; u.Fields&texts != 0 && !slices.ContainsFunc(u.Constants, func(t *ast.Term) bool { return !is[ast.String](t) }) {
		fields |= texts
	}
	return fields
}

func readsOf(whole, classed field.Set, u Use) Reads {
	r := Reads{Classed: classed}
	for f := range whole.All() {
		r.Whole |= f.Leaves()
	}
	if (r.Whole|u.Fields)&field.Optional&^readWhenNamed != 0 {
		r.Whole |= 1 << field.Shape
	}
	return r
}

func (d *Definition) addSites(whole field.Set, at *ast.Location) {
	for f := range whole.All() {
		if site := (Site{f, at}); f.Leaves()&field.Volatile != 0 && !slices.Contains(d.Sites, site) {
			d.Sites = append(d.Sites, site)
		}
	}
}
