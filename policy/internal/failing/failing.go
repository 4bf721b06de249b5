// Package failing finds data that is sure to make a rule fail, such as "any" in a
// list of prefixes, whether or not the data has a schema.
//
// The analysis says which values may reach each built-in, and which may become members of
// a rule. Those that would fail there are suspects. A rule may filter a suspect out first,
// so it is reported only if it reaches that place when OPA evaluates all that does not
// depend on the input.
package failing

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/open-policy-agent/opa/v1/ast"

	"aggfw/policy/internal/analysis"
	"aggfw/policy/internal/diag"
	"aggfw/policy/internal/rules"
	"aggfw/policy/internal/source"
)

// A Policy is what Check needs to know of one.
type Policy struct {
	Set      *source.Set
	Data     ast.Object
	Compiler *ast.Compiler
	Analysis *analysis.Analysis
	Mentions *analysis.Mentions
}

// A suspect is a value of the data that fails if it gets to a place in a definition.
type suspect struct {
	value *ast.Term
	cause string
	at    *ast.Location
	rule  *ast.Rule
	// builtin takes the value as an operand. It is "" for a member of the rule.
	builtin string
	operand int
}

// maxSuspects bounds the work on a large file that is wrong throughout.
const maxSuspects = 200

// Check returns the warnings, or an error with a line for each value. The warnings are
// about the sections that Set.WarnOnlySections names.
func Check(p Policy) (warnings []diag.Finding, _ error) {
	suspects := slices.Concat(badOperands(p.Mentions.Calls), badMembers(p.Mentions.Members))
	if len(suspects) == 0 {
		return nil, nil
	}
	// A word that is also a literal in the rules has a meaning there, as in covers("any"),
	// and OPA may never try the function's other definitions on it.
	literals := literalsIn(p.Set)
	suspects = slices.DeleteFunc(suspects, func(s suspect) bool {
		word, ok := s.value.Value.(ast.String)
		return ok && literals[string(word)]
	})
	var errors []diag.Finding
	paths := pathsOf(p.Data, suspects)
	for _, s := range confirm(p, suspects) {
		if len(paths[s.value]) == 0 {
			continue
		}
		path := likeliestPath(paths[s.value], literals)
		at := p.Set.Places().At(path).Value()
		f := diag.Finding{File: at.File, Line: at.Line, Text: fmt.Sprintf("data.%s: %.80v makes the rule at %s:%d fail: %.200s",
			strings.Join(path, "."), s.value, s.at.File, s.at.Row, s.cause)}
		if slices.Contains(p.Set.WarnOnlySections, path[0]) {
			warnings = append(warnings, f)
		} else {
			errors = append(errors, f)
		}
	}
	return warnings, diag.Join(errors)
}

// fromData tells a term of the data from one of a rule, which has a location.
func fromData(t *ast.Term) bool { return t.Location == nil }

func badMembers(members map[*ast.Rule]analysis.Member) (found []suspect) {
	for _, r := range slices.SortedFunc(maps.Keys(members), func(a, b *ast.Rule) int { return a.Location.Compare(b.Location) }) {
		try := func(values []*ast.Term, decode func(ast.Value) error) {
			for _, t := range values {
				if err := decode(t.Value); err != nil && fromData(t) && len(found) < maxSuspects {
					found = append(found, suspect{value: t, cause: err.Error(), at: r.Location, rule: r})
				}
			}
		}
		if rules.NameOf(r) != rules.Rewrite {
			try(members[r].Constants, func(v ast.Value) error { _, err := rules.Reason(v); return err })
			continue
		}
		try(members[r].Constants, func(v ast.Value) error { _, err := rules.DecodeEdit(v); return err })
		for _, object := range members[r].Objects {
			for _, key := range rules.EditKeys {
				try(object[key].Constants, func(v ast.Value) error { return new(rules.Edit).Set(ast.String(key), v) })
			}
		}
	}
	return found
}

// pathsOf returns where the suspects are in the data. OPA shares one term among all
// the uses of a small number, so there may be several.
func pathsOf(data ast.Object, suspects []suspect) map[*ast.Term][][]string {
	paths := map[*ast.Term][][]string{}
	for _, s := range suspects {
		paths[s.value] = nil
	}
	var walk func(t *ast.Term, path []string)
	walk = func(t *ast.Term, path []string) {
		if known, wanted := paths[t]; wanted && len(known) < maxSuspects {
			paths[t] = append(known, slices.Clone(path))
		}
		switch v := t.Value.(type) {
		case *ast.Array:
			for i := range v.Len() {
				walk(v.Elem(i), append(path, strconv.Itoa(i)))
			}
		case ast.Object:
			v.Foreach(func(key, child *ast.Term) {
				name, _ := key.Value.(ast.String)
				walk(child, append(path, string(name)))
			})
		}
	}
	walk(ast.NewTerm(data), nil)
	return paths
}

// literalsIn returns the strings and keys that are written in the rules.
func literalsIn(set *source.Set) map[string]bool {
	literals := map[string]bool{}
	for _, m := range set.Modules {
		ast.WalkTerms(m, func(t *ast.Term) bool {
			if s, ok := t.Value.(ast.String); ok {
				literals[string(s)] = true
			}
			return false
		})
	}
	return literals
}

// likeliestPath returns the path with the most keys that are written in the rules.
func likeliestPath(paths [][]string, literals map[string]bool) []string {
	count := func(path []string) int {
		return len(slices.DeleteFunc(slices.Clone(path), func(key string) bool { return !literals[key] }))
	}
	return slices.MaxFunc(paths, func(a, b []string) int { return count(a) - count(b) })
}
