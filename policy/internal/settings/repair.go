package settings

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/santhosh-tekuri/jsonschema/v6"

	"aggfw/internal/text/suggest"
)

// likelyFix returns what to write in place of a value that a schema refuses, or "". It
// undoes the common mistakes, and offers only what the schema then accepts.
func likelyFix(s *jsonschema.Schema, value any, inList bool) string {
	if fixed, ok := repair(s, value); ok {
		return show(fixed)
	}
	if inList {
		if several := repairElements(s, value); len(several) > 0 {
			text := show(several)
			return strings.TrimSuffix(strings.TrimPrefix(text, "["), "]")
		}
	}
	return ""
}

func repair(s *jsonschema.Schema, value any) (any, bool) {
	candidates := interpretations(s, value)
	if each := elementSchema(s); each != nil {
		if list := repairElements(each, value); len(list) > 0 {
			candidates = append([]any{list}, candidates...)
		}
	}
	// A section that is given the value of one of its keys.
	var wrapped []any
	for _, key := range namedKeys(s) {
		if section := (map[string]any{key: value}); value != nil && s.Validate(section) == nil {
			wrapped = append(wrapped, section)
		}
	}
	if len(wrapped) == 1 {
		candidates = append(candidates, wrapped[0])
	}
	i := slices.IndexFunc(candidates, func(candidate any) bool { return s.Validate(candidate) == nil })
	if i < 0 {
		return nil, false
	}
	return candidates[i], true
}

// interpretations returns the single values that a value may stand for.
func interpretations(s *jsonschema.Schema, value any) (found []any) {
	switch value := value.(type) {
	case []any:
		if len(value) == 1 {
			return append([]any{value[0]}, interpretations(s, value[0])...)
		}
		// "- key: value", where no dashes belong
		merged := map[string]any{}
		for _, e := range value {
			object, ok := e.(map[string]any)
			if !ok {
				return nil
			}
			maps.Copy(merged, object)
		}
		return []any{merged}
	case json.Number, bool:
		text := fmt.Sprint(value)
		return append([]any{text}, interpretations(s, text)...)
	case string:
		text := strings.ToLower(strings.Trim(value, " \t\n\u00a0,;'\"“”‘’[]"))
		if n, err := strconv.ParseInt(text, 10, 64); err == nil {
			found = append(found, json.Number(strconv.FormatInt(n, 10)))
		} else if _, err := strconv.ParseFloat(text, 64); err == nil && json.Valid([]byte(text)) {
			found = append(found, json.Number(text))
		}
		if truth, ok := booleanWords[text]; ok {
			found = append(found, truth)
		}
		if meant := intendedWords(s, text); len(meant) == 1 {
			found = append(found, meant[0])
		}
		return append(found, text)
	}
	return nil
}

var booleanWords = map[string]bool{
	"true": true, "yes": true, "y": true, "on": true, "1": true, "enabled": true,
	"false": false, "no": false, "n": false, "off": false, "0": false, "disabled": false,
}

// intendedWords returns the words of a schema's format or enum that a text may stand for.
func intendedWords(s *jsonschema.Schema, text string) []string {
	for _, part := range subschemas(s) {
		if part.Format != nil && formats[part.Format.Name].suggest != nil {
			return formats[part.Format.Name].suggest(text)
		}
		if part.Enum != nil {
			var words []string
			for _, v := range part.Enum.Values {
				words = append(words, fmt.Sprint(v))
			}
			if near, ok := suggest.Closest(text, words); ok {
				return []string{near}
			}
		}
	}
	return nil
}

// repairElements returns the elements of a list that a value stands for, or nil.
func repairElements(each *jsonschema.Schema, value any) (list []any) {
	var pieces []any
	switch value := value.(type) {
	case nil:
		return nil
	case []any:
		pieces = value
	case string:
		for _, word := range strings.FieldsFunc(value, func(r rune) bool { return unicode.IsSpace(r) || strings.ContainsRune(",;[]", r) }) {
			if word != "-" {
				pieces = append(pieces, word)
			}
		}
	default:
		pieces = []any{value}
	}
	// Braces in place of brackets give keys with no values.
	if object, ok := value.(map[string]any); ok && !slices.ContainsFunc(slices.Collect(maps.Values(object)), func(v any) bool { return v != nil }) {
		pieces = nil
		for _, key := range slices.Sorted(maps.Keys(object)) {
			pieces = append(pieces, key)
		}
	}
	for _, piece := range pieces[:min(len(pieces), maxShown)] {
		candidates := append([]any{piece}, interpretations(each, piece)...)
		if i := slices.IndexFunc(candidates, func(candidate any) bool { return each.Validate(candidate) == nil }); i >= 0 {
			list = append(list, candidates[i])
			continue
		}
		text, _ := piece.(string)
		several := intendedWords(each, strings.ToLower(text))
		if len(several) < 2 {
			return nil
		}
		for _, one := range several {
			list = append(list, one)
		}
	}
	return list
}
