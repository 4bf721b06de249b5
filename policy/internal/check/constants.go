package check

import (
	"bytes"
	"fmt"
	"maps"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/open-policy-agent/opa/v1/ast"

	"aggfw/internal/text/suggest"
	"aggfw/internal/wire/tcpopt"
	"aggfw/policy/internal/analysis"
	"aggfw/policy/internal/classes"
	"aggfw/policy/internal/diag"
	"aggfw/policy/internal/field"
)

// A badConstant is a constant that a field can never match.
type badConstant struct {
	at    *ast.Location
	field field.Field
	how   analysis.Relation
}

// noteComparison notes which constants make sense for the fields they are tested against.
func (c *Checker) noteComparison(test analysis.Comparison) {
	for f := range test.Fields.All() {
		words, how := f.Words(), test.How
		if test.NumberOrString && field.Numbers.Has(f) && how != analysis.InPrefix && how != analysis.PrefixOf {
			how = analysis.KeyOf
		}
		for _, t := range test.Constants {
			if _, seen := c.compared[t]; fits(f, words, t, how) {
				c.compared[t] = nil
			} else if !seen {
				c.compared[t] = &badConstant{test.At, f, how}
			}
		}
	}
}

var lowerHex = regexp.MustCompile(`^([0-9a-f]{2})*$`)

func fits(f field.Field, words []string, t *ast.Term, how analysis.Relation) bool {
	s, isString := t.Value.(ast.String)
	text := string(s)
	switch {
	case how == analysis.PrefixOf:
		return !field.Addresses.Has(f)
	case how == analysis.InPrefix:
		_, ok := classes.ParsePrefix(text)
		return ok
	case !isString:
		return true // a list may hold both kinds and names
	case text == "":
		return true // a default that is meant to match nothing
	case field.Numbers.Has(f):
		_, err := strconv.Atoi(text)
		return how == analysis.KeyOf && err == nil
	case how == analysis.Ordered:
		return true
	case words != nil:
		return slices.Contains(words, text)
	case field.Addresses.Has(f):
		addr, err := netip.ParseAddr(text)
		return err == nil && addr.String() == text
	case f == field.Data:
		return lowerHex.MatchString(text)
	case f == field.Layout:
		cause, _ := explainLayout(text)
		return cause == ""
	}
	return true
}

// maxBadConstants bounds the work on a large file that is wrong throughout.
const maxBadConstants = 200

func (c *Checker) checkConstants(tests []analysis.Comparison) {
	for _, test := range tests {
		c.noteComparison(test)
	}
	terms := slices.DeleteFunc(slices.Collect(maps.Keys(c.compared)), c.fitsAField)
	slices.SortFunc(terms, func(a, b *ast.Term) int { return a.Value.Compare(b.Value) })
	validates := c.calls(ast.NetCIDRIsValid, ast.Contains) // the policy may filter out what is no prefix
	// otherUses counts the literals that are not bad constants: a word such as "any" that
	// the rules also use elsewhere has a meaning of their own.
	otherUses := maps.Clone(c.literals)
	for _, t := range terms {
		if text, ok := t.Value.(ast.String); ok && t.Location != nil {
			otherUses[text]--
		}
	}
	for _, t := range terms[:min(len(terms), maxBadConstants)] {
		m := c.compared[t]
		text, _ := t.Value.(ast.String)
		cause, certain := m.explain(string(text))
		f := diag.At(m.at, "%v: %.80v %s", m.field, t, cause)
		switch {
		case m.how == analysis.PrefixOf:
			c.fail(m.at, "net.cidr_contains takes the prefix first, and then %v", m.field)
		case m.how == analysis.InPrefix && validates && !withinLines(t.Location, m.at):
		case !certain && (m.how == analysis.KeyOf || otherUses[text] > 0):
			// An object may have other keys too, such as "default".
		case t.Location != nil:
			f.File, f.Line = t.Location.File, t.Location.Row
			c.report(certain || withinLines(t.Location, m.at), f)
		default:
			if place := c.inData(string(text)); place.File != "" {
				f.File, f.Line, f.Text = place.File, place.Line, fmt.Sprintf("%s; it is used at %s:%d", f.Text, f.File, f.Line)
			}
			c.report(certain, f)
		}
	}
}

func withinLines(inner, outer *ast.Location) bool {
	return inner != nil && outer != nil && inner.File == outer.File &&
		inner.Row >= outer.Row && inner.Row <= outer.Row+bytes.Count(outer.Text, []byte("\n"))
}

// aliases has the names that other tools give to options.
var aliases = map[string]tcpopt.Feature{
	"maxseg": tcpopt.MSS, "wscale": tcpopt.WindowScale, "ws": tcpopt.WindowScale, "window": tcpopt.WindowScale,
	"sackok": tcpopt.SACKPermitted, "sack-perm": tcpopt.SACKPermitted, "sack_perm": tcpopt.SACKPermitted, "ts": tcpopt.Timestamps,
	"md5sig": tcpopt.MD5, "ao": tcpopt.TCPAO, "multipath": tcpopt.MPTCP, "tfo": tcpopt.FastOpen, "uto": tcpopt.UserTimeout,
}

var likeAnAddress = regexp.MustCompile(`^\s*(\d+\.\d|[0-9a-fA-F]*:[0-9a-fA-F]*:)`)

// explain says why the text does not fit, and whether it is certainly a mistake.
func (m *badConstant) explain(text string) (cause string, certain bool) {
	addr, notAddress := netip.ParseAddr(text)
	_, isPrefix := classes.ParsePrefix(text)
	switch words := m.field.Words(); {
	case m.how == analysis.InPrefix && notAddress == nil:
		return "is not a prefix" + didYouMean(fmt.Sprintf("%s/%d", text, addr.BitLen())), true
	case m.how == analysis.InPrefix:
		return `is not a prefix, such as "192.0.2.0/24"`, likeAnAddress.MatchString(text)
	case field.Numbers.Has(m.field):
		_, err := strconv.Atoi(text)
		return explainQuotedNumber(m.field, text), err == nil
	case words != nil:
		return m.explainWord(text, words)
	case m.field == field.Layout:
		return explainLayout(text)
	case m.field == field.Data:
		return "never matches: data is pairs of lower-case hex digits", lowerHex.MatchString(strings.ToLower(text))
	case isPrefix:
		return "is a prefix, and never equal to an address: use net.cidr_contains", true
	case notAddress == nil:
		return "is not how the address is written" + didYouMean(addr.String()), true
	}
	return "is not an address", likeAnAddress.MatchString(text)
}

func (m *badConstant) explainWord(text string, words []string) (cause string, certain bool) {
	text = strings.ToLower(strings.TrimSpace(text))
	_, certain = suggest.Typo(text, words)
	certain = certain || slices.Contains(words, text)
	if !slices.Contains(words, tcpopt.MSS.String()) {
		return "is no such value " + suggest.Hint(text, words), certain
	}
	if feature, ok := aliases[text]; ok {
		return "is no option's name" + didYouMean(feature.String()), true
	}
	if near, ok := suggest.Closest(text, words); ok && strings.ContainsAny(text, near) {
		return "is no option's name" + didYouMean(near), certain
	}
	return "is no option's name; a bit of your own is named in the config's aggregated.bits, and any other option is \"unknown\"", false
}

// inData returns the first line of a data file that has the text as a value or a key.
func (c *Checker) inData(text string) diag.Finding {
	at := c.set.Places().Find(text)
	return diag.Finding{File: at.File, Line: at.Line}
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
