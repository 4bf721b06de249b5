package witness

import (
	"strings"

	"github.com/open-policy-agent/opa/v1/ast"

	"aggfw/policy/internal/field"
)

// An Input has a value for some fields. Nil is an Optional field that is not there.
type Input [field.Shape]*ast.Term

// Has reports whether an Optional field is there.
func (in *Input) Has(f field.Field) bool { return in[f] != nil }

// Text returns a string field, or "" if it is not there.
func (in *Input) Text(f field.Field) string {
	if !in.Has(f) {
		return ""
	}
	s, _ := in[f].Value.(ast.String)
	return string(s)
}

// Number returns a number field that is there.
func (in *Input) Number(f field.Field) uint32 {
	n, _ := in[f].Value.(ast.Number).Int64()
	return uint32(n)
}

// List returns the words of a list.
func (in *Input) List(f field.Field) (words []string) {
	in[f].Value.(*ast.Array).Foreach(func(t *ast.Term) { words = append(words, string(t.Value.(ast.String))) })
	return words
}

// cacheKey returns the values of some fields, as a key for the outcome of a trial.
func (in *Input) cacheKey(fields field.Set) string {
	var b strings.Builder
	for f := range fields.All() {
		if in.Has(f) {
			b.WriteString(in[f].String())
		}
		b.WriteByte(0)
	}
	return b.String()
}

// document returns an object of the input, without the fields in omit. Those that
// are not in given cannot matter, and get any value of their type.
func (in *Input) document(object field.Field, given, omit field.Set) *ast.Term {
	doc := ast.NewObject()
	for f := range (object.Children() &^ omit).All() {
		value := in[f]
		switch {
		case f.Children() != 0:
			value = in.document(f, given, omit)
		case given.Has(f):
		case field.Optional.Has(f):
			value = nil
		case field.Lists.Has(f):
			value = ast.ArrayTerm()
		case field.Numbers.Has(f):
			value = ast.InternedTerm(0)
		default:
			value = ast.StringTerm("0.0.0.0") // an index of prefixes parses every address
		}
		if value != nil {
			doc.Insert(ast.InternedTerm(f.Key()), value)
		}
	}
	return ast.NewTerm(doc)
}
