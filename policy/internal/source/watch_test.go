package source

import (
	"context"
	"os"
	"path/filepath"
	"testing"
	"time"
)

func TestWatchPassesOverWhatIsNotLoaded(t *testing.T) {
	root, err := filepath.EvalSymlinks(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	want := map[string]bool{
		"p/a.rego": true, "p/sub/b.yml": true,
		"p/.a.rego.swp": false, "p/a.rego~": false, "p/aggfw.log": false, "p/.git/c.json": false, "beside.rego": false,
	}
	for name := range want {
		path := filepath.Join(root, name)
		if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(path, nil, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	w, err := newWatch([]string{filepath.Join(root, "p")})
	if err != nil {
		t.Fatal(err)
	}
	for name, matters := range want {
		if w.affectsPolicy(filepath.Join(root, name)) != matters {
			t.Errorf("%s: want %v", name, matters)
		}
	}
	ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
	defer cancel()
	if w.wait(ctx) || len(w.events.WatchList()) != 0 {
		t.Error("the watch outlived its context")
	}
}
