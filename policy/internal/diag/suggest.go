package diag

import (
	"fmt"
	"strings"
)

// Nearest returns the candidate that word is most likely a slip for.
func Nearest(word string, candidates []string) (string, bool) {
	folded := fold(word)
	// A short word is one edit away from too many others to allow it two.
	best, least := "", min(len(folded)/3, 2)+1
	for _, c := range candidates {
		if d := distance(folded, fold(c), least); d < least {
			best, least = c, d
		}
	}
	return best, best != ""
}

// DidYouMean returns ` (did you mean "name"?)`.
func DidYouMean(name string) string { return fmt.Sprintf(" (did you mean %q?)", name) }

// Hint returns the end of a message about an unknown word: the nearest
// candidate, or else all of them.
func Hint(word string, candidates []string) string {
	if near, ok := Nearest(word, candidates); ok {
		return DidYouMean(near)
	}
	return " (there are: " + strings.Join(candidates, ", ") + ")"
}

var separators = strings.NewReplacer("_", "", "-", "", " ", "")

func fold(s string) string { return separators.Replace(strings.ToLower(s)) }

// distance counts insertions, deletions, changes and swaps of neighbours. It
// may stop counting at limit.
func distance(a, b string, limit int) int {
	if max(len(a)-len(b), len(b)-len(a)) >= limit {
		return limit
	}
	before, above, row := make([]int, len(b)+1), make([]int, len(b)+1), make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := 1; i <= len(a); i++ {
		before, above, row = above, row, before
		row[0] = i
		for j := 1; j <= len(b); j++ {
			change := above[j-1]
			if a[i-1] != b[j-1] {
				change++
			}
			row[j] = min(change, above[j]+1, row[j-1]+1)
			if i > 1 && j > 1 && a[i-1] == b[j-2] && a[i-2] == b[j-1] {
				row[j] = min(row[j], before[j-2]+1)
			}
		}
	}
	return row[len(b)]
}
