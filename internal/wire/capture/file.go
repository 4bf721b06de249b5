package capture

import (
	"bufio"
	"compress/gzip"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// A File is a capture that is being saved. It takes its name only once it is
// whole.
type File struct {
	name string // as the user gave it
	// target is the path that the file gets in the end, and temporary the one
	// that it has until then, if any. A pipe or a device has neither.
	target, temporary string
	file              *os.File
	zip               *gzip.Writer
	buffer            *bufio.Writer
}

// Pipe returns a File that writes straight to an open file.
func Pipe(to *os.File) *File {
	return &File{name: to.Name(), file: to, buffer: bufio.NewWriterSize(to, bufferSize)}
}

// Create starts a file, gzipped if its name ends in .gz. It refuses to replace
// any of inputs, under whatever name.
func Create(name string, inputs ...fs.FileInfo) (*File, error) {
	f := &File{name: name}
	old, err := os.Stat(name)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		err = f.createBeside(name, 0o666)
	case err != nil:
	case slices.ContainsFunc(inputs, func(input fs.FileInfo) bool { return os.SameFile(old, input) }):
		err = errors.New("it is being read; choose another name")
	case old.Mode().IsRegular():
		err = f.replace(old.Mode().Perm())
	default:
		f.file, err = os.OpenFile(name, os.O_WRONLY, 0)
	}
	if err != nil {
		return nil, f.explain(err)
	}
	if f.buffer = bufio.NewWriterSize(f.file, bufferSize); strings.HasSuffix(name, ".gz") {
		f.zip = gzip.NewWriter(f.file)
		f.buffer.Reset(f.zip)
	}
	return f, nil
}

// replace prepares to take the place of a file, as far as writing to it would:
// through links, and not if it is read-only.
func (f *File) replace(mode fs.FileMode) error {
	target, err := filepath.EvalSymlinks(f.name)
	if err != nil {
		return err
	} else if err := unix.Access(target, unix.W_OK); err != nil {
		return err
	}
	return f.createBeside(target, mode)
}

const procSelfFD = "/proc/self/fd/"

// createBeside makes a file with no name where the file system can, so that not
// even a kill leaves anything behind.
func (f *File) createBeside(target string, mode fs.FileMode) (err error) {
	if f.target = target; unix.Access(procSelfFD, unix.X_OK) == nil {
		if f.file, err = os.OpenFile(filepath.Dir(target), os.O_WRONLY|unix.O_TMPFILE, mode); err == nil {
			return nil
		}
	}
	f.temporary = f.temporaryName()
	f.file, err = os.OpenFile(f.temporary, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	return err
}

func (f *File) temporaryName() string {
	return filepath.Join(filepath.Dir(f.target), ".aggfw-"+rand.Text())
}

// explain keeps the temporary name out of an error.
func (f *File) explain(err error) error {
	if err == nil {
		return nil
	} else if errno, ok := errors.AsType[unix.Errno](err); ok {
		err = errno
	}
	return fmt.Errorf("cannot write %s: %w", f.name, err)
}

func (f *File) Write(p []byte) (int, error) {
	n, err := f.buffer.Write(p)
	return n, f.explain(err)
}

// Flush passes on what has been written to a pipe, whose reader may be waiting.
func (f *File) Flush() error {
	if f.target != "" {
		return nil
	}
	return f.explain(f.buffer.Flush())
}

// Commit finishes the file and gives it its name.
func (f *File) Commit() error {
	err := f.buffer.Flush()
	if err == nil && f.zip != nil {
		err = f.zip.Close()
	}
	if err == nil && f.target != "" {
		err = f.publish()
	}
	return f.explain(err)
}

func (f *File) publish() error {
	if err := f.file.Sync(); err != nil {
		return err
	}
	if f.temporary == "" { // a link cannot replace a file, so it takes two steps
		f.temporary = f.temporaryName()
		self := procSelfFD + strconv.Itoa(int(f.file.Fd()))
		if err := unix.Linkat(unix.AT_FDCWD, self, unix.AT_FDCWD, f.temporary, unix.AT_SYMLINK_FOLLOW); err != nil {
			return err
		}
	}
	return os.Rename(f.temporary, f.target)
}

// Close releases the file, and removes it unless it was committed.
func (f *File) Close() {
	if f.file.Close(); f.temporary != "" {
		os.Remove(f.temporary)
	}
}
