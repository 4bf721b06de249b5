package settings

import (
	"maps"
	"slices"

	"github.com/open-policy-agent/opa/v1/ast"
	"github.com/open-policy-agent/opa/v1/util"

	"aggfw/policy/internal/source"
	"aggfw/rego"
)

var shippedLibrary = ast.MustParseRef("data.lib.networks")

// addShippedSchemas recognises a shipped policy, edited or not, by the library that
// it imports and the section that it reads.
func (c *checker) addShippedSchemas() {
	undeclared := map[string]bool{}
	for _, m := range c.set.Modules {
		if slices.ContainsFunc(m.Imports, func(i *ast.Import) bool { return i.Path.Value.Compare(shippedLibrary) == 0 }) {
			keys, _ := source.DataKeys(m)
			maps.Copy(undeclared, keys)
		}
	}
	for _, section := range append(c.keysAt(nil), "lib") {
		delete(undeclared, section)
	}
	if len(undeclared) == 0 {
		return
	}
	// The file is part of the binary, and the tests of package rego load it.
	text, _ := rego.Files.ReadFile("schemas/data.json")
	document, _ := util.MustUnmarshalJSON(text).(map[string]any)
	shipped, err := compile(nil, source.Schema{Name: "data.json", Document: document}, nil)
	if err != nil {
		panic(err)
	}
	for _, section := range slices.Sorted(maps.Keys(undeclared)) {
		if s := childSchema(shipped.schema, section); s != nil {
			c.declarations = append(c.declarations, declaration{path: []string{section}, schema: s, compiler: shipped.compiler, assumed: true})
			c.set.WarnOnlySections = append(c.set.WarnOnlySections, section)
		}
	}
}

// addedByEdit reports whether a key is a setting that the operator gave a shipped policy:
// it is written in the rules that read its section, but not in their shipped version.
func (c *checker) addedByEdit(section, key string) (found bool) {
	for _, name := range []string{section + ".rego", "networks.rego"} {
		text, _ := rego.Files.ReadFile(name)
		if m, err := ast.ParseModule(name, string(text)); err == nil && hasLiteral(m, key) {
			return false
		}
	}
	for name, m := range c.set.Modules {
		if keys, _ := source.DataKeys(m); !source.IsTest(name) && (keys[section] || m.Package.Path.Equal(shippedLibrary)) {
			found = found || hasLiteral(m, key)
		}
	}
	return found
}

func hasLiteral(m *ast.Module, key string) (found bool) {
	ast.WalkTerms(m, func(t *ast.Term) bool {
		found = found || t.Value.Compare(ast.String(key)) == 0
		return found
	})
	return found
}
