package source

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"

	"go.yaml.in/yaml/v3"

	"aggfw/internal/text/textfile"
	"aggfw/policy/internal/diag"
)

// jsonHints explains the characters at which hand-written JSON often fails.
var jsonHints = map[byte]string{
	'/':  "; JSON has no comments, but YAML does",
	'#':  "; JSON has no comments, but YAML does",
	'\'': "; JSON takes only double quotes",
	'`':  "; remove Markdown's fences",
	'"':  "; is a comma or a colon missing before it?",
}

// checkJSON takes a text that is not empty.
func checkJSON(text []byte) *diag.Finding {
	at := func(offset int64, problem string) *diag.Finding {
		return &diag.Finding{Line: 1 + bytes.Count(text[:max(offset-1, 0)], []byte("\n")), Text: problem}
	}
	if syntax, ok := errors.AsType[*json.SyntaxError](json.Unmarshal(text, new(json.RawMessage))); ok {
		before, rest := bytes.TrimRight(text[:syntax.Offset-1], " \t\n"), text[syntax.Offset-1:]
		if bytes.HasSuffix(before, []byte(",")) && (rest[0] == ']' || rest[0] == '}') {
			return at(int64(len(before)), "not JSON: remove the comma after the last value")
		}
		return at(syntax.Offset, "not JSON: "+syntax.Error()+jsonHints[rest[0]])
	}
	d := json.NewDecoder(bytes.NewReader(text))
	d.UseNumber()
	if key, found := repeatedKey(d); found {
		return at(d.InputOffset(), repeated(key))
	}
	return nil
}

// repeatedKey reads one value of valid JSON, and stops at a key that its
// object already has.
func repeatedKey(d *json.Decoder) (string, bool) {
	open, _ := d.Token()
	if _, nested := open.(json.Delim); !nested {
		return "", false
	}
	keys := map[string]bool{}
	for d.More() {
		if open == json.Delim('{') {
			token, _ := d.Token()
			key, _ := token.(string)
			if keys[key] {
				return key, true
			}
			keys[key] = true
		}
		if key, found := repeatedKey(d); found {
			return key, true
		}
	}
	_, _ = d.Token() // the closing bracket
	return "", false
}

func repeated(key string) string {
	return fmt.Sprintf("the key %q is given twice, and the first would be lost", key)
}

// checkYAML finds what OPA would silently drop, or fail on.
func checkYAML(text []byte) *diag.Finding {
	root, mistake := textfile.YAML(text)
	switch {
	case mistake != nil:
		return &diag.Finding{Line: mistake.Line, Text: mistake.Text}
	case root == nil:
		return nil
	}
	return new(expansion).walk(root, 0)
}

// An expansion measures a YAML document with its aliases written out.
type expansion struct{ bytes int }

const maxYAMLDepth = 200

func (e *expansion) walk(n *yaml.Node, depth int) *diag.Finding {
	if e.bytes += len(n.Value) + 2; e.bytes > 2*maxDataBytes {
		return &diag.Finding{Line: n.Line, Text: fmt.Sprintf("with its aliases written out, the file is larger than the limit of %d MiB", 2*maxDataBytes>>20)}
	}
	if depth > maxYAMLDepth {
		return &diag.Finding{Line: n.Line, Text: fmt.Sprintf("nested deeper than the limit of %d, or an alias holds itself", maxYAMLDepth)}
	}
	if n.Alias != nil {
		return e.walk(n.Alias, depth+1)
	}
	keys := map[string]bool{}
	for i, child := range n.Content {
		if n.Kind == yaml.MappingNode && i%2 == 0 && (len(child.Content) > 0 || child.Tag == "!!null") {
			return &diag.Finding{Line: child.Line, Text: "a key must be a word or a number; is a bracket or a colon misplaced?"}
		}
		if n.Kind == yaml.MappingNode && i%2 == 0 && child.Kind == yaml.ScalarNode && child.Tag != "!!merge" {
			if keys[child.Value] {
				return repeatedIn(n, i)
			}
			keys[child.Value] = true
		}
		if problem := e.walk(child, depth+1); problem != nil {
			return problem
		}
	}
	return nil
}

// repeatedIn explains the second use of a key, which is mapping.Content[i]. If an
// empty key stands just above it, that was to begin a mapping of its own.
func repeatedIn(mapping *yaml.Node, i int) *diag.Finding {
	key, above := mapping.Content[i], mapping.Content[i-2]
	if mapping.Content[i-1].Tag == "!!null" && above.Value != key.Value && above.Line < key.Line {
		return &diag.Finding{Line: above.Line, Text: fmt.Sprintf("is %q indented too far? Beneath it, on line %d, %s", above.Value, key.Line, repeated(key.Value))}
	}
	return &diag.Finding{Line: key.Line, Text: repeated(key.Value)}
}
