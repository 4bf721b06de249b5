package check

import (
	"fmt"
	"slices"

	"github.com/open-policy-agent/opa/v1/ast"

	"aggfw/internal/text/suggest"
	"aggfw/policy/internal/analysis"
	"aggfw/policy/internal/diag"
	"aggfw/policy/internal/field"
	"aggfw/policy/internal/rules"
)

// checkLookups finds the keys that the input lacks. A lookup in a function is a
// mistake only if it finds nothing at any call.
func (c *Checker) checkLookups(all []analysis.Lookup) {
	type place struct {
		at  *ast.Location
		key ast.String
	}
	type result struct {
		in    field.Set
		found bool
	}
	results := map[place]result{}
	for _, l := range all {
		if name, ok := l.Key.Value.(ast.String); ok {
			earlier := results[place{l.At, name}]
			results[place{l.At, name}] = result{earlier.in | l.In, earlier.found || l.Found}
		}
	}
	for k, l := range results {
		if l.found {
			continue
		}
		for f := range l.in.All() {
			if field.Lists.Has(f) {
				c.fail(k.at, "%v is a list of names, and has no keys: write %v in %v", f, k.key, f)
			} else if f.Children() != 0 {
				c.fail(k.at, "%v.%s: no such field%s", f, string(k.key), fieldHint(f, string(k.key)))
			}
		}
	}
}

func fieldHint(parent field.Field, key string) string {
	var keys []string
	for f := range parent.Children().All() {
		keys = append(keys, f.Key())
	}
	for f := range field.Input.Leaves().All() {
		if _, near := suggest.Typo(key, keys); f.Key() == key && !near {
			return didYouMean(f.String())
		}
	}
	return " " + suggest.Hint(key, keys)
}

// checkOptionInSegment finds input.option where there is none. A library that
// both packages use may name it.
func (c *Checker) checkOptionInSegment() {
	shared := analysis.NewPlan(c.analysis.Roots[rules.Option]).Live
	for _, d := range analysis.NewPlan(c.analysis.Roots[rules.Segment]).Live {
		for _, at := range d.OptionSites {
			r := analysis.RuleAt(c.compiler, at)
			if r != nil && !slices.Contains(shared, d) {
				c.report(rules.PackageOf(r.Module) == rules.Segment, diag.At(at,
					`input.option: package aggfw.segment has no such field (did you mean "input.options", or package aggfw.option?)`))
			}
		}
	}
}

// checkMissing reports a path under data that leads nowhere. Data may be left out
// on purpose, so only a misspelt rule or package is an error.
func (c *Checker) checkMissing(m analysis.Missing) {
	last, _ := m.Path[len(m.Path)-1].Value.(ast.String)
	if near, ok := suggest.Typo(string(last), m.Rules); ok {
		c.fail(m.At, "%v: no such rule or package%s", m.Path, didYouMean(near))
	} else if !m.Optional && m.Rules != nil {
		c.warn(m.At, "%v: no such rule or data, so this is never true; is a file missing?", m.Path)
	}
}

// maxSettings is the most keys of an object that holds settings, not entries.
const maxSettings = 64

// checkAbsent reports a rule that looks for "networks" where the data has only
// "netwroks", which no rule names. Either may be the misspelt one.
func (c *Checker) checkAbsent(all []analysis.Absent) {
	tried := map[[2]ast.String]bool{}
	for _, a := range all {
		if a.In.Len() > maxSettings || c.literals[a.Key] == 0 {
			continue
		}
		for _, t := range a.In.Keys() {
			other, ok := t.Value.(ast.String)
			if pair := [2]ast.String{a.Key, other}; ok && c.literals[other] == 0 && !tried[pair] {
				tried[pair] = true
				if _, near := suggest.Typo(string(other), []string{string(a.Key)}); near {
					c.warn(a.At, "the data has no %v here, but it has %v%s", a.Key, other, placeSuffix(c.inData(string(other))))
				}
			}
		}
	}
}

func placeSuffix(f diag.Finding) string {
	if f.File == "" {
		return ""
	}
	return fmt.Sprintf(" (%s:%d)", f.File, f.Line)
}
