package analysis

import (
	"github.com/open-policy-agent/opa/v1/ast"

	"aggfw/policy/internal/field"
)

// A Plan is the part of a policy that matters for some inputs.
type Plan struct {
	Reads
	// Stable is the part of Reads that is worth caching on: all that the definitions with no
	// volatile field read, and what the stable guards of the others read. It decides what
	// Refined returns, and is all of Reads if there is nothing to refine.
	Stable Reads
	// Live has the definitions that may fire or fail. Two questions have the same answer if
	// they have the same Live, and agree on the fields in Reads.
	Live  []*Definition
	roots []*Definition
}

// NewPlan returns the plan for all inputs.
func NewPlan(roots []*Definition) Plan {
	return collect(roots, func(*Definition) bool { return true })
}

// Situated returns the plan for the inputs of one situation, in which try runs queries.
// For an MSS it leaves out "strip ... if input.option.name == "mptcp"", and so the
// addresses that only that rule reads.
func Situated(roots []*Definition, try func(ast.Body) Outcome) Plan {
	mayHold := memoizedGuardTest(try)
	return collect(roots, func(d *Definition) bool { return mayHold(d.situational) })
}

// Refined leaves out the definitions that read volatile fields, but cannot fire
// for the input that try runs queries on. It holds for all inputs of the plan
// that are like that one in what Stable has. For port 443 it leaves out
// "log contains input.client.ip if input.server.port == 179", and so the exact address.
func (p Plan) Refined(try func(ast.Body) Outcome) Plan {
	live, mayHold := map[*Definition]bool{}, memoizedGuardTest(try)
	for _, d := range p.Live {
		live[d] = true
	}
	return collect(p.roots, func(d *Definition) bool {
		return live[d] && (d.total.Whole&field.Volatile == 0 || mayHold(d.stable))
	})
}

// memoizedGuardTest returns a function that reports whether a guard may hold, and tries
// each only once.
func memoizedGuardTest(try func(ast.Body) Outcome) func(ast.Body) bool {
	tried := map[QueryID]Outcome{}
	return func(guard ast.Body) bool {
		if len(guard) == 0 {
			return true
		}
		outcome, known := tried[IDOf(guard)]
		if !known {
			outcome = try(guard)
			tried[IDOf(guard)] = outcome
		}
		return outcome != Refuted
	}
}

func collect(roots []*Definition, live func(*Definition) bool) Plan {
	p := Plan{roots: roots}
	seen := map[*Definition]bool{}
	var visit func([]*Definition)
	visit = func(definitions []*Definition) {
		for _, d := range definitions {
			if seen[d] {
				continue
			}
			if seen[d] = true; live(d) {
				p.Live = append(p.Live, d)
				p.add(d.own)
				if d.total.Whole&field.Volatile == 0 {
					p.Stable.add(d.own)
				} else {
					p.Stable.add(d.stableReads)
				}
				visit(d.uses)
			}
		}
	}
	visit(roots)
	if p.Whole&field.Volatile == 0 { // the helpers that read such fields, if any, are not live
		p.Stable = p.Reads
	}
	return p
}
