package check

import (
	"fmt"
	"strings"

	"github.com/open-policy-agent/opa/v1/ast"

	"aggfw/policy/internal/analysis"
	"aggfw/policy/internal/diag"
	"aggfw/policy/internal/field"
)

// checkImpossible warns of the numbers and interface names that a field is compared
// with, and can never be.
func (c *Checker) checkImpossible(tests []analysis.Comparison) {
	// A list may serve several fields, so a constant need fit only one.
	found, fit := map[*ast.Term]diag.Finding{}, map[*ast.Term]bool{}
	patterns := c.calls(ast.GlobMatch, ast.RegexMatch, ast.StartsWith, ast.EndsWith)
	for _, test := range tests {
		for f := range test.Fields.All() {
			for _, t := range test.Constants {
				cause := ""
				if test.How == analysis.Equal || test.How == analysis.Among {
					cause = impossible(f, t, patterns && !withinLines(t.Location, test.At))
				}
				if cause == "" {
					fit[t] = true
				} else if _, seen := found[t]; !seen && len(found) < maxBadConstants {
					found[t] = diag.At(test.At, "%v: %.80v %s", f, t, cause)
				}
			}
		}
	}
	for t, f := range found {
		if !fit[t] {
			c.warnOfConstant(t, f)
		}
	}
}

// maxIfaceName is Linux's IFNAMSIZ, less the final zero.
const maxIfaceName = 15

// impossible says why a field can never be a constant, or returns "".
func impossible(f field.Field, t *ast.Term, mayBeAPattern bool) string {
	switch v := t.Value.(type) {
	case ast.Number:
		// A negative number is a default that is meant to match nothing.
		n, _ := v.Float64()
		if field.Numbers.Has(f) && n >= 0 && !f.InRange(n) {
			return "never matches: the field is " + describeRange(f)
		} else if f == field.Name && n >= 0 {
			return "is a number, and never a name: compare it with input.option.kind"
		}
	case ast.String:
		switch name := string(v); {
		case !(field.Ifaces | field.BridgePorts).Has(f) || mayBeAPattern || len(name) <= 1:
		case strings.ContainsAny(name, "*?[") || strings.HasSuffix(name, "+"):
			return fmt.Sprintf("is compared letter by letter, and is no pattern: use startswith(%v, %q) or glob.match",
				f, name[:strings.IndexAny(name, "*?[+")])
		case len(name) > maxIfaceName || strings.ContainsAny(name, "/:, \t"):
			return "is no interface's name, which has at most 15 bytes and no spaces, slashes or colons"
		}
	}
	return ""
}

func describeRange(f field.Field) string {
	if f == field.IPVersion {
		return "4 or 6"
	}
	lowest, highest := f.Range()
	return fmt.Sprintf("a whole number from %d to %d", lowest, highest)
}
