// Package source finds and parses the files of a policy.
package source

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"unicode"

	"github.com/open-policy-agent/opa/v1/ast"

	"aggfw/internal/text/textfile"
	"aggfw/policy/internal/diag"
)

// The limits, which docs/policy.md states.
const (
	maxModuleBytes = 1 << 20
	maxDataBytes   = 8 << 20
	maxTotalBytes  = 32 << 20
	maxEntries     = 10_000
)

// A File is the text of one file. A data file's content goes Under these keys,
// which are the folders between the given path and the file, as in OPA.
type File struct {
	Path  string   `json:"path"`
	Under []string `json:"under,omitempty"`
	Text  string   `json:"text"`
}

func (f File) isModule() bool { return filepath.Ext(f.Path) == ".rego" }

// A Set is the parsed files of one policy.
type Set struct {
	Modules map[string]*ast.Module
	Data    map[string]any
	// Schemas are the JSON Schemas among the files, which are no part of Data.
	Schemas []Schema
	// Revision is a hash of what decides: not of tests, file names or line ends.
	Revision string
	// Files has the hash of each file in Revision, by path.
	Files map[string]string
	// Texts are what the set was parsed from, and DataFiles are those in Data.
	Texts, DataFiles []File
	Warnings         []diag.Finding
	// WarnOnlySections are the sections of the data whose mistakes are only warnings,
	// because their policies were written before they had a schema.
	WarnOnlySections []string

	places *Places
}

// IsTest reports whether a module's file holds tests.
func IsTest(name string) bool { return strings.HasSuffix(name, "_test.rego") }

// Read parses the files and folders at paths. Test files are left unread
// unless withTests.
func Read(paths []string, withTests bool) (*Set, error) {
	found, warnings, err := find(paths)
	if err != nil {
		return nil, err
	}
	var files []File
	var errs []error
	for _, f := range found {
		if IsTest(f.Path) && !withTests {
			continue
		}
		limit := int64(maxDataBytes)
		if f.isModule() {
			limit = maxModuleBytes
		}
		text, err := textfile.Read(f.Path, limit)
		if err != nil {
			errs = append(errs, err)
			continue
		}
		f.Text = string(text)
		files = append(files, f)
	}
	set, err := Parse(files)
	if err := errors.Join(append(errs, err)...); err != nil {
		return nil, err
	}
	set.Warnings = warnings
	return set, nil
}

// Parse is Read for files that are at hand.
func Parse(files []File) (*Set, error) {
	set := &Set{Modules: map[string]*ast.Module{}, Data: map[string]any{}, Files: map[string]string{}, Texts: files}
	var hashes []string
	var errs []error
	for _, f := range files {
		if !IsTest(f.Path) {
			set.Files[f.Path] = fmt.Sprintf("%x", sha256.Sum256([]byte(f.Text)))
			hashes = append(hashes, fmt.Sprintf("%q %s", f.Under, set.Files[f.Path]))
		}
		if !f.isModule() {
			continue
		}
		if m, err := parseModule(f.Path, f.Text); err != nil {
			errs = append(errs, err)
		} else {
			set.Modules[f.Path] = m
		}
	}
	// The rules come first, because what they read is data even if it looks like a schema.
	for _, f := range files {
		if !f.isModule() {
			errs = append(errs, set.addDocument(f))
		}
	}
	if err := errors.Join(errs...); err != nil {
		return nil, err
	}
	slices.Sort(hashes)
	sum := sha256.Sum256([]byte(strings.Join(hashes, "\n")))
	set.Revision = hex.EncodeToString(sum[:6])
	return set, nil
}

func parseModule(path, text string) (*ast.Module, error) {
	m, err := ast.ParseModuleWithOpts(path, text, ast.ParserOptions{RegoVersion: ast.RegoV1})
	if err == nil {
		return m, nil
	}
	list, ok := errors.AsType[ast.Errors](err)
	if one, single := errors.AsType[*ast.Error](err); single && !ok {
		list = ast.Errors{one}
	} else if !ok {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	// The parser's later errors mostly follow from its first.
	f := diag.FromOPA(list[0])
	f.File = path
	switch {
	case strings.Contains(f.Text, "keyword is required"):
		f.Text += `; in Rego v1 a rule reads: strip contains "reason" if { ... }`
	case strings.Contains(f.Text, "empty module"), strings.Contains(f.Text, "package expected"):
		f.Text += `; start the file with "package aggfw.option" or "package aggfw.segment"`
	case strings.ContainsAny(lineOf(text, f.Line), "“”‘’\u00a0"):
		f.Text += "; the line has typographic quotes or a no-break space: type them again as plain ones"
	case strings.Contains(f.Text, "illegal token"):
		line := lineOf(text, f.Line)
		if i := strings.IndexFunc(line, func(r rune) bool { return r > '~' || r < ' ' && !unicode.IsSpace(r) }); i >= 0 {
			f.Text += fmt.Sprintf("; the line has %.1q, which can stand only in a string or a comment", line[i:])
		}
	}
	return nil, f.Err()
}

func lineOf(text string, number int) string {
	for line := range strings.Lines(text) {
		if number--; number == 0 {
			return line
		}
	}
	return ""
}
