package admin

import (
	"fmt"
	"io"
	"unicode"
	"unicode/utf16"
)

// SafeJSON returns a writer for whole JSON values that escapes the characters
// which JSON lets stand but a terminal obeys, such as CSI and the bidirectional
// overrides. The values decode as before.
func SafeJSON(w io.Writer) io.Writer { return safeJSON{w} }

type safeJSON struct{ w io.Writer }

func (s safeJSON) Write(value []byte) (int, error) {
	safe := make([]byte, 0, len(value))
	for _, r := range string(value) {
		if r <= '~' || unicode.IsGraphic(r) {
			safe = append(safe, string(r)...)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			safe = fmt.Appendf(safe, `\u%04x`, unit)
		}
	}
	if _, err := s.w.Write(safe); err != nil {
		return 0, err
	}
	return len(value), nil
}
