package settings

import (
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/santhosh-tekuri/jsonschema/v6"
)

// These checks find numbers that fit their schema, and are not what was meant.

var leadingZero = regexp.MustCompile(`(?:^|[\s\[,:+-])0[0-9_]+(?:$|[\s\],}])`)

// checkLeadingZeros finds what no schema can see: YAML reads 01360 as octal.
func (c *checker) checkLeadingZeros() {
	found := 0
	for path, at := range c.places.All(leadingZero.MatchString) {
		if !at.IsInteger() {
			continue
		}
		digits := strings.ReplaceAll(at.Text(), "_", "")
		meant, err := strconv.ParseInt(digits, 10, 64)
		if read, _ := strconv.ParseInt(digits, 0, 64); err == nil && read != meant {
			_, declared := c.schemaAt(path)
			c.reportAt(declared, at.Value(), path, fmt.Sprintf("with its leading zero %s is octal, and means %d; write %d", at.Text(), read, meant))
			if found++; found == maxFindings {
				return
			}
		}
	}
}

// checkPrefixLengths warns of a network's address with a length that is too short for it,
// as when 192.0.2.0/24 loses a digit. A host's address, as in 192.0.2.1/24, may well
// stand for its network.
func (c *checker) checkPrefixLengths(path []string, value any) {
	switch value := value.(type) {
	case map[string]any:
		for key, inner := range value {
			c.checkPrefixLengths(append(path, key), inner)
		}
	case []any:
		for i, inner := range value {
			c.checkPrefixLengths(append(path, strconv.Itoa(i)), inner)
		}
	case string:
		p, err := netip.ParsePrefix(value)
		if err != nil || p == p.Masked() || p.Addr().AsSlice()[p.Addr().BitLen()/8-1] != 0 || len(c.warnings) >= maxFindings {
			return
		}
		s, _ := c.schemaAt(path)
		if slices.ContainsFunc(subschemas(s), func(part *jsonschema.Schema) bool { return part.Format != nil && part.Format.Name == "cidr" }) {
			c.report(false, path, fmt.Sprintf("%s covers all of %s; write that, or correct the length", value, p.Masked()))
		}
	}
}
