// Package suggest finds the name that a misspelling was meant to be.
package suggest

import (
	"fmt"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"
)

// Closest returns the candidate nearest to word, if one is near enough.
func Closest(word string, candidates []string) (string, bool) {
	word = strings.ToLower(word)
	best, nearest := "", max(2, len(word)/3)+1
	for _, c := range slices.Sorted(slices.Values(candidates)) {
		if d := levenshtein.ComputeDistance(word, c); d < nearest {
			best, nearest = c, d
		}
	}
	return best, best != ""
}

// Hint returns the end of an error message: the nearest candidate, or else all
// of them.
func Hint(word string, candidates []string) string {
	if best, ok := Closest(word, candidates); ok {
		return fmt.Sprintf("(did you mean %q?)", best)
	}
	return "(one of: " + strings.Join(slices.Sorted(slices.Values(candidates)), ", ") + ")"
}

// Typo is a stricter Closest, for a word that may be intended as it is. It matches only if
// the two differ in case, in the order of their letters, or in one letter.
func Typo(word string, candidates []string) (string, bool) {
	near, ok := Closest(word, candidates)
	surplus := map[rune]int{}
	for _, r := range word {
		surplus[r|0x20]++
	}
	for _, r := range near {
		surplus[r|0x20]--
	}
	added, lost := 0, 0
	for _, n := range surplus {
		added, lost = added+max(n, 0), lost+max(-n, 0)
	}
	return near, ok && near != word && added <= 1 && lost <= 1
}
