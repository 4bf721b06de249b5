package settings

import (
	"maps"
	"slices"
	"strconv"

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
