package source

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
)

const (
	// keptName has an ending that Read passes over, in case the folder is inside the policy's.
	keptName = "policy.kept"
	// keptFormat changes when an earlier aggfw would misread the file.
	keptFormat = 1
)

// A keptFile policy is one JSON document, so that one rename replaces all of it.
type keptFile struct {
	Format   int    `json:"format"`
	Revision string `json:"revision"`
	Files    []File `json:"files"`
}

// Keep saves a policy's files in a folder.
func Keep(folder, revision string, files []File) error {
	text, err := json.Marshal(keptFile{Format: keptFormat, Revision: revision, Files: files})
	if err != nil {
		return err
	}
	path := filepath.Join(folder, keptName)
	if old, err := os.ReadFile(path); err == nil && bytes.Equal(old, text) {
		return nil
	}
	if err := os.MkdirAll(folder, 0o700); err != nil {
		return err
	}
	return writeAtomically(path, text)
}

// writeAtomically writes a file whole or not at all, and returns once it is on the disk.
func writeAtomically(path string, text []byte) error {
	folder, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	defer folder.Close()
	// Gateways in several namespaces may share the folder.
	if err := syscall.Flock(int(folder.Fd()), syscall.LOCK_EX); err != nil {
		return fmt.Errorf("lock %s: %w", folder.Name(), err)
	}
	// The name is fixed so that crashes leave at most one such file.
	temporary := filepath.Join(folder.Name(), "."+filepath.Base(path)+".new")
	_ = os.Remove(temporary) // if it stays, the next line says so
	f, err := os.OpenFile(temporary, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	// After a run by hand as root, the service's user must still be able to read it.
	if info, err := folder.Stat(); err == nil && os.Geteuid() == 0 {
		if owner, ok := info.Sys().(*syscall.Stat_t); ok {
			_ = f.Chown(int(owner.Uid), int(owner.Gid)) // root without CAP_CHOWN keeps it
		}
	}
	_, err = f.Write(text)
	if err = errors.Join(err, f.Sync(), f.Close()); err == nil {
		err = os.Rename(temporary, path)
	}
	if err != nil {
		_ = os.Remove(temporary) // a full disk needs the room
		return err
	}
	return folder.Sync()
}

// ReadKept parses the files that Keep saved.
func ReadKept(folder string) (*Set, error) {
	path := filepath.Join(folder, keptName)
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, pathError(path, err)
	}
	var k keptFile
	// Another format may give the other fields other types, which fails only those.
	switch err := json.Unmarshal(text, &k); {
	case k.Format > keptFormat:
		return nil, fmt.Errorf("%s: it has format %d, from a later aggfw; this one reads format %d", path, k.Format, keptFormat)
	case err != nil:
		return nil, fmt.Errorf("%s: damaged: %w", path, err)
	case k.Format != keptFormat:
		return nil, fmt.Errorf("%s: damaged: it has no format", path)
	}
	set, err := Parse(k.Files)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	if set.Revision != k.Revision {
		return nil, fmt.Errorf("%s: damaged: its files are not those of revision %s", path, k.Revision)
	}
	return set, nil
}
