// Package diag holds the messages of a policy's checks: a place, a cause and, where there
// is one, a suggestion.
package diag

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/open-policy-agent/opa/v1/ast"
)

// A Finding is one thing that is wrong with a policy, or worth knowing.
type Finding struct {
	// File is "" for a finding about the whole policy, and Line is 0 for one
	// about a whole file.
	File string
	Line int
	Text string
}

// At returns a finding at a place in a module. The place may be nil.
func At(loc *ast.Location, format string, args ...any) Finding {
	f := Finding{Text: fmt.Sprintf(format, args...)}
	if loc != nil {
		f.File, f.Line = loc.File, loc.Row
	}
	return f
}

// String returns "file:line: text".
func (f Finding) String() string {
	switch {
	case f.File == "":
		return f.Text
	case f.Line == 0:
		return f.File + ": " + f.Text
	}
	return fmt.Sprintf("%s:%d: %s", f.File, f.Line, f.Text)
}

// Err returns the finding as an error.
func (f Finding) Err() error { return errors.New(f.String()) }

const maxShown = 20

// Capped returns the first findings in the order of the files, without repeats,
// and then one that counts the rest.
func Capped(findings []Finding) []Finding {
	findings = slices.Compact(slices.SortedFunc(slices.Values(findings), func(a, b Finding) int {
		return cmp.Or(cmp.Compare(a.File, b.File), cmp.Compare(a.Line, b.Line), cmp.Compare(a.Text, b.Text))
	}))
	if more := len(findings) - maxShown; more > 0 {
		return append(findings[:maxShown], Finding{Text: fmt.Sprintf("and at least %d more", more)})
	}
	return findings
}

// Join returns an error with a line for each finding, or nil for none.
func Join(findings []Finding) error {
	var errs []error
	for _, f := range Capped(findings) {
		errs = append(errs, f.Err())
	}
	return errors.Join(errs...)
}

// FromOPA returns an error of OPA's parser or compiler as one line.
func FromOPA(e *ast.Error) Finding {
	text := strings.Join(strings.Fields(e.Message), " ")
	if e.Code == ast.TypeErr && e.Details != nil {
		// Some lines draw a pointer beneath the one before.
		lines := slices.DeleteFunc(e.Details.Lines(), func(line string) bool { return strings.Trim(line, " ^") == "" })
		text += " (" + strings.Join(strings.Fields(strings.Join(lines, ", ")), " ") + ")"
	}
	if d, ok := e.Details.(*ast.ParserErrorDetail); ok && strings.Contains(text, "number") {
		if n, err := strconv.ParseUint(hexNumber.FindString(d.Line), 0, 64); err == nil {
			text += fmt.Sprintf(": Rego has no hex numbers, so write %d", n)
		}
	}
	return At(e.Location, "%s", text)
}

var hexNumber = regexp.MustCompile(`\b0[xX][0-9a-fA-F]+\b`)
