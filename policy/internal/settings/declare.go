package settings

import (
	"errors"
	"fmt"
	"maps"
	"net/url"
	"path"
	"slices"
	"strings"

	"github.com/open-policy-agent/opa/v1/ast"
	"github.com/open-policy-agent/opa/v1/util"
	"github.com/santhosh-tekuri/jsonschema/v6"

	"aggfw/policy/internal/diag"
	"aggfw/policy/internal/source"
)

// wholeData is the name, without its ending, of the schema of all the data.
const wholeData = "data"

// findSchemas finds the schemas: schemas/data.json, then those that METADATA blocks
// give, and last the shipped ones for shipped policies that have none.
func (c *checker) findSchemas() {
	files := slices.Concat(c.set.Schemas, c.bundledSchemas())
	for _, f := range files {
		if withoutEnding(f.Name) != wholeData {
			continue
		}
		if d, err := compile(nil, f, files); err != nil {
			c.add(true, diag.Finding{File: f.File, Text: err.Error()})
		} else {
			c.declarations = append(c.declarations, d)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(c.set.Modules)) {
		if source.IsTest(name) {
			continue
		}
		for _, block := range metadataBlocks(c.set.Modules[name]) {
			// Such a block may be meant for "opa check" alone, and the rules run without it.
			if err := c.declareBlock(block, files); err != nil {
				c.add(false, diag.At(block[0].Location, "the data is not checked against this block's schemas: %v", err))
			}
		}
	}
	c.addShippedSchemas()
}

func withoutEnding(name string) string { return strings.TrimSuffix(name, path.Ext(name)) }

// bundledSchemas returns the schemas that came as data. A bundle keeps only
// files named data.json or data.yaml, and forgets their names.
func (c *checker) bundledSchemas() (found []source.Schema) {
	var search func(folder, under string, value any)
	search = func(folder, under string, value any) {
		object, _ := value.(map[string]any)
		if source.LooksLikeSchema(object) {
			// "opa build" without -b puts a schema of any name here, such as the input's.
			properties, _ := object["properties"].(map[string]any)
			if under != "" || slices.ContainsFunc(slices.Collect(maps.Keys(properties)), func(key string) bool { return c.keysRead[key] }) {
				name := path.Join(under, wholeData+".json")
				found = append(found, source.Schema{File: path.Join(folder, name), Name: name, Document: object})
			}
		}
		for key, inner := range object {
			if inner, _ := inner.(map[string]any); inner["$schema"] != nil {
				search(folder, path.Join(under, key), inner)
			}
		}
	}
	for _, folder := range source.SchemaFolders {
		if !c.keysRead[folder] {
			search(folder, "", c.set.Data[folder])
		}
	}
	return found
}

// metadataBlocks returns a module's METADATA comments that mention schemas. They
// are parsed apart from the module, so that a faulty one does not stop it.
func metadataBlocks(m *ast.Module) (blocks [][]*ast.Comment) {
	for i := 0; i < len(m.Comments); i++ {
		first := m.Comments[i]
		if first.Location == nil || first.Location.Col != 1 || strings.TrimSpace(string(first.Text)) != "METADATA" {
			continue
		}
		block := []*ast.Comment{first}
		for ; i+1 < len(m.Comments) && m.Comments[i+1].Location.Row == first.Location.Row+len(block); i++ {
			block = append(block, m.Comments[i+1])
		}
		if slices.ContainsFunc(block, func(line *ast.Comment) bool { return strings.Contains(string(line.Text), "schemas:") }) {
			blocks = append(blocks, block)
		}
	}
	return blocks
}

func (c *checker) declareBlock(block []*ast.Comment, files []source.Schema) error {
	var text strings.Builder
	for _, line := range block {
		fmt.Fprintf(&text, "#%s\n", line.Text)
	}
	statements, _, errs := ast.NewParser().WithReader(strings.NewReader(text.String() + "package p\n")).WithProcessAnnotation(true).Parse()
	if len(errs) > 0 {
		return errors.New(diag.FromOPA(errs[0]).Text)
	}
	var problem error
	for _, statement := range statements {
		if annotations, ok := statement.(*ast.Annotations); ok {
			for _, a := range annotations.Schemas {
				if err := c.declareAnnotation(a, files); problem == nil {
					problem = err
				}
			}
		}
	}
	return problem
}

func (c *checker) declareAnnotation(a *ast.SchemaAnnotation, files []source.Schema) error {
	if !a.Path.HasPrefix(ast.DefaultRootRef) {
		return nil
	}
	schema := source.Schema{Name: "METADATA"}
	if a.Definition != nil {
		document := *a.Definition
		if err := util.RoundTrip(&document); err != nil {
			return err
		}
		schema.Document, _ = document.(map[string]any)
	} else {
		name := path.Join(keysOf(a.Schema)...)
		i := slices.IndexFunc(files, func(f source.Schema) bool { return withoutEnding(f.Name) == name })
		if i < 0 {
			return fmt.Errorf("the policy has no schemas/%s.json for %v", name, a.Schema)
		}
		schema = files[i]
	}
	d, err := compile(keysOf(a.Path), schema, files)
	if err == nil {
		c.declarations = append(c.declarations, d)
	}
	return err
}

// keysOf returns what follows the root of a reference.
func keysOf(ref ast.Ref) (keys []string) {
	for _, term := range ref[1:] {
		if key, ok := term.Value.(ast.String); ok {
			keys = append(keys, string(key))
		} else {
			keys = append(keys, term.String())
		}
	}
	return keys
}

// noLoader keeps a "$ref" from reaching the disk or the network.
type noLoader struct{}

func (noLoader) Load(string) (any, error) {
	return nil, errors.New("only the files in the policy's folder of schemas can be referred to")
}

// compile compiles a schema, whose "$ref"s may lead to the others.
func compile(dataPath []string, schema source.Schema, others []source.Schema) (declaration, error) {
	address := func(s source.Schema) string { return (&url.URL{Scheme: "file", Path: "/schemas/" + s.Name}).String() }
	compiler := jsonschema.NewCompiler()
	compiler.DefaultDraft(jsonschema.Draft7)
	compiler.UseLoader(noLoader{})
	compiler.AssertFormat()
	for name, f := range formats {
		compiler.RegisterFormat(&jsonschema.Format{Name: name, Validate: f.validate})
	}
	for _, s := range append([]source.Schema{schema}, others...) {
		_ = compiler.AddResource(address(s), s.Document) // of two with one name, the first counts
	}
	compiled, err := compiler.Compile(address(schema))
	if invalid, ok := errors.AsType[*jsonschema.SchemaValidationError](err); ok {
		if cause, ok := errors.AsType[*jsonschema.ValidationError](invalid.Err); ok {
			first := leafErrors(cause)[0]
			err = fmt.Errorf("at /%s: %s", strings.Join(first.InstanceLocation, "/"), libraryText(first))
		}
	}
	if err != nil {
		return declaration{}, fmt.Errorf("not a valid JSON Schema: %s", strings.Join(strings.Fields(err.Error()), " "))
	}
	return declaration{path: dataPath, schema: compiled, compiler: compiler}, nil
}
