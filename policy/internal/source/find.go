package source

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"aggfw/policy/internal/diag"
)

// isIgnored reports whether an entry of a folder is skipped: editors' locks and backups,
// .git, and the ..data folders behind a Kubernetes volume's links.
func isIgnored(name string) bool {
	return strings.HasPrefix(name, ".") || strings.HasPrefix(name, "#") || strings.HasSuffix(name, "~")
}

// loadable reports whether a file's name is that of a policy or data file.
func loadable(name string) bool {
	return slices.Contains([]string{".rego", ".json", ".yaml", ".yml"}, filepath.Ext(name))
}

type finder struct {
	files    []File
	warnings []diag.Finding
	seen     map[string]bool
	// found counts repeats too.
	found, entries int
	bytes          int64
	// before, if set, is told of each path before it is looked at, and again,
	// as a folder, before it is listed.
	before func(path string, folder bool)
}

func (f *finder) announce(path string, folder bool) {
	if f.before != nil {
		f.before(path, folder)
	}
}

// find returns the files to load, without their text.
func find(paths []string) ([]File, []diag.Finding, error) {
	f := finder{seen: map[string]bool{}}
	for _, path := range paths {
		if err := f.root(path); err != nil {
			return nil, nil, err
		}
	}
	return f.files, f.warnings, nil
}

func (f *finder) root(path string) error {
	f.announce(path, false)
	info, err := os.Stat(path)
	switch {
	case path == "":
		return errors.New("a policy path is empty")
	case err != nil:
		return pathError(path, err)
	case !info.IsDir() && !loadable(path):
		return fmt.Errorf("%s: not a policy or data file: its name must end in .rego, .json, .yaml or .yml, in lower case", path)
	case !info.IsDir():
		return f.file(path, info, nil)
	}
	before := f.found
	if err := f.folder(path, []fs.FileInfo{info}, nil); err != nil {
		return err
	}
	if f.found == before {
		return diag.Join(append(f.warnings, diag.Finding{File: path,
			Text: `no policy in this folder: it has no .rego file ("aggfw init" writes some to start from)`}))
	}
	return nil
}

// folder follows symbolic links, and knows a loop by meeting one of parents.
func (f *finder) folder(dir string, parents []fs.FileInfo, under []string) error {
	f.announce(dir, true)
	names, err := f.list(dir)
	if err != nil {
		return err
	}
	for _, name := range slices.DeleteFunc(names, isIgnored) {
		path := filepath.Join(dir, name)
		f.announce(path, false)
		info, err := os.Stat(path)
		switch {
		case err != nil && errors.Is(err, fs.ErrNotExist) && !loadable(name) && filepath.Ext(name) != "":
			continue // an editor's temporary file, gone already
		case err != nil:
			return pathError(path, err)
		case info.IsDir() && slices.ContainsFunc(parents, func(p fs.FileInfo) bool { return os.SameFile(p, info) }):
			return fmt.Errorf("%s: a loop: it links to a folder that holds it; remove the link", path)
		case info.IsDir():
			err = f.folder(path, append(parents, info), append(slices.Clip(under), name))
		case loadable(name):
			err = f.file(path, info, under)
		case loadable(strings.TrimSuffix(strings.ToLower(name), ".txt")):
			f.warnings = append(f.warnings, diag.Finding{File: path,
				Text: "not loaded: a name must end in .rego, .json, .yaml or .yml, in lower case"})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (f *finder) list(dir string) ([]string, error) {
	d, err := os.Open(dir)
	if err != nil {
		return nil, pathError(dir, err)
	}
	defer d.Close()
	names, err := d.Readdirnames(maxEntries + 1)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, pathError(dir, err)
	}
	if f.entries += len(names); f.entries > maxEntries {
		return nil, fmt.Errorf("%s: more than the limit of %d files and folders; name a folder that holds only policy", dir, maxEntries)
	}
	slices.Sort(names)
	return names, nil
}

func (f *finder) file(path string, info fs.FileInfo, under []string) error {
	if !info.Mode().IsRegular() {
		return fmt.Errorf("%s: not a regular file, but a pipe, socket or device", path)
	}
	if filepath.Ext(path) == ".rego" {
		under = nil
	}
	target, err := filepath.Abs(path)
	if err == nil {
		target, err = filepath.EvalSymlinks(target)
	}
	if err != nil {
		return pathError(path, err)
	}
	f.found++
	identity := fmt.Sprintf("%q %q", target, under)
	if f.seen[identity] {
		return nil
	}
	f.seen[identity] = true
	// A file over its own limit gets that message when it is read.
	if f.bytes += min(info.Size(), maxDataBytes); f.bytes > maxTotalBytes {
		return fmt.Errorf("%s: with this file the policy is larger than the limit of %d MiB", path, maxTotalBytes>>20)
	}
	f.files = append(f.files, File{Path: path, Under: under})
	return nil
}

func pathError(path string, err error) error {
	if target, linkErr := os.Readlink(path); linkErr == nil && errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%s: links to %s: %w", path, target, fs.ErrNotExist)
	}
	if inner, ok := errors.AsType[*fs.PathError](err); ok {
		err = inner.Err
	}
	return fmt.Errorf("%s: %w", path, err)
}
