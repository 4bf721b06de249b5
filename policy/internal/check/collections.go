package check

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/open-policy-agent/opa/v1/ast"

	"aggfw/policy/internal/analysis"
	"aggfw/policy/internal/classes"
	"aggfw/policy/internal/diag"
	"aggfw/policy/internal/field"
)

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
