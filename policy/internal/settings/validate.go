package settings

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/santhosh-tekuri/jsonschema/v6"
	"github.com/santhosh-tekuri/jsonschema/v6/kind"
	"golang.org/x/text/language"
	"golang.org/x/text/message"

	"aggfw/internal/text/suggest"
)

// validate reports where the data does not fit one declaration.
func (c *checker) validate(d declaration) {
	value, found := c.valueAt(d.path)
	if !found {
		return
	}
	failure, failed := errors.AsType[*jsonschema.ValidationError](d.schema.Validate(value))
	if !failed {
		return
	}
	all := leafErrors(failure)
	all = all[:min(len(all), maxFindings)]
	for _, e := range all {
		path := slices.Concat(d.path, e.InstanceLocation)
		switch k := e.ErrorKind.(type) {
		case *kind.InvalidJsonValue:
			// A caller's own Go type, which the rules can read all the same.
		case *kind.AdditionalProperties:
			for _, key := range slices.Sorted(slices.Values(k.Properties))[:min(len(k.Properties), maxFindings)] {
				if !d.assumed || !c.addedByEdit(d.path[0], key) {
					c.report(!d.assumed, join(path, key), c.explainKey(path, key, missingAt(all, e.InstanceLocation)))
				}
			}
		case *kind.Required, *kind.Dependency, *kind.DependentRequired:
			for _, key := range missingKeys(e) {
				c.reportMissing(d, path, key)
			}
		default:
			at := c.places.At(path)
			if len(at.Keys()) == 0 && !c.isMisplaced(path) {
				at = at.Value()
			}
			c.reportAt(!d.assumed, at, path, c.explainValue(d, path, e))
		}
	}
}

// isMisplaced reports whether it is a key's indentation that is wrong, and not its value.
func (c *checker) isMisplaced(path []string) bool {
	if len(path) == 0 {
		return false
	}
	_, rightPath := c.misplaced(path)
	return len(rightPath) > len(path)
}

// leafErrors returns the errors that say what is wrong, in a fixed order.
func leafErrors(e *jsonschema.ValidationError) (found []*jsonschema.ValidationError) {
	switch e.ErrorKind.(type) {
	case *kind.AnyOf, *kind.OneOf:
		// If the value has the type of just one alternative, that one was meant.
		meant := slices.DeleteFunc(slices.Clone(e.Causes), func(cause *jsonschema.ValidationError) bool {
			first := leafErrors(cause)[0]
			_, otherType := first.ErrorKind.(*kind.Type)
			return otherType && len(first.InstanceLocation) == len(e.InstanceLocation)
		})
		if len(meant) == 1 {
			return leafErrors(meant[0])
		}
	case *kind.Schema, *kind.Group, *kind.Reference, *kind.AllOf:
		for _, cause := range e.Causes {
			found = append(found, leafErrors(cause)...)
		}
	}
	if len(found) == 0 {
		return []*jsonschema.ValidationError{e}
	}
	slices.SortStableFunc(found, func(a, b *jsonschema.ValidationError) int {
		// The shorter first puts a list's elements in their order.
		return slices.CompareFunc(a.InstanceLocation, b.InstanceLocation, func(x, y string) int {
			return cmp.Or(cmp.Compare(len(x), len(y)), cmp.Compare(x, y))
		})
	})
	return found
}

func missingKeys(e *jsonschema.ValidationError) []string {
	switch k := e.ErrorKind.(type) {
	case *kind.Required:
		return k.Missing
	case *kind.Dependency:
		return k.Missing
	case *kind.DependentRequired:
		return k.Missing
	}
	return nil
}

func missingAt(all []*jsonschema.ValidationError, object []string) (keys []string) {
	for _, e := range all {
		if slices.Equal(e.InstanceLocation, object) {
			keys = append(keys, missingKeys(e)...)
		}
	}
	slices.Sort(keys)
	return slices.Compact(keys)
}

// reportMissing keeps quiet if the object has a key that stands for the missing
// one, since that key is reported.
func (c *checker) reportMissing(d declaration, object []string, key string) {
	value, _ := c.valueAt(object)
	present, _ := value.(map[string]any)
	s, _ := c.schemaAt(object)
	for other := range present {
		if _, near := suggest.Closest(other, []string{key}); near && childSchema(s, other) == nil && refusesOtherKeys(s) {
			return
		}
	}
	text := fmt.Sprintf("%q is missing", key)
	if wanted := childSchema(s, key); wanted != nil {
		text += "; it must be " + expected(wanted)
	}
	c.report(!d.assumed, object, text)
}

func refusesOtherKeys(s *jsonschema.Schema) bool {
	return slices.ContainsFunc(subschemas(s), func(part *jsonschema.Schema) bool { return part.AdditionalProperties == false })
}

// explainKey says what is wrong with a key that an object's schema does not have.
func (c *checker) explainKey(object []string, key string, missing []string) string {
	const unknown = "no such setting"
	if fix, _ := c.misplaced(join(object, key)); fix != "" {
		return unknown + " here; " + fix
	}
	keys := c.keysAt(object)
	if len(keys) == 0 {
		return unknown
	}
	if _, near := suggest.Closest(key, keys); !near && len(missing) == 1 {
		key = missing[0]
	}
	text := unknown + " " + suggest.Hint(key, keys)
	if near, ok := suggest.Closest(key, keys); ok && slices.Contains(missing, near) {
		// The value may need a change too, as when an MTU stands for an MSS.
		s, _ := c.schemaAt(join(object, near))
		if about := description(s); about != "" {
			text += ". " + about
		}
	}
	return text
}

func description(s *jsonschema.Schema) string {
	for _, part := range subschemas(s) {
		if part.Description != "" {
			return part.Description
		}
	}
	return ""
}

func (c *checker) explainValue(d declaration, path []string, e *jsonschema.ValidationError) string {
	s, err := d.compiler.Compile(e.SchemaURL)
	if err != nil {
		return libraryText(e)
	}
	switch e.ErrorKind.(type) {
	case *kind.Type, *kind.Enum, *kind.Const, *kind.Format, *kind.Pattern, *kind.Minimum, *kind.Maximum:
	case *kind.AnyOf, *kind.OneOf:
		if len(e.Causes) == 0 {
			return libraryText(e)
		}
	default:
		return libraryText(e)
	}
	value, _ := c.valueAt(path)
	text := fmt.Sprintf("must be %s, not %s", expected(s), show(value))
	if value == nil {
		text = fmt.Sprintf("must be %s, but has no value", expected(s))
	}
	if len(path) == 0 {
		return text
	}
	parent, _ := c.valueAt(path[:len(path)-1])
	_, inList := parent.([]any)
	if fix := likelyFix(s, value, inList); fix != "" {
		return text + "; write " + fix
	}
	if key := path[len(path)-1]; !inList && !slices.Contains(c.keysAt(path[:len(path)-1]), key) {
		if fix, _ := c.misplaced(path); fix != "" {
			return text + "; " + fix
		}
		if slices.Contains(namedKeys(s), key) {
			return text + `; put it under a name of your choice, such as "office:"`
		}
	}
	if typed, ok := value.(string); ok && missingSpace.MatchString(typed) && len(namedKeys(s)) > 0 {
		return text + "; a key needs a colon and a space after it"
	}
	return text
}

func libraryText(e *jsonschema.ValidationError) string {
	return fmt.Sprintf("%.200s", e.ErrorKind.LocalizedString(message.NewPrinter(language.English)))
}
