package settings

import (
	"encoding/json"
	"fmt"
	"maps"
	"math/big"
	"slices"
	"strconv"
	"strings"

	"github.com/santhosh-tekuri/jsonschema/v6"
)

// subschemas returns a schema and those that it includes through "$ref" and "allOf".
func subschemas(s *jsonschema.Schema) []*jsonschema.Schema {
	if s == nil {
		return nil
	}
	all := []*jsonschema.Schema{s}
	for i := 0; i < len(all); i++ {
		for _, next := range append([]*jsonschema.Schema{all[i].Ref}, all[i].AllOf...) {
			if next != nil && !slices.Contains(all, next) {
				all = append(all, next)
			}
		}
	}
	return all
}

func namedKeys(s *jsonschema.Schema) (keys []string) {
	for _, part := range subschemas(s) {
		keys = slices.AppendSeq(keys, maps.Keys(part.Properties))
	}
	return keys
}

// childSchema returns the schema of an object's key or a list's index, or nil.
func childSchema(s *jsonschema.Schema, key string) *jsonschema.Schema {
	for _, part := range subschemas(s) {
		if named := part.Properties[key]; named != nil {
			return named
		}
		for pattern, matched := range part.PatternProperties {
			if pattern.MatchString(key) {
				return matched
			}
		}
	}
	if _, err := strconv.Atoi(key); err == nil && elementSchema(s) != nil {
		return elementSchema(s)
	}
	return entrySchema(s)
}

// entrySchema returns the schema of the keys that the operator names, or nil.
func entrySchema(s *jsonschema.Schema) *jsonschema.Schema {
	for _, part := range subschemas(s) {
		if other, ok := part.AdditionalProperties.(*jsonschema.Schema); ok {
			return other
		}
	}
	return nil
}

// elementSchema returns the schema of a list's elements, or nil.
func elementSchema(s *jsonschema.Schema) *jsonschema.Schema {
	for _, part := range subschemas(s) {
		if items, ok := part.Items.(*jsonschema.Schema); ok {
			return items
		} else if part.Items2020 != nil {
			return part.Items2020
		}
	}
	return nil
}

// expected says in words what a schema allows.
func expected(s *jsonschema.Schema) string { return describe(s, 2) }

// describe goes at most depth schemas deep, since one may hold itself.
func describe(s *jsonschema.Schema, depth int) string {
	var forms []string
	for _, part := range subschemas(s) {
		switch {
		case part.Const != nil:
			return show(*part.Const)
		case part.Enum != nil:
			return "one of " + show(part.Enum.Values)
		case part.Format != nil && formats[part.Format.Name].expected != "":
			return formats[part.Format.Name].expected
		case part.Types != nil:
			types := part.Types.ToStrings()
			for _, name := range types {
				if name != "null" || len(types) == 1 {
					forms = append(forms, describeType(name, s, part, depth))
				}
			}
			return strings.Join(forms, " or ")
		case depth > 0:
			for _, alternative := range slices.Concat(part.AnyOf, part.OneOf) {
				forms = append(forms, describe(alternative, depth-1))
			}
		}
	}
	if len(forms) == 0 {
		return "a value that its schema allows"
	}
	return strings.Join(slices.Compact(forms), " or ")
}

func describeType(name string, whole, part *jsonschema.Schema, depth int) string {
	switch keys := namedKeys(whole); {
	case name == "boolean":
		return "true or false"
	case name == "integer":
		return "a whole number" + bounds(part.Minimum, part.Maximum)
	case name == "number":
		return "a number" + bounds(part.Minimum, part.Maximum)
	case name == "null":
		return "empty"
	case name == "array" && elementSchema(whole) != nil && depth > 0:
		return "a list (each " + describe(elementSchema(whole), depth-1) + ")"
	case name == "array":
		return "a list"
	case name == "object" && len(keys) > 0:
		return "a section with keys (" + strings.Join(slices.Sorted(slices.Values(keys)), ", ") + ")"
	case name == "object":
		return "a section with named entries"
	case part.Format != nil:
		return "text in the format " + part.Format.Name
	case part.Pattern != nil:
		return "text that matches " + part.Pattern.String()
	}
	return "text"
}

func bounds(least, most *big.Rat) string {
	text := func(r *big.Rat) string { f, _ := r.Float64(); return strconv.FormatFloat(f, 'f', -1, 64) }
	switch {
	case least != nil && most != nil:
		return " from " + text(least) + " to " + text(most)
	case least != nil:
		return " of at least " + text(least)
	case most != nil:
		return " of at most " + text(most)
	}
	return ""
}

const maxShown = 100

// show writes a value so that it can be pasted into YAML or JSON.
func show(value any) string {
	var text string
	switch value := value.(type) {
	case []any:
		var elements []string
		for _, e := range value[:min(len(value), maxShown)] {
			elements = append(elements, show(e))
		}
		text = "[" + strings.Join(elements, ", ") + "]"
	case map[string]any:
		var pairs []string
		for _, key := range slices.Sorted(maps.Keys(value))[:min(len(value), maxShown)] {
			pairs = append(pairs, show(key)+": "+show(value[key]))
		}
		text = "{" + strings.Join(pairs, ", ") + "}"
	case string:
		text = strconv.Quote(value)
	default:
		encoded, _ := json.Marshal(value)
		text = string(encoded)
	}
	if short := fmt.Sprintf("%.*s", maxShown, text); short != text {
		return short + "..."
	}
	return text
}
