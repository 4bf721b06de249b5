package check

import (
	"fmt"
	"slices"

	"github.com/open-policy-agent/opa/v1/ast"

	"aggfw/internal/scheme/schemes"
	"aggfw/internal/wire/tcpopt"
	"aggfw/policy/internal/analysis"
	"aggfw/policy/internal/diag"
	"aggfw/policy/internal/field"
	"aggfw/policy/internal/rules"
	"aggfw/policy/internal/witness"
)

// Queued says which segments a gateway's config has policy asked about.
type Queued struct {
	InspectKinds []uint8
	Catalog      *tcpopt.Catalog
	// Hooks is nil when they are not known.
	Hooks *witness.Hooks
}

// Unqueued returns a warning for each rule that could fire, but only on segments that
// are not queued.
func Unqueued(a *analysis.Analysis, try witness.Try, q Queued) (found []diag.Finding) {
	finder := witness.NewFinder(a, try)
	// Timestamps are in nearly every segment.
	const timestamps = 8
	seesAll := slices.Contains(q.InspectKinds, timestamps) || slices.ContainsFunc(a.Roots[rules.Segment], func(d *analysis.Definition) bool {
		if rules.NameOf(d.Rule) != rules.Watch {
			return false
		}
		conditions, _ := finder.Conditions(d, quickToTry)
		return finder.Find(rules.Segment, conditions) != analysis.Refuted
	})
	for _, pkg := range rules.Packages {
		ordinary := witness.Ordinary(pkg)
		inspected := append(slices.Clip(ordinary), witness.Inspected(pkg, q.InspectKinds, q.Catalog))
		for _, d := range a.Roots[pkg] {
			conditions, _ := finder.Conditions(d, quickToTry)
			find := func(facts ...witness.Fact) analysis.Outcome { return finder.Find(pkg, conditions, facts...) }
			var cause string
			switch {
			case len(conditions) == 0:
			case q.Hooks != nil && find(witness.PassesHooks(*q.Hooks)...) == analysis.Refuted && find() != analysis.Refuted:
				cause = `no segment from the config's hooks has such interfaces; only the gateway's own end has the iface ""`
			case !seesAll && !aboutAScheme(conditions) && find(inspected...) == analysis.Refuted && find(ordinary...) != analysis.Refuted:
				cause = "it needs a segment after the handshake, and an ordinary connection's are not queued; " + queueingAdvice(pkg, conditions)
			}
			if cause != "" {
				found = append(found, diag.At(d.Rule.Location, "%s can never fire: %s", rules.NameOf(d.Rule), cause))
			}
		}
	}
	return found
}

// aboutAScheme reports conditions on the schemes for more option space, which have
// their connections queued whatever inspect_kinds says.
func aboutAScheme(conditions []witness.Condition) bool {
	return slices.ContainsFunc(constantsOf(conditions, field.Lists|1<<field.Name), func(t *ast.Term) bool {
		word, _ := t.Value.(ast.String)
		return schemes.Owns(string(word))
	})
}

func constantsOf(conditions []witness.Condition, fields field.Set) (all []*ast.Term) {
	for _, c := range conditions {
		for _, u := range c.Uses {
			if u.Fields&fields != 0 {
				all = append(all, u.Constants...)
			}
		}
	}
	return all
}

func queueingAdvice(pkg *rules.Package, conditions []witness.Condition) string {
	var kinds []string
	for _, t := range constantsOf(conditions, 1<<field.Name|1<<field.Options|1<<field.Kind|1<<field.Subtype) {
		word, isWord := t.Value.(ast.String)
		feature, _ := tcpopt.Named(string(word))
		if slices.Contains(field.Subtype.Words(), string(word)) && string(word) != tcpopt.Unknown.String() {
			feature = tcpopt.MPTCP
		}
		registered, _ := tcpopt.Registered(feature)
		for _, kind := range registered {
			kinds = append(kinds, fmt.Sprint(kind))
		}
		if !isWord {
			kinds = append(kinds, t.String())
		}
	}
	slices.Sort(kinds)
	switch kinds = slices.Compact(kinds); {
	case len(kinds) == 1:
		return "add kind " + kinds[0] + " to the config's inspect_kinds"
	case len(kinds) > 1 || pkg == rules.Option:
		return "add its option's kind to the config's inspect_kinds"
	}
	return "only a kind in the config's inspect_kinds, or a watch rule, has one queued"
}
