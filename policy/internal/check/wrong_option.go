package check

import (
	"slices"
	"strings"

	"github.com/open-policy-agent/opa/v1/ast"

	"aggfw/internal/wire/tcpopt"
	"aggfw/policy/internal/analysis"
	"aggfw/policy/internal/field"
	"aggfw/policy/internal/rules"
	"aggfw/policy/internal/witness"
)

// An optionRule is the conditions of one definition in package aggfw.option.
type optionRule struct {
	finder     *witness.Finder
	rule       string
	conditions []witness.Condition
	uses       []analysis.Use
	// fields are those that decide the conditions.
	fields field.Set
	// computes says that it also works with the value, in steps that are not followed.
	computes bool
}

// checkWrongOption warns of the rules that fire on other options than they plainly mean.
func (c *Checker) checkWrongOption() {
	for _, d := range c.analysis.Roots[rules.Option] {
		conditions, others := c.finder.Conditions(d, quickToTry)
		if others&field.OfOption&^(1<<field.Value) != 0 {
			continue // it may pick its options in a way that is not followed
		}
		a := optionRule{finder: c.finder, rule: rules.NameOf(d.Rule), conditions: conditions, computes: others.Has(field.Value)}
		for _, condition := range conditions {
			a.uses, a.fields = append(a.uses, condition.Uses...), a.fields|condition.Fields
		}
		mistakes := []func() string{a.valueOfAnyOption, a.partOfAnyOption, a.editsEveryOption, a.sackInHandshake}
		if a.computes {
			mistakes = []func() string{a.computesWithAnyValue}
		}
		for _, mistake := range mistakes {
			if text := mistake(); text != "" && !hasFinding(c.warnings, d.Rule) {
				c.warn(d.Rule.Location, "%s %s", a.rule, text)
			}
		}
	}
}

// quickToTry leaves out the steps that go through long lists of prefixes.
func quickToTry(_ *analysis.Step, uses []analysis.Use) bool {
	const many = 64
	prefixes := 0
	for _, u := range uses {
		prefixes += len(u.Prefixes)
	}
	return prefixes < many
}

func (a optionRule) find(facts ...witness.Fact) analysis.Outcome {
	return a.finder.Find(rules.Option, a.conditions, facts...)
}

// constants returns what the rule tests a field against.
func (a optionRule) constants(f field.Field) (all []*ast.Term) {
	for _, u := range a.uses {
		if u.Fields.Has(f) {
			all = append(all, u.Constants...)
		}
	}
	return all
}

// names reports whether the rule spells out an option's name or kind.
func (a optionRule) names(name string) bool {
	feature, _ := tcpopt.Named(name)
	kinds, _ := tcpopt.Registered(feature)
	return slices.ContainsFunc(a.constants(field.Name), ast.StringTerm(name).Equal) ||
		slices.ContainsFunc(a.constants(field.Kind), ast.InternedTerm(int(kinds[0])).Equal)
}

func hasValue(has bool) witness.Fact {
	return witness.Fact{AlsoNeeds: 1 << field.Value, Holds: func(in *witness.Input) bool { return in.Has(field.Value) == has }}
}

// valueOfAnyOption finds "input.option.value < 536", which every window shift is.
func (a optionRule) valueOfAnyOption() string {
	if len(a.constants(field.Value)) == 0 {
		return ""
	}
	byValue := slices.DeleteFunc(witness.HaveValues(), func(name string) bool {
		is := witness.Is(field.Name, name)
		return a.find(is, hasValue(true)) != analysis.Holds || a.find(is, hasValue(false)) != analysis.Refuted
	})
	if len(byValue) < 2 || !slices.ContainsFunc(byValue, func(name string) bool { return !a.names(name) }) {
		return ""
	}
	return onValuesOf(byValue)
}

// computesWithAnyValue finds "input.option.value > input.path_mss" in a rule that
// asks nothing else of the option. To log every value is no mistake.
func (a optionRule) computesWithAnyValue() string {
	if a.rule == rules.Log || a.fields&field.OfOption&^(1<<field.Value) != 0 {
		return ""
	}
	possible := slices.DeleteFunc(witness.HaveValues(), func(name string) bool {
		return a.find(witness.Is(field.Name, name), hasValue(true)) != analysis.Holds
	})
	if len(possible) < 2 {
		return ""
	}
	return onValuesOf(possible)
}

func onValuesOf(names []string) string {
	last := len(names) - 1
	return "fires on the value of " + strings.Join(names[:last], ", ") + " and " + names[last] +
		` alike; say which it means, as in input.option.name == "mss"`
}

// partOfAnyOption finds a test of input.option.bit or of short data in a rule that does
// not say which option it means.
func (a optionRule) partOfAnyOption() string {
	const identifying field.Set = 1<<field.Name | 1<<field.Kind | 1<<field.ExID | 1<<field.Subtype | 1<<field.Group
	// Longer data is unlikely to turn up in another option by chance.
	short := func(t *ast.Term) bool { text, _ := t.Value.(ast.String); return len(text) <= len("0101") }
	var text string
	switch {
	case a.fields&identifying != 0:
	case len(a.constants(field.Bit)) > 0:
		text = "fires on that bit of every group; test input.option.group or input.option.name too"
	case slices.ContainsFunc(a.constants(field.Data), short):
		text = "fires on any option with such data; test input.option.name or input.option.kind too"
	}
	if text == "" || a.find() != analysis.Holds {
		return ""
	}
	return text
}

// editsEveryOption finds a strip or rewrite that tests input.options, but nothing of
// input.option.
func (a optionRule) editsEveryOption() string {
	looksFor := slices.ContainsFunc(a.uses, func(u analysis.Use) bool { return u.Fields.Has(field.Options) && u.How == analysis.Has })
	empty := witness.Fact{AlsoNeeds: 1 << field.Options, Holds: func(in *witness.Input) bool { return len(in.List(field.Options)) == 0 }}
	if a.rule != rules.Strip && a.rule != rules.Rewrite || a.fields&field.OfOption != 0 || !looksFor ||
		a.find() != analysis.Holds || a.find(empty) != analysis.Refuted {
		return ""
	}
	return "fires on every option of such a segment, since input.options is the whole segment's; to pick one, test input.option.name"
}

// sackInHandshake finds a rule that says "sack" where it means "sack_permitted".
func (a optionRule) sackInHandshake() string {
	sack := witness.Is(field.Name, tcpopt.SACK.String())
	if a.rule != rules.Strip || !a.names(tcpopt.SACK.String()) || a.find(sack, witness.Is(field.Form, tcpopt.Plain.String())) != analysis.Holds ||
		a.find(witness.Ordinary(rules.Option)...) != analysis.Refuted {
		return ""
	}
	return `looks for "sack" in the handshake, where no TCP sends it` + didYouMean(tcpopt.SACKPermitted.String())
}
