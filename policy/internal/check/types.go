package check

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/open-policy-agent/opa/v1/ast"

	"aggfw/internal/wire/tcpopt"
	"aggfw/policy/internal/analysis"
	"aggfw/policy/internal/classes"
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

// explainQuotedNumber says what to write for a string that stands where a number belongs.
func explainQuotedNumber(f field.Field, text string) string {
	const cause = "is a string, but the field is a number"
	text = strings.TrimSpace(text)
	if n, err := strconv.Atoi(text); err == nil && strconv.Itoa(n) == text {
		return cause + ": write it without quotes"
	}
	digits, base := text, 10
	if hex, prefixed := strings.CutPrefix(strings.ToLower(text), "0x"); prefixed || f == field.ExID {
		digits, base = hex, 16
	}
	if n, err := strconv.ParseUint(digits, base, 32); err == nil {
		return fmt.Sprintf("%s, which Rego writes in decimal: write %d", cause, n)
	}
	if _, named := tcpopt.Named(text); named && field.OfOption.Has(f) {
		return cause + ": compare a name with input.option.name"
	}
	return cause
}

// checkCollections warns of "in" and of loops that are only ever given a string or a number.
func (c *Checker) checkCollections(all []analysis.Collection) {
	if c.calls(ast.IsString, ast.IsNumber, ast.IsArray, ast.IsSet, ast.TypeNameBuiltin) {
		return // the policy may take one value or a list of them
	}
	possible := map[*ast.Location]bool{}
	for _, use := range all {
		possible[use.At] = possible[use.At] || use.MayBeCollection
	}
	for _, use := range all {
		f, isField := use.ScalarField.Only()
		switch t := use.Scalar; {
		case possible[use.At]:
		case isField && field.Numbers.Has(f):
			c.warn(use.At, `%v is a number, and nothing is ever "in" one: use ==`, f)
		case isField:
			c.warn(use.At, `%v is a string, and nothing is ever "in" one: use == or contains(%[1]v, ...)`, f)
		case t != nil && t.Value != ast.String("") && !c.fitsAField(t):
			c.warnOfConstant(t, diag.At(use.At, "%.80v is no list, so nothing is ever in it: %s", t, suggestionForIn(t, use.SearchedFor)))
		}
	}
}

func suggestionForIn(t *ast.Term, sought field.Set) string {
	text, _ := t.Value.(ast.String)
	f, one := sought.Only()
	if _, isPrefix := classes.ParsePrefix(string(text)); isPrefix && one && field.Addresses.Has(f) {
		return fmt.Sprintf("write net.cidr_contains(%v, %v)", t, f)
	}
	if parts := strings.Split(string(text), ","); len(parts) > 1 && sought != 1<<field.Layout {
		for i := range parts {
			parts[i] = strconv.Quote(strings.TrimSpace(parts[i]))
		}
		return fmt.Sprintf("write [%.200s]", strings.Join(parts, ", "))
	}
	return fmt.Sprintf("write [%.80v]", t)
}

// warnOfConstant reports a finding about a constant where that stands, in the rules or in
// the data. It skips a line of the data that already has a warning from the schema.
func (c *Checker) warnOfConstant(t *ast.Term, f diag.Finding) {
	text := t.String()
	if s, ok := t.Value.(ast.String); ok {
		text = string(s)
	}
	if t.Location != nil {
		f.File, f.Line = t.Location.File, t.Location.Row
	} else if place := c.inData(text); place.File != "" {
		if slices.ContainsFunc(c.set.Warnings, func(w diag.Finding) bool { return w.File == place.File && w.Line == place.Line }) {
			return
		}
		f.File, f.Line, f.Text = place.File, place.Line, fmt.Sprintf("%s; it is used at %s:%d", f.Text, f.File, f.Line)
	}
	c.report(false, f)
}

// fitsAField reports whether the policy also compares a field with the constant itself.
func (c *Checker) fitsAField(t *ast.Term) bool {
	m, compared := c.compared[t]
	return compared && m == nil
}

// calls reports whether the policy uses any of some built-ins.
func (c *Checker) calls(builtins ...*ast.Builtin) bool {
	return slices.ContainsFunc(c.compiler.Required.Builtins, func(used *ast.Builtin) bool {
		return slices.ContainsFunc(builtins, func(b *ast.Builtin) bool { return b.Name == used.Name })
	})
}
