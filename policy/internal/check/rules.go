package check

import (
	"maps"
	"slices"
	"strings"

	"github.com/open-policy-agent/opa/v1/ast"

	"aggfw/internal/text/suggest"
	"aggfw/policy/internal/analysis"
	"aggfw/policy/internal/diag"
	"aggfw/policy/internal/rules"
)

// checkHeads checks that the rules that decide are sets.
func (c *Checker) checkHeads(m *ast.Module) {
	for _, r := range m.Rules {
		path := m.Package.Path.Extend(r.Head.Ref())
		for _, pkg := range rules.Packages {
			for _, name := range pkg.Rules {
				if path.HasPrefix(pkg.Ref(name)) && (len(path) > len(pkg.Path)+1 || r.Head.RuleKind() != ast.MultiValue) {
					c.fail(r.Location, "%s must be a set: write %s", name, example(name))
				}
			}
		}
	}
}

func example(rule string) string {
	if rule == rules.Rewrite {
		return `rewrite contains {"value": 1400} if { ... }`
	}
	return rule + ` contains "reason" if { ... }`
}

// synonyms has what other tools call the rules that decide.
var synonyms = map[string]string{
	"deny": rules.Drop, "block": rules.Drop, "violation": rules.Drop, "reset": rules.Reject,
	"remove": rules.Strip, "clear": rules.Strip, "clamp": rules.Rewrite, "warn": rules.Log, "alert": rules.Log,
}

// intendedRule returns the rule that decides which a name stands for, if any.
func intendedRule(name string) (string, bool) {
	if slices.Contains(rules.Names, name) {
		return name, true
	}
	if rule, ok := synonyms[name]; ok {
		return rule, true
	}
	return suggest.Typo(name, rules.Names)
}

// checkUnused finds the rules that look as if they decide, but are never asked.
func (c *Checker) checkUnused() {
	for _, r := range analysis.Rules(c.compiler) {
		if c.analysis.Used(r) || analysis.IsTest(r) || len(r.Head.Args) > 0 {
			continue
		}
		name, pkg, isSet := rules.NameOf(r), rules.PackageOf(r.Module), r.Head.RuleKind() == ast.MultiValue
		rule, decides := intendedRule(name)
		switch {
		case pkg == nil && decides:
			c.checkPackage(r, isSet)
		case pkg == nil:
		case rule == name && !slices.Contains(pkg.Rules, name):
			other := rules.Packages[1-slices.Index(rules.Packages, pkg)]
			c.fail(r.Location, "%s: package %s has no such rule; it belongs in package %s", name, pkg.Name, other.Name)
		case decides && (isSet || readsInput(r)):
			c.report(isSet, diag.At(r.Location, "%s: no such rule, and nothing uses it%s", name, didYouMean(rule)))
		case name == "allow" || name == "accept":
			c.warn(r.Location, "%s is never asked: whatever no rule stops is accepted", name)
		case isSet && readsInput(r):
			c.warn(r.Location, "%s: nothing uses it, and it is no rule that decides %s", name, suggest.Hint(name, pkg.Rules))
		}
	}
}

func readsInput(r *ast.Rule) (found bool) {
	ast.WalkVars(r, func(v ast.Var) bool {
		found = found || v.Equal(ast.InputRootDocument.Value)
		return false
	})
	return found
}

// checkPackage reports the package of an unused rule that would decide elsewhere.
func (c *Checker) checkPackage(r *ast.Rule, isSet bool) {
	name, rule := strings.TrimPrefix(r.Module.Package.Path.String(), "data."), rules.NameOf(r)
	near, misspelt := suggest.Typo(name, []string{rules.Option.Name, rules.Segment.Name})
	for _, pkg := range rules.Packages {
		last := strings.TrimPrefix(pkg.Name, "aggfw.")
		if _, ok := suggest.Typo(name, []string{last}); ok || slices.Contains(strings.Split(name, "."), last) {
			near, misspelt = pkg.Name, true
		}
	}
	const both = "only aggfw.option and aggfw.segment are"
	switch at := r.Module.Package.Location; {
	case misspelt:
		c.fail(at, "package %s is never asked%s", name, didYouMean(near))
	case isSet && slices.Contains(rules.Names, rule):
		ours := name == "aggfw" || strings.HasPrefix(name, "aggfw.") && strings.Count(name, ".") == 1
		c.report(ours, diag.At(at, "package %s is never asked, and nothing uses its rule %s: %s", name, rule, both))
	}
}

func (c *Checker) checkHasDecidingRule() {
	asked := slices.ContainsFunc(slices.Collect(maps.Values(c.set.Modules)), func(m *ast.Module) bool { return rules.PackageOf(m) != nil })
	switch {
	case len(c.analysis.Roots) > 0:
	case asked:
		c.report(false, c.aboutThePolicy("no rule decides anything, so everything is accepted"))
	default:
		c.errors = append(c.errors, c.warnings...) // they may say why
		c.report(true, c.aboutThePolicy(`no policy: no file starts with "package aggfw.option" or "package aggfw.segment"`))
	}
}
