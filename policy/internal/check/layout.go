package check

import (
	"fmt"
	"slices"
	"strings"

	"aggfw/internal/text/suggest"
	"aggfw/internal/wire/tcpopt"
)

// explainLayout says why no segment has this layout, and whether the text is certainly
// meant as one. The cause is "" for a layout that can occur.
func explainLayout(text string) (cause string, certain bool) {
	known := append(tcpopt.Features().Names(), tcpopt.LayoutNOP, tcpopt.LayoutEOL, tcpopt.LayoutMalformed)
	words := strings.FieldsFunc(strings.ToLower(text), func(r rune) bool { return r == ',' || r == ' ' })
	for i, word := range words {
		if feature, ok := aliases[word]; ok {
			words[i] = feature.String()
		} else if near, ok := suggest.Closest(word, known); ok {
			words[i] = near
		} else if !slices.Contains(known, word) {
			return fmt.Sprintf(`is no layout, such as "mss,nop,window_scale": %q is no option's name`, word), len(words) > 1
		}
	}
	if last := slices.IndexFunc(words, func(w string) bool { return w == tcpopt.LayoutEOL || w == tcpopt.LayoutMalformed }); last >= 0 {
		words = words[:last+1]
	}
	if right := strings.Join(words, ","); right != text {
		return "is not how a layout is written" + didYouMean(right), true
	}
	return "", false
}
