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
