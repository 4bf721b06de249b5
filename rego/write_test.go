package rego

import (
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/fstest"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantEntries(t *testing.T, dir string, want ...string) {
	t.Helper()
	var got []string
	must(t, fs.WalkDir(os.DirFS(dir), ".", func(name string, _ fs.DirEntry, err error) error {
		got = append(got, name)
		return err
	}))
	if !slices.Equal(got[1:], want) {
		t.Errorf("the folder holds %q, want %q", got[1:], want)
	}
}

func TestAFailedWriteLeavesNothingBehind(t *testing.T) {
	dir := t.TempDir()
	files := fstest.MapFS{"a.rego": {}, "tests/b.rego": {}, "z" + strings.Repeat("too long a name", 20): {}}
	if err := write(filepath.Join(dir, "new", "policy"), files); err == nil {
		t.Fatal("no error")
	}
	wantEntries(t, dir)
}

func TestWriteDoesNotFollowALinkInAFilesPlace(t *testing.T) {
	dir := t.TempDir()
	must(t, os.Symlink("elsewhere", filepath.Join(dir, "translate.rego")))
	if err := Write(dir); err == nil || !strings.Contains(err.Error(), "translate.rego is already there") {
		t.Fatalf("got error %v", err)
	}
	wantEntries(t, dir, "translate.rego")
}
