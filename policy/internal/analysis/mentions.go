package analysis

import (
	"slices"

	"github.com/open-policy-agent/opa/v1/ast"

	"aggfw/policy/internal/field"
)

// Mentions lists the lookups, comparisons and calls that the trace met, for the checks to
// find mistakes in. Those beneath a "with" are left out. One inside a function is listed
// once for each call.
type Mentions struct {
	Lookups     []Lookup
	Comparisons []Comparison
	Collections []Collection
	Calls       []Call
	Missing     []Missing
	Absent      []Absent
	// Members has what each definition of a rule that decides adds to its set.
	Members map[*ast.Rule]Member
}

// A Lookup is a constant key, looked up in one of some fields. Found says that some value
// that the operand may be has the key, even one that is no field.
type Lookup struct {
	At    *ast.Location
	In    field.Set
	Key   *ast.Term
	Found bool
}

// A Comparison is one of some fields, or an element of one, tested against constants.
type Comparison struct {
	At        *ast.Location
	Fields    field.Set
	Constants []*ast.Term
	How       Relation
	// NumberOrString says that a constant such as "80" may stand for the number.
	NumberOrString bool
}

// A Collection is a value that "in" or a loop takes for a collection.
type Collection struct {
	At *ast.Location
	// Scalar is a string or number that it may be, and ScalarField such a field.
	Scalar      *ast.Term
	ScalarField field.Set
	// MayBeCollection says that it may also be a collection.
	MayBeCollection bool
	// SearchedFor has the fields that "in" looks for in it.
	SearchedFor field.Set
}

// A Call is a call of a built-in, made for a definition of a rule.
type Call struct {
	At      *ast.Location
	Rule    *ast.Rule
	Builtin string
	// Operands has the constants that each operand may be.
	Operands [][]*ast.Term
}

// Absent is a constant key that a constant object lacks.
type Absent struct {
	At  *ast.Location
	Key ast.String
	In  ast.Object
}

// Missing is a path under data whose last step has neither a rule nor a value.
type Missing struct {
	At   *ast.Location
	Path ast.Ref
	// Rules has the rules and packages that there are in place of the last step.
	// It is nil within data, away from all packages.
	Rules []string
	// Optional says that the policy handles its absence, with not, else or default.
	Optional bool
}

// A Member is what a term may be, as far as its shape goes.
type Member struct {
	Constants []*ast.Term
	Fields    field.Set
	// Objects are the object literals that it may be, by key.
	Objects []map[string]Member
	// Collection says that it may be another collection, and Unknown anything else.
	Collection, Unknown bool
}

func (tr *tracer) recordsMentions() bool { return !tr.mocked && tr.abandoned == nil }

func (tr *tracer) noteLookup(in value, key *ast.Term, child value) {
	if !tr.recordsMentions() {
		return
	}
	tr.noteAbsent(in, key)
	if child.fields.Has(field.Option) {
		tr.definition.OptionSites = append(tr.definition.OptionSites, tr.location)
	}
	if found := !child.onlyFields(0); !in.opaque && (found || in.fields != 0) {
		tr.mentions.Lookups = append(tr.mentions.Lookups, Lookup{tr.location, in.fields, key, found})
	}
}

func (tr *tracer) noteComparison(x, y value, how Relation) {
	fields := x.fields&^field.Lists | x.elements
	if !tr.recordsMentions() || fields == 0 || x.opaque || len(y.constants) == 0 {
		return
	}
	// x may be a constant too, such as the default of object.get.
	constants := y.constants
	if len(x.constants) > 0 && tr.addWork(len(x.constants)*len(y.constants)) {
		constants = slices.DeleteFunc(slices.Clone(constants), func(t *ast.Term) bool { return slices.ContainsFunc(x.constants, t.Equal) })
	}
	tr.mentions.Comparisons = append(tr.mentions.Comparisons, Comparison{tr.location, fields, constants, how, y.keyFromCaller})
}

func (tr *tracer) noteCollection(v, searchedFor value) {
	if !tr.recordsMentions() {
		return
	}
	c := Collection{At: tr.location, SearchedFor: searchedFor.fields, ScalarField: v.fields & field.Input.Leaves() &^ field.Lists}
	c.MayBeCollection = v.opaque || len(v.built) > 0 || v.fields != c.ScalarField
	for _, t := range v.constants {
		if is[ast.String](t) || is[ast.Number](t) {
			c.Scalar = t
		} else if !is[ast.Null](t) && !is[ast.Boolean](t) { // those turn a setting off
			c.MayBeCollection = true
		}
	}
	tr.mentions.Collections = append(tr.mentions.Collections, c)
}

func (tr *tracer) noteCall(builtin string, args []value) {
	if !tr.recordsMentions() {
		return
	}
	call := Call{At: tr.location, Rule: tr.definition.Rule, Builtin: builtin}
	for _, arg := range args {
		call.Operands = append(call.Operands, arg.constants)
	}
	tr.mentions.Calls = append(tr.mentions.Calls, call)
}

func (tr *tracer) noteAbsent(in value, key *ast.Term) {
	name, named := key.Value.(ast.String)
	for _, t := range in.constants {
		if object, ok := t.Value.(ast.Object); ok && named && object.Get(key) == nil {
			tr.mentions.Absent = append(tr.mentions.Absent, Absent{tr.location, name, object})
		}
	}
}

func (tr *tracer) noteMissing(path ast.Ref, parent *node, base value) {
	if tr.recordsMentions() {
		tr.noteAbsent(base, path[len(path)-1])
		tr.mentions.Missing = append(tr.mentions.Missing, Missing{tr.location, path, parent.childNames(), tr.optional})
	}
}

func (tr *tracer) noteMember(d *Definition) {
	if tr.recordsMentions() {
		tr.mentions.Members[d.Rule] = describe(d.key, true)
	}
}

func describe(v value, outermost bool) Member {
	m := Member{Constants: v.constants, Fields: v.fields, Unknown: v.opaque || v.elements != 0}
	for _, c := range v.built {
		if !outermost {
			m.Collection = true
			break
		}
		object := map[string]Member{}
		for _, e := range c.entries {
			if e.key.known() && len(e.key.constants) == 1 {
				if key, ok := e.key.constants[0].Value.(ast.String); ok {
					object[string(key)] = describe(e.value, false)
				}
			}
		}
		if c.object && len(object) == len(c.entries) {
			m.Objects = append(m.Objects, object)
		} else {
			m.Collection = true
		}
	}
	return m
}
