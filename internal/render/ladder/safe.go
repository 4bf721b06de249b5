package ladder

import (
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Safe returns text from a policy or a capture as one line that cannot control a terminal.
// Control characters, bidirectional overrides, other invisible characters and bytes that
// are not UTF-8 are spelt out as Go escapes.
func Safe(text string) string {
	if plainASCII(text) || !strings.ContainsFunc(text, needsEscape) {
		return text
	}
	var out strings.Builder
	for len(text) > 0 {
		r, size := utf8.DecodeRuneInString(text)
		if unicode.IsGraphic(r) && (r != utf8.RuneError || size > 1) {
			out.WriteString(text[:size])
		} else {
			quoted := strconv.QuoteToASCII(text[:size])
			out.WriteString(quoted[1 : len(quoted)-1])
		}
		text = text[size:]
	}
	return out.String()
}

func needsEscape(r rune) bool {
	return (r < ' ' || r > '~') && (r == utf8.RuneError || !unicode.IsGraphic(r))
}

func plainASCII(text string) bool {
	for i := range len(text) {
		if text[i] < ' ' || text[i] > '~' {
			return false
		}
	}
	return true
}
