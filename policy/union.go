package policy

import (
	"cmp"
	"slices"

	"aggfw/policy/internal/rules"
)

// Union returns a decision with the members of both d and other, either of which
// may be nil. It changes neither.
func (d *Decision) Union(other *Decision) *Decision {
	if d == nil || other == nil || d == other {
		return cmp.Or(d, other)
	}
	both := &Decision{places: map[string][]*Place{}}
	for _, part := range []*Decision{d, other} {
		for _, rule := range rules.Names {
			if rule == rules.Rewrite {
				mergeMembers(both, part, rule, &both.Rewrite, part.Rewrite, compareRewrites)
			} else {
				mergeMembers(both, part, rule, both.reasons(rule), *part.reasons(rule), cmp.Compare[string])
			}
		}
	}
	return both
}

// mergeMembers adds one rule's members of part to their sorted list in both.
func mergeMembers[T any](both, part *Decision, rule string, list *[]T, members []T, compare func(T, T) int) {
	for i, member := range members {
		if at, found := slices.BinarySearchFunc(*list, member, compare); !found {
			*list, both.places[rule] = slices.Insert(*list, at, member), slices.Insert(both.places[rule], at, part.place(rule, i))
		}
	}
}
