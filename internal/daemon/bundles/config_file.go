package bundles

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/open-policy-agent/opa/v1/util"

	"aggfw/internal/text/textfile"
)

// sections are the top-level keys of OPA's config that aggfw acts on.
var sections = []string{"services", "bundles", "keys", "labels", "status", "decision_logs", "persistence_directory"}

// inFile puts the file's name before each line of err.
func inFile(file string, err error) error {
	return errors.New(file + ": " + strings.ReplaceAll(err.Error(), "\n", "\n"+file+": "))
}

var variable = regexp.MustCompile(`\$\{[^}]+\}`)

// readConfig returns the file with each ${NAME} replaced, as "opa run" reads it.
func readConfig(file string) ([]byte, error) {
	text, err := textfile.Read(file, maxConfigBytes)
	if err != nil {
		return nil, err
	}
	var errs []error
	var expanded []byte
	for i, line := range strings.SplitAfter(string(text), "\n") {
		expanded = append(expanded, variable.ReplaceAllStringFunc(line, func(ref string) string {
			value, set := os.LookupEnv(ref[2 : len(ref)-1])
			if !set && !strings.HasPrefix(strings.TrimSpace(line), "#") {
				errs = append(errs, fmt.Errorf("%s:%d: %s is not set in the environment", file, i+1, ref))
			}
			return value
		})...)
	}
	if len(errs) > 0 {
		return nil, errors.Join(errs...)
	}
	var top map[string]json.RawMessage
	if err := util.Unmarshal(expanded, &top); err != nil {
		return nil, fmt.Errorf("%s: not an OPA config file: %w", file, err)
	}
	for _, key := range slices.Sorted(maps.Keys(top)) {
		if !slices.Contains(sections, key) {
			errs = append(errs, fmt.Errorf("%s: aggfw does not read %q; it reads %s", file, key, strings.Join(sections, ", ")))
		}
	}
	return expanded, errors.Join(errs...)
}
