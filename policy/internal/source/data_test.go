package source

import (
	"encoding/json"
	"strings"
	"testing"
)

func FuzzData(f *testing.F) {
	for _, seed := range []string{`{"a": [1, {"b": null}], "a2": "x"}`, `{"a": 1, "a": 2}`, "a: &x {b: 1}\nc: {<<: *x}\n---\n", "a: .nan"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		for _, name := range []string{"d.json", "d.yaml"} {
			data := map[string]any{}
			if err := addData(data, file{path: name}, text); err != nil {
				if !strings.HasPrefix(err.Error(), name+":") {
					t.Errorf("the error does not name the file: %v", err)
				}
			} else if _, err := json.Marshal(data); err != nil {
				t.Errorf("loaded what is not JSON: %v", err)
			}
		}
	})
}
