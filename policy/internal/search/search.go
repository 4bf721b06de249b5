// Package search makes a cache miss cheap. Where a policy looks for an address
// among a thousand prefixes, in a loop or in as many definitions of a rule, it puts
// an index in front, so that OPA visits only those that can match.
package search

import (
	"net/netip"
	"slices"

	"github.com/open-policy-agent/opa/v1/ast"
	"github.com/open-policy-agent/opa/v1/topdown"

	"aggfw/policy/internal/analysis"
)

// Install changes the compiled rules, and returns the built-ins that they then need.
func Install(c *ast.Compiler, searches analysis.Searches) map[string]*topdown.Builtin {
	indexDefinitions(c, searches)
	return indexLoops(c, searches.Loops)
}

// An index finds which of a list of prefix conditions an address may meet.
type index struct {
	// positions has, for each prefix, the positions in the list of the conditions that have
	// it.
	positions map[netip.Prefix][]int
	lengths   []int
}

func newIndex(conditions []analysis.PrefixCondition) *index {
	x := &index{positions: map[netip.Prefix][]int{}}
	for position, condition := range conditions {
		for _, p := range condition.Prefixes {
			if x.positions[p] = append(x.positions[p], position); !slices.Contains(x.lengths, p.Bits()) {
				x.lengths = append(x.lengths, p.Bits())
			}
		}
	}
	return x
}

// find returns, in rising order, the positions of the conditions with a prefix that
// contains one of the addresses.
func (x *index) find(addresses []ast.Value) ([]int, error) {
	var positions []int
	for _, address := range addresses {
		text, _ := address.(ast.String)
		addr, err := netip.ParseAddr(string(text))
		if err != nil {
			return nil, err
		}
		for _, bits := range x.lengths {
			if p, err := addr.Unmap().Prefix(bits); err == nil {
				positions = append(positions, x.positions[p]...)
			}
		}
	}
	slices.Sort(positions)
	return slices.Compact(positions), nil
}
