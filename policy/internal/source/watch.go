package source

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/fsnotify/fsnotify"
)

const (
	// quietPeriod is how long the files must stay unchanged, so that a save or a checkout is
	// read whole. Files that keep changing are read after maxDelay.
	quietPeriod = 200 * time.Millisecond
	maxDelay    = 5 * time.Second
	// maxLinks is the kernel's limit for one path.
	maxLinks = 40
)

// Watch calls changed after each burst of changes to what Read would read.
func Watch(ctx context.Context, paths []string, changed func()) error {
	w, err := newWatch(paths)
	if err != nil {
		return fmt.Errorf("cannot watch the policy's files: %w; raise the sysctls fs.inotify.max_user_*, or set policy.watch to false", err)
	}
	go func() {
		for w.wait(ctx) {
			// An inotify watch follows its inode, so after a rename it is in the wrong place and
			// all are made anew. A change in between is not lost, as changed is called
			// afterwards.
			w, _ = newWatch(paths) // a nil watch polls
			changed()
		}
	}()
	return nil
}

// A watch covers the files as they were laid out at one moment. Its paths are
// absolute and have no links before their last part.
type watch struct {
	events *fsnotify.Watcher
	// pathElements are the folders, links and files that lead to what is loaded.
	pathElements map[string]bool
	// folders are those whose new entries would be loaded.
	folders map[string]bool
	watched map[string]bool
	err     error
}

func newWatch(paths []string) (*watch, error) {
	events, err := fsnotify.NewWatcher()
	if err != nil {
		return nil, err
	}
	w := &watch{events: events, pathElements: map[string]bool{}, folders: map[string]bool{}, watched: map[string]bool{}}
	for _, path := range paths {
		f := finder{seen: map[string]bool{}, before: w.watchPath}
		// Read stops at the same mistake, so only a change up to there can help.
		_ = f.root(path)
		if target := w.follow(path); loadable(path) {
			w.add(target) // a bind-mounted file sends no event to its folder
		}
	}
	if w.err != nil {
		events.Close()
		return nil, w.err
	}
	return w, nil
}

func (w *watch) watchPath(path string, folder bool) {
	if folder {
		target := w.follow(path)
		w.folders[target] = true
		w.add(target)
	} else if info, err := os.Lstat(path); err != nil || !info.Mode().IsRegular() || loadable(path) {
		w.follow(path)
	}
}

// follow resolves a path as the kernel does, and watches each step before it
// takes it. It returns where it got to.
func (w *watch) follow(path string) string {
	at, links := "/", 0
	if !filepath.IsAbs(path) {
		at, _ = syscall.Getwd() // free of links, unlike os.Getwd
	}
	for rest := strings.Split(path, "/"); len(rest) > 0 && links <= maxLinks; {
		name := rest[0]
		next := filepath.Join(at, name)
		if rest = rest[1:]; name != "" && name != "." && name != ".." {
			w.add(at)
			w.pathElements[next] = true
		}
		target, err := os.Readlink(next)
		if err != nil {
			at = next
			continue
		}
		if links++; filepath.IsAbs(target) {
			at = "/"
		}
		rest = append(strings.Split(target, "/"), rest...)
	}
	return at
}

// add skips a path that is missing or unreadable: the watch on its parent reports when
// that changes.
func (w *watch) add(path string) {
	if w.watched[path] {
		return
	}
	w.watched[path] = true
	switch err := w.events.Add(path); {
	case err == nil, errors.Is(err, fs.ErrNotExist), errors.Is(err, fs.ErrPermission),
		errors.Is(err, syscall.ENOTDIR), errors.Is(err, syscall.ELOOP):
	default:
		w.err = fmt.Errorf("%s: %w", path, err)
	}
}

func (w *watch) affectsPolicy(path string) bool {
	path = filepath.Clean(path)
	if w.pathElements[path] {
		return true
	}
	if !w.folders[filepath.Dir(path)] || isIgnored(filepath.Base(path)) {
		return false
	}
	info, err := os.Lstat(path)
	return loadable(path) || err == nil && !info.Mode().IsRegular()
}

// wait returns true when a burst of changes is over, and false when ctx ends.
// Either way the watch is used up.
func (w *watch) wait(ctx context.Context) bool {
	var (
		events            <-chan fsnotify.Event
		lost              <-chan error
		quietTimer, limit <-chan time.Time
	)
	if w == nil {
		limit = time.After(maxDelay)
	} else {
		defer w.events.Close()
		events, lost = w.events.Events, w.events.Errors
	}
	for {
		select {
		case <-ctx.Done():
			return false
		case <-quietTimer:
			return ctx.Err() == nil
		case <-limit:
			return ctx.Err() == nil
		case <-lost: //nolint:errcheck // the kernel's queue overflowed, so anything may have changed
		case e := <-events:
			if !w.affectsPolicy(e.Name) {
				continue
			}
		}
		if quietTimer = time.After(quietPeriod); limit == nil {
			limit = time.After(maxDelay)
		}
	}
}
