package analysis

import (
	"slices"

	"github.com/open-policy-agent/opa/v1/ast"

	"aggfw/policy/internal/field"
)

// Conditions are the expressions of a body that depend on field.Situational alone.
type Conditions struct {
	Query ast.Body
	Reads field.Set
	// Others is what the rest of the body reads.
	Others field.Set
}

// Where a guard is false, its definition has neither a result nor an error.
type guards struct {
	// situational reads only field.Situational, and stable reads nothing in field.Volatile.
	// Only a definition that reads a volatile field has the second.
	situational, stable ast.Body
	// stableReads is what stable reads, but for the rules that it uses.
	stableReads Reads
}

// findGuards is the pass that picks, from each body, the conditions that can be
// tried alone to rule the definition out. Of
//
//	log contains input.client.ip if {
//		input.option.name == "mptcp"     // 1
//		input.server.port == 179         // 2
//		startswith(input.client.ip, "1") // 3
//		input.phase == "syn"             // 4
//	}
//
// the situational guard is 1, and the stable guard 1 and 2. Neither has 4, because
// 3 may fail before it, and ruling the definition out would hide that failure.
// The checks do not mind failures, so the Conditions are 1 and 4.
func findGuards(definitions []*Definition) {
	queries := Queries{}
	for _, d := range definitions {
		if !d.Separable {
			continue
		}
		situational := d.Select(func(s *Step) bool { return s.total.Classed == 0 && s.total.Whole&^field.Situational == 0 })
		d.situational, d.Conditions.Query = queries.Of(d.beforeFailure(situational)), queries.Of(situational)
		if d.total.Whole&field.Volatile != 0 {
			stable := d.beforeFailure(d.Select(func(s *Step) bool { return s.total.Whole&field.Volatile == 0 }))
			d.stable = queries.Of(stable)
			for _, s := range stable {
				d.stableReads.add(s.own)
			}
		}
		for _, s := range d.Body {
			if slices.Contains(situational, s) {
				d.Conditions.Reads |= s.total.Whole
			} else {
				d.Conditions.Others |= s.total.Whole | s.total.Classed
			}
		}
	}
}

// beforeFailure returns the kept steps that come before any other step that may fail.
func (d *Definition) beforeFailure(kept []*Step) []*Step {
	n := 0
	for _, s := range d.Steps {
		if n < len(kept) && s == kept[n] {
			n++
		} else if s.MayFail {
			break
		}
	}
	return kept[:n]
}
