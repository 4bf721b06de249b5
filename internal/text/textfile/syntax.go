package textfile

import (
	"cmp"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
)

// The YAML decoder names the line where the enclosing block began, or the one
// before it, in the words of its grammar. This file finds the line to edit.

// explainYAML says where a text stops being YAML, and what was likely meant.
func explainYAML(text []byte, err error) *Mistake {
	y := invalidYAML(strings.Split(string(text), "\n"))
	at, fix := y.diagnose()
	return &Mistake{at + 1, "not valid YAML: " + cmp.Or(fix, decoderPrefix.ReplaceAllString(err.Error(), ""))}
}

var decoderPrefix = regexp.MustCompile(`^(yaml: )?(line \d+: )?`)

// An invalidYAML is the lines of a text that is not YAML.
type invalidYAML []string

// commonMistakes are the patterns that often explain a syntax error, each with its fix.
var commonMistakes = []struct {
	pattern *regexp.Regexp
	fix     string
}{
	{regexp.MustCompile(`^ *\t`), "indent with spaces, not tabs"},
	{regexp.MustCompile("^```"), "remove Markdown's fences"},
	{regexp.MustCompile(`(^ *|[:-])\x{A0}`), "a no-break space stands where a space should"},
	{regexp.MustCompile(`^ *-[^\s-]`), "a dash needs a space after it"},
	{regexp.MustCompile(`["']`), "a quote is not closed, or not opened"},
	{regexp.MustCompile(`([\[{,]|: )\s*::`), `put quotes around a prefix that begins with a colon, as in "::/0"`},
	{regexp.MustCompile(`([\[{,]|: )\s*\*\s*($|[\]},])`), `put quotes around "*"`},
	{regexp.MustCompile(`[\[{,]\s*,|^\s*,`), "a comma has nothing before it"},
	{regexp.MustCompile(`\x00\s+[^\s,:\]}]|\x00\x00`), "a comma is missing after a quoted value, or the brackets around a list"},
	{regexp.MustCompile(`^[^\[{]*\x00\s*,`), "a list needs brackets around it"},
}

// diagnose returns the index of the line to edit, and the fix if one is known.
func (y invalidYAML) diagnose() (at int, fix string) {
	stopped := y.decodedLines()
	// A bracket that is left open makes nonsense of the lines that follow it.
	open, stray := y.brackets()
	balanced := len(open) == 0 && stray < 0
	at = y.firstBad(stopped, balanced)
	if fix := y.mistakeAt(at); fix != "" {
		return at, fix
	}
	switch {
	case stray >= 0 && stray < stopped:
		return stray, "a closing bracket matches no opening one"
	case len(open) > 0 && open[0].line < stopped:
		return open[0].line, fmt.Sprintf("a %q is not closed", open[0].char)
	}
	if inside, _ := y[:at].brackets(); len(inside) > 0 {
		return at, ""
	}
	before := y.previous(at)
	for _, i := range []int{before, at} {
		if i >= 0 && !entryLine.MatchString(maskQuotesAndComment(y[i])) && keyLike.MatchString(y[i]) {
			return i, cmp.Or(y.mistakeAt(i), "a key needs a colon and a space after it")
		}
	}
	if before >= 0 && entryLine.MatchString(maskQuotesAndComment(y[at])) {
		return y.explainIndentation(at)
	}
	return at, ""
}

func (y invalidYAML) mistakeAt(i int) (fix string) {
	for _, s := range commonMistakes {
		if s.pattern.MatchString(maskQuotesAndComment(y[i])) {
			return s.fix
		}
	}
	return ""
}

var (
	entryLine = regexp.MustCompile(`^\s*(-|[^\[{]*:)(\s|$)`)
	keyLike   = regexp.MustCompile(`^\s*\w+($|[\s:=;])`)
	// A quote within a word, as in "it's", opens nothing.
	quotedOrComment = regexp.MustCompile(`(^|[\s\[{,:])("(\\.|[^"\\])*"|'([^']|'')*'|#.*)`)
)

// maskQuotesAndComment returns a line without its comment, and with NUL for each quoted text.
func maskQuotesAndComment(line string) string {
	return strings.TrimRight(quotedOrComment.ReplaceAllStringFunc(line, func(match string) string {
		start := strings.IndexAny(match, `"'#`)
		if match[start] == '#' {
			return match[:start]
		}
		return match[:start] + "\x00"
	}), " \t")
}

// decodedLines returns how many lines the decoder reads before it gives up.
func (y invalidYAML) decodedLines() int {
	r := &lineReader{rest: y}
	_, _ = parseYAML(r) // the error is known
	return max(len(y)-len(r.rest), 1)
}

// A lineReader gives at most one line to each Read.
type lineReader struct {
	rest    []string
	current string
}

func (r *lineReader) Read(p []byte) (int, error) {
	if r.current == "" {
		if len(r.rest) == 0 {
			return 0, io.EOF
		}
		r.current, r.rest = r.rest[0]+"\n", r.rest[1:]
	}
	n := copy(p, r.current)
	r.current = r.current[n:]
	return n, nil
}

// maxReparsed bounds the bytes that the search for the bad line parses.
const maxReparsed = 16 << 20

// firstBad returns the index of the line that follows the longest beginning that
// is YAML. With closing, the beginning's open brackets are closed for it.
func (y invalidYAML) firstBad(stopped int, closing bool) int {
	for n, parsed := stopped-1, 0; n > 0; n-- {
		if strings.TrimSpace(maskQuotesAndComment(y[n])) == "" {
			continue
		}
		text := strings.Join(y[:n], "\n")
		if closing {
			open, _ := y[:n].brackets()
			for _, b := range slices.Backward(open) {
				text += "\n " + closers[b.char]
			}
		}
		_, err := parseYAML(strings.NewReader(text))
		if parsed += len(text); err == nil || parsed > maxReparsed {
			return n
		}
	}
	return 0
}

type bracket struct {
	char string
	line int
}

var closers = map[string]string{"[": "]", "{": "}"}

// brackets returns those that are still open at the end, outermost first, and the
// line of the first that closes nothing, or -1.
func (y invalidYAML) brackets() (open []bracket, stray int) {
	for i, line := range y {
		if !strings.ContainsAny(line, "[]{}") {
			continue
		}
		for char := range strings.SplitSeq(maskQuotesAndComment(line), "") {
			switch last := len(open) - 1; {
			case closers[char] != "":
				open = append(open, bracket{char, i})
			case char != "]" && char != "}":
			case last >= 0 && closers[open[last].char] == char:
				open = open[:last]
			default:
				return open, i
			}
		}
	}
	return open, -1
}

// previous returns the index of the last line before one that is not blank or a comment, or -1.
func (y invalidYAML) previous(i int) int {
	for i > 0 {
		if i--; strings.TrimSpace(maskQuotesAndComment(y[i])) != "" {
			return i
		}
	}
	return -1
}

func (y invalidYAML) indent(i int) int { return len(y[i]) - len(strings.TrimLeft(y[i], " ")) }

// opensBlock reports whether a line is a key whose value is to follow beneath it.
func (y invalidYAML) opensBlock(i int) bool {
	return i >= 0 && strings.HasSuffix(maskQuotesAndComment(y[i]), ":")
}

// explainIndentation chooses between a line whose indentation fits no block, and the
// earlier line that it was meant to line up with.
func (y invalidYAML) explainIndentation(at int) (int, string) {
	// first is the first line of the block that "at" falls short of, and outer holds that block.
	first, outer := -1, y.previous(at)
	for ; outer >= 0 && y.indent(outer) > y.indent(at); outer = y.previous(outer) {
		first = outer
	}
	blame := func(line, other int) (int, string) {
		return line, fmt.Sprintf("the indentation of this line does not agree with that of line %d", other+1)
	}
	if outer < 0 {
		return blame(first, at)
	}
	above, odd := y.previous(outer), func(from, to int) bool { return (y.indent(to)-y.indent(from))%2 != 0 }
	switch {
	case y.indent(outer) == y.indent(at):
		return y.explainDashMismatch(outer, at)
	case y.opensBlock(above) && (y.indent(above) >= y.indent(outer) || odd(above, outer) && !odd(above, at)),
		!y.opensBlock(outer) && above >= 0 && y.indent(above) >= y.indent(at):
		return blame(outer, at) // outer has too little indentation
	case first < 0:
		return blame(at, outer)
	case above >= 0 && y.indent(above) > y.indent(at) && !odd(outer, at) && y.isWholeBlock(first, at, outer):
		return blame(outer, at) // outer has too little indentation, but the block under it is right
	case !odd(outer, at):
		return blame(first, at)
	}
	return blame(at, first)
}

// isWholeBlock reports whether the lines from first up to end are too many, or too
// far from outer, for first alone to have been indented by mistake.
func (y invalidYAML) isWholeBlock(first, end, outer int) bool {
	return y.indent(first)-y.indent(outer) > 4 || !y.opensBlock(first) && y.previous(end) != first
}

// explainDashMismatch explains two lines of one block, if only one of them begins a list's element.
func (y invalidYAML) explainDashMismatch(before, at int) (int, string) {
	dash := func(i int) bool { return i >= 0 && strings.HasPrefix(y[i][y.indent(i):], "-") }
	switch {
	case dash(before) == dash(at):
		return at, ""
	case dash(at):
		return at, fmt.Sprintf("this line has a dash, and line %d has none", before+1)
	case dash(y.previous(before)):
		return at, fmt.Sprintf("line %d has a dash, and this line has none", before+1)
	}
	return before, fmt.Sprintf("this line has a dash, and line %d has none", at+1)
}
