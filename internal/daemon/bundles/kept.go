package bundles

import (
	"log/slog"
	"os"
	"path/filepath"
)

// makeFolder makes the folder private. If that fails, the plugin tries again with each
// bundle and State reports its error. Otherwise the operator would find out only when the
// server is down and the kept bundle is needed.
func (s *settings) makeFolder(log *slog.Logger) {
	if s.folder == "" {
		return
	}
	if err := os.MkdirAll(filepath.Join(s.folder, "bundles"), 0o700); err != nil {
		log.Error("cannot keep bundles on disk; choose a folder with persistence_directory", "error", err)
	}
}

// syncKept flushes a kept bundle to disk, so that it survives a power cut. The plugin only
// renames it into place. If the flush fails, the kernel still writes it later.
func (s *settings) syncKept(name string) {
	if !s.bundles.Bundles[name].Persist {
		return
	}
	dir := filepath.Join(s.folder, "bundles", name)
	for _, path := range []string{filepath.Join(dir, "bundle.tar.gz"), dir} {
		if f, err := os.Open(path); err == nil {
			_ = f.Sync()
			f.Close()
		}
	}
}
