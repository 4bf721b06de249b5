// Package settings checks a policy's data against the JSON Schemas that the policy
// declares, and says where each mistake was typed and how to correct it.
//
// Data that breaks a declared schema is an error. The shipped policies were first released
// with no schema, so where they come without one they get today's, and data that breaks it
// gets a warning.
package settings

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/santhosh-tekuri/jsonschema/v6"

	"aggfw/policy/internal/diag"
	"aggfw/policy/internal/source"
)

// A declaration gives the data at a path a schema.
type declaration struct {
	path   []string
	schema *jsonschema.Schema
	// compiler finds the parts of the schema that errors name.
	compiler *jsonschema.Compiler
	// assumed says that the policy did not declare it, but was recognised as a shipped one.
	assumed bool
}

type checker struct {
	set          *source.Set
	places       *source.Places
	declarations []declaration
	// keysRead has the keys under data that the rules name. With readsAny they may read others.
	keysRead map[string]bool
	readsAny bool

	errors, warnings []diag.Finding
}

// Check returns the warnings about a policy's data, or an error with a line for each
// mistake. It fills in set.WarnOnlySections.
func Check(set *source.Set) ([]diag.Finding, error) {
	c := &checker{set: set, places: set.Places(), keysRead: map[string]bool{}}
	for _, m := range set.Modules {
		keys, others := source.DataKeys(m)
		for key := range keys {
			c.keysRead[key] = true
		}
		c.readsAny = c.readsAny || others
	}
	c.findSchemas()
	for _, d := range c.declarations {
		c.validate(d)
	}
	c.checkSections()
	c.checkLeadingZeros()
	c.checkPrefixLengths(nil, set.Data)
	return c.warnings, diag.Join(c.errors)
}

// maxFindings bounds the work on a large file that is wrong throughout.
const maxFindings = 200

// report adds an error or a warning about the value at a path.
func (c *checker) report(isError bool, path []string, text string) {
	c.reportAt(isError, c.places.At(path), path, text)
}

func (c *checker) reportAt(isError bool, at source.Place, path []string, text string) {
	name := c.name(path)
	if at.File == "" || name == "" {
		name = strings.TrimSuffix("data."+name, ".")
	}
	c.add(isError, diag.Finding{File: at.File, Line: at.Line, Text: name + ": " + text})
}

func (c *checker) add(isError bool, f diag.Finding) {
	if isError {
		c.errors = append(c.errors, f)
	} else {
		c.warnings = append(c.warnings, f)
	}
}

var plainKey = regexp.MustCompile(`^[\pL\d_$-]{1,60}$`)

// name returns a path as "allow_list.guests.networks[1]".
func (c *checker) name(path []string) string {
	var name string
	for i, key := range path {
		parent, _ := c.valueAt(path[:i])
		if _, inList := parent.([]any); inList {
			name += "[" + key + "]"
		} else if plainKey.MatchString(key) {
			name += "." + key
		} else {
			name += fmt.Sprintf(".%.60q", key)
		}
	}
	return strings.TrimPrefix(name, ".")
}

func (c *checker) valueAt(path []string) (value any, found bool) {
	value = c.set.Data
	for _, key := range path {
		switch parent := value.(type) {
		case map[string]any:
			if value, found = parent[key]; !found {
				return nil, false
			}
		case []any:
			i, err := strconv.Atoi(key)
			if err != nil || i < 0 || i >= len(parent) {
				return nil, false
			}
			value = parent[i]
		default:
			return nil, false
		}
	}
	return value, true
}

// schemaAt returns the schema of the value at a path, or nil, and whether the policy declared it.
func (c *checker) schemaAt(path []string) (s *jsonschema.Schema, declared bool) {
	for _, d := range c.declarations {
		if len(d.path) > len(path) || !slices.Equal(d.path, path[:len(d.path)]) {
			continue
		}
		s = d.schema
		for _, key := range path[len(d.path):] {
			s = childSchema(s, key)
		}
		if s != nil {
			return s, !d.assumed
		}
	}
	return nil, false
}

// keysAt returns the keys that the schemas name in the object at a path, sorted.
func (c *checker) keysAt(path []string) []string {
	s, _ := c.schemaAt(path)
	keys := namedKeys(s)
	for _, d := range c.declarations {
		if len(d.path) > len(path) && slices.Equal(d.path[:len(path)], path) {
			keys = append(keys, d.path[len(path)])
		}
	}
	slices.Sort(keys)
	return slices.Compact(keys)
}

func join(path []string, key string) []string { return append(slices.Clip(path), key) }
