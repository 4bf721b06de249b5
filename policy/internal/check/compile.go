package check

import (
	"fmt"
	"maps"
	"reflect"
	"regexp"
	"slices"

	"github.com/open-policy-agent/opa/v1/ast"
	"github.com/open-policy-agent/opa/v1/types"
	"github.com/open-policy-agent/opa/v1/util"

	"aggfw/internal/opa/numberkeys"
	"aggfw/internal/text/suggest"
	"aggfw/policy/internal/analysis"
	"aggfw/policy/internal/diag"
	"aggfw/policy/internal/rules"
	"aggfw/rego/schema"
)

// Compile compiles the policy against the input's schema. hasData reports
// whether the data has something at a path.
func (c *Checker) Compile(hasData func([]string) (bool, error)) (*ast.Compiler, error) {
	for _, m := range c.set.Modules {
		c.checkHeads(m)
	}
	if len(c.errors) > 0 {
		return nil, diag.Join(c.errors)
	}
	compile := func(schemas *ast.SchemaSet) {
		c.compiler = numberkeys.Allow(ast.NewCompiler(), c.set.Data).SetErrorLimit(0).WithCapabilities(rules.Capabilities()).
			WithPathConflictsCheck(hasData).WithSchemas(schemas)
		c.compiler.Compile(c.set.Modules)
	}
	schemas := ast.NewSchemaSet()
	schemas.Put(ast.SchemaRootRef, util.MustUnmarshalJSON([]byte(schema.Input)))
	if compile(schemas); c.compiler.Failed() {
		// A rule beneath a "with" may have another input, and only the analysis can tell which are.
		c.schemaErrors = c.compiler.Errors
		compile(nil)
	}
	for _, e := range c.compiler.Errors {
		c.report(true, c.explain(e))
	}
	for _, r := range analysis.Rules(c.compiler) {
		ast.WalkTerms(r, func(t *ast.Term) bool {
			if s, ok := t.Value.(ast.String); ok {
				c.literals[s]++
			}
			return false
		})
	}
	return c.compiler, diag.Join(c.errors)
}

var (
	undefinedFunction = regexp.MustCompile(`^undefined function (\S+)$`)
	unsafeVariable    = regexp.MustCompile(`^var (\S+) is unsafe`)
)

// explain adds what OPA's errors about a misspelt name leave out.
func (c *Checker) explain(e *ast.Error) diag.Finding {
	f := diag.FromOPA(e)
	var word string
	var candidates []string
	if m := undefinedFunction.FindStringSubmatch(e.Message); m != nil {
		if word = m[1]; slices.Contains(rules.Network, word) {
			f.Text = word + " is refused: it can reach the network, and a packet cannot wait; put what it would fetch in data"
			return f
		}
		candidates = slices.Collect(maps.Keys(ast.BuiltinMap))
	} else if m := unsafeVariable.FindStringSubmatch(e.Message); m != nil {
		word, candidates = m[1], []string{"input", "data"}
		f.Text += ": it is no rule, and nothing gives it a value"
	} else {
		return f
	}
	for _, m := range c.set.Modules {
		for _, r := range m.Rules {
			candidates = append(candidates, rules.NameOf(r), m.Package.Path.String()+"."+rules.NameOf(r))
		}
	}
	if near, ok := suggest.Typo(word, candidates); ok {
		f.Text += didYouMean(near)
	}
	return f
}

// checkSchema reports the schema's errors, where no better message is at hand.
func (c *Checker) checkSchema() {
	for _, e := range c.schemaErrors {
		f := diag.FromOPA(e)
		reported := slices.ContainsFunc(c.errors, func(other diag.Finding) bool { return other.File == f.File && other.Line == f.Line })
		if r := analysis.RuleAt(c.compiler, e.Location); !reported && !aboutOptionalParts(e) && r != nil && c.analysis.SeesInput(r) {
			f.Text = "does not fit the input's schema: " + f.Text
			c.report(true, f)
		}
	}
}

// aboutOptionalParts reports an error that comes of OPA's types, which take every
// field of the schema's objects to be there, and know no length for its arrays.
func aboutOptionalParts(e *ast.Error) bool {
	d, ok := e.Details.(*ast.UnificationErrDetail)
	if !ok {
		return false
	}
	_, object := d.Left.(*types.Object)
	_, array := d.Left.(*types.Array)
	return (object || array) && reflect.TypeOf(d.Left) == reflect.TypeOf(d.Right)
}

func didYouMean(name string) string { return fmt.Sprintf(" (did you mean %q?)", name) }
