package admin

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// Each network namespace can have a gateway, but they share a file system, and
// one in a user namespace may be unable to write to /run. A gateway that cannot
// have the default socket takes one named for its namespace, and the commands
// look there first.

// ListenDefault is Listen for a gateway that was given no path. It creates the
// socket's folder if need be.
func ListenDefault(ctx context.Context, defaultPath string) (net.Listener, error) {
	var failures []error
	for _, path := range append([]string{defaultPath}, namespaceSockets(defaultPath)...) {
		if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
			failures = append(failures, fmt.Errorf("socket %s: %w", path, rootCause(err)))
			continue
		}
		listener, err := Listen(ctx, path)
		if err == nil {
			return listener, nil
		}
		failures = append(failures, err)
	}
	return nil, errors.Join(failures...)
}

// FindDefault returns the socket for a command that was given no path.
func FindDefault(defaultPath string) string {
	for _, path := range namespaceSockets(defaultPath) {
		// A socket that this user may not open is still the right one.
		if err := tryConnect(path); err == nil || errors.Is(err, unix.EACCES) && exists(path) {
			return path
		}
	}
	return defaultPath
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

func namespaceSockets(defaultPath string) []string {
	var namespace unix.Stat_t
	if unix.Stat("/proc/thread-self/ns/net", &namespace) != nil {
		return nil
	}
	name := fmt.Sprintf("net-%d.sock", namespace.Ino)
	paths := []string{filepath.Join(filepath.Dir(defaultPath), name)}
	if dir := os.Getenv("XDG_RUNTIME_DIR"); filepath.IsAbs(dir) {
		paths = append(paths, filepath.Join(dir, "aggfw", name))
	}
	return paths
}
