package ladder

import (
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/width"
)

// columns returns the room that safe text takes on a terminal.
func columns(text string) int {
	if plainASCII(text) {
		return len(text)
	}
	n := 0
	for _, r := range text {
		n += runeColumns(r)
	}
	return n
}

func runeColumns(r rune) int {
	if r < utf8.RuneSelf {
		return 1
	} else if unicode.In(r, unicode.Mn, unicode.Me) {
		return 0
	}
	if kind := width.LookupRune(r).Kind(); kind == width.EastAsianWide || kind == width.EastAsianFullwidth {
		return 2
	}
	return 1
}

// split cuts safe text after the last character that fits in room columns.
func split(text string, room int) (head, tail string) {
	if len(text) <= room {
		return text, ""
	}
	for i, r := range text {
		if room -= runeColumns(r); room < 0 {
			return text[:i], text[i:]
		}
	}
	return text, ""
}

// clip makes text safe, and shortens it to room columns.
func clip(text string, room int) string {
	head, tail := split(Safe(text), room)
	if tail == "" {
		return head
	}
	head, _ = split(head, room-1)
	return head + "…"
}

// wrapNote is wrap for a note. Its rule is never split: if need be it gets a line of
// its own, and loses the start of its path.
func wrapNote(lines []string, n Note, room int) []string {
	if lines = wrap(lines, n.Text, room); n.Rule == "" {
		return lines
	}
	last, rule := &lines[len(lines)-1], Safe(n.Rule)
	if joined := WithRule(*last, rule); columns(joined) <= room {
		*last = joined
		return lines
	}
	if excess := columns(WithRule(" ", rule)) - room; excess > 0 {
		_, tail := split(rule, excess+2) // room for the mark, even if a wide character is in the way
		rule = "…" + tail
	}
	return append(lines, WithRule(" ", rule))
}

// maxWrapped keeps one endless reason from filling the screen.
const maxWrapped = 6

// wrap makes text safe, and appends it to lines in pieces of at most room
// columns. The later pieces are indented.
func wrap(lines []string, text string, room int) []string {
	text = Safe(text)
	for range maxWrapped - 1 {
		head, tail := split(text, room)
		if tail == "" {
			break
		}
		if i := strings.LastIndexByte(head, ' '); tail[0] != ' ' && i > len(head)/2 {
			head, tail = text[:i], text[i:]
		}
		lines = append(lines, head)
		text = "  " + strings.TrimLeft(tail, " ")
	}
	return append(lines, clip(text, room))
}
