package settings

import (
	"fmt"
	"maps"
	"regexp"
	"slices"

	"aggfw/internal/text/suggest"
	"aggfw/policy/internal/source"
)

// missingSpace matches "key:value" and "key value", which YAML takes for one text.
var missingSpace = regexp.MustCompile(`^\w+[:= ]`)

// misplaced says how to move a key that would be right at another indentation,
// and returns the path that it would have. The fix is "" if there is none.
func (c *checker) misplaced(path []string) (fix string, rightPath []string) {
	object, key := path[:len(path)-1], path[len(path)-1]
	value, _ := c.valueAt(path)
	// With more indentation it would be inside what stands above it. That may be
	// several keys up, if those between have lost theirs too.
	siblings := c.places.Siblings(path)
	above := siblings[:max(slices.Index(siblings, key), 0)]
	for _, sibling := range slices.Backward(above[max(len(above)-maxUnindentedKeys, 0):]) {
		for under := join(object, sibling); ; {
			if c.belongs(under, key, value) {
				return "indent it, to put it under " + c.name(under), join(under, key)
			}
			keys := c.places.At(under).Keys()
			if _, found := c.valueAt(under); !found || len(keys) == 0 {
				break
			}
			under = join(under, keys[len(keys)-1])
		}
		if slices.Contains(c.keysAt(object), sibling) {
			break
		}
	}
	for depth := len(object) - 1; depth >= 0; depth-- {
		if outer := object[:depth]; slices.Contains(c.keysAt(outer), key) {
			if depth == 0 {
				return "remove its indentation", []string{key}
			}
			return "indent it less, to put it directly under " + c.name(outer), join(outer, key)
		}
	}
	return "", nil
}

// maxUnindentedKeys is the most keys in a row that are taken to have lost their indentation.
const maxUnindentedKeys = 8

func (c *checker) belongs(object []string, key string, value any) bool {
	if slices.Contains(c.keysAt(object), key) {
		return true
	}
	s, _ := c.schemaAt(object)
	_, isSection := value.(map[string]any)
	if isSection && entrySchema(s) != nil {
		return entrySchema(s).Validate(value) == nil
	}
	// The entry that it was for has lost its indentation too, and left this empty.
	inside, found := c.valueAt(object)
	return found && inside == nil && slices.Contains(namedKeys(entrySchema(s)), key)
}

// checkSections reports the keys at the top of the data that no rule reads. No
// schema can: the top is shared with policies that have none.
func (c *checker) checkSections() {
	if root, _ := c.schemaAt(nil); len(c.declarations) == 0 || c.readsAny || refusesOtherKeys(root) {
		return
	}
	sections := c.keysAt(nil)
	unread := slices.DeleteFunc(slices.Sorted(maps.Keys(c.set.Data)), func(key string) bool {
		return c.keysRead[key] || key == "$schema" || slices.Contains(source.SchemaFolders, key)
	})
	for _, key := range unread[:min(len(unread), maxFindings)] {
		path := []string{key}
		switch {
		case slices.Contains(sections, key):
			if keys, isSection := c.set.Data[key].(map[string]any); len(keys) > 0 || !isSection && c.set.Data[key] != nil {
				c.report(false, path, "no rule reads it; is its policy's file missing?")
			}
		case !c.places.At(path).HasAnchor():
			c.reportUnreadKey(key, sections)
		}
	}
}

func (c *checker) reportUnreadKey(key string, sections []string) {
	const unread = "no rule reads it"
	path := []string{key}
	report := func(meant []string, text string) {
		_, declared := c.schemaAt(meant)
		c.report(declared, path, text)
	}
	if fix, rightPath := c.misplaced(path); fix != "" {
		report(rightPath, unread+" here; "+fix)
		return
	}
	// The key is no misspelling of a section that the data already has, unless that is
	// empty.
	if near, ok := suggest.Closest(key, sections); ok && c.set.Data[near] == nil {
		report([]string{near}, fmt.Sprintf("%s (did you mean %q?)", unread, near))
		return
	}
	// A bundle's keys have no order, but the section that lost one is left empty.
	for _, section := range sections {
		if value, found := c.valueAt([]string{section}); found && value == nil && c.places.At(path).File == "" && c.belongs([]string{section}, key, c.set.Data[key]) {
			report([]string{section, key}, unread+" here; indent it, to put it under its section")
			return
		}
	}
	// A file with none of the sections may be for tests, or for another program.
	siblings := c.places.Siblings(path)
	if siblings == nil || slices.ContainsFunc(siblings, func(other string) bool { return slices.Contains(sections, other) }) {
		c.report(false, path, unread+" "+suggest.Hint(key, sections))
	}
}
