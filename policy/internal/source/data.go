package source

import (
	"bytes"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"

	"github.com/open-policy-agent/opa/v1/util"

	"aggfw/policy/internal/diag"
)

// addDocument adds a JSON or YAML file to the schemas, or merges it into the data.
func (s *Set) addDocument(f File) error {
	doc, err := decode(f)
	if err != nil || doc == nil { // nil for only comments
		return err
	}
	if schema, ok := s.asSchema(f, doc); ok {
		s.Schemas = append(s.Schemas, schema)
		return nil
	}
	for _, key := range slices.Backward(f.Under) {
		doc = map[string]any{key: doc}
	}
	object, ok := doc.(map[string]any)
	if !ok {
		return fmt.Errorf(`%s: the top level must have keys, such as "networks:", which policy reads as data.networks`, f.Path)
	}
	if taken := merge(s.Data, object); taken != nil {
		first, second := newPlaces(s.DataFiles).At(taken), newPlaces([]File{f}).At(taken)
		return diag.Finding{File: f.Path, Line: second.Line, Text: fmt.Sprintf("data.%s is set by another file too (%s:%d); keep it in one",
			strings.Join(taken, "."), first.File, first.Line)}.Err()
	}
	s.DataFiles = append(s.DataFiles, f)
	return nil
}

func (f File) isJSON() bool { return filepath.Ext(f.Path) == ".json" }

func decode(f File) (doc any, err error) {
	text, check := []byte(f.Text), checkYAML
	if f.isJSON() {
		check = checkJSON
	}
	if len(bytes.TrimSpace(text)) == 0 {
		return nil, fmt.Errorf("%s: the file is empty; write {} for no data", f.Path)
	}
	if problem := check(text); problem != nil {
		problem.File = f.Path
		return nil, problem.Err()
	}
	// OPA's own decoder, so that values mean what they do under "opa test".
	if err := util.Unmarshal(text, &doc); err != nil {
		return nil, fmt.Errorf("%s: %w", f.Path, err)
	}
	return doc, nil
}

// merge returns the path of the first value that both have, or nil.
func merge(into, from map[string]any) []string {
	for _, key := range slices.Sorted(maps.Keys(from)) {
		old, taken := into[key]
		if !taken {
			into[key] = from[key]
			continue
		}
		a, aOK := old.(map[string]any)
		b, bOK := from[key].(map[string]any)
		if !aOK || !bOK {
			return []string{key}
		}
		if path := merge(a, b); path != nil {
			return append([]string{key}, path...)
		}
	}
	return nil
}
