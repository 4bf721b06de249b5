package report

import (
	"fmt"
	"slices"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

// Escape escapes the characters that JSON allows unescaped but a terminal acts on, such as
// CSI and the bidirectional overrides. The result decodes as before, and may be the same
// slice.
func Escape(json []byte) []byte {
	if !slices.ContainsFunc(json, func(b byte) bool { return b > '~' }) {
		return json
	}
	safe := make([]byte, 0, len(json))
	for _, r := range string(json) {
		if r <= '~' || unicode.IsGraphic(r) {
			safe = utf8.AppendRune(safe, r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			safe = fmt.Appendf(safe, `\u%04x`, unit)
		}
	}
	return safe
}
