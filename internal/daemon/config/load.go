package config

import (
	"errors"
	"fmt"
	"log/slog"
	"math"
	"net"
	"path/filepath"
	"slices"

	"aggfw/internal/engine"
	"aggfw/internal/scheme/schemes"
	"aggfw/internal/text/textfile"
	"aggfw/internal/wire/tcpopt"
)

// MaxSize is the largest config file, in bytes.
const MaxSize = 256 << 10

// Load reads and checks a config file. An empty path gives the defaults. Errors
// start with the file and, where there is one, the line.
func Load(path string) (Config, error) {
	if path == "" {
		return Default(), nil
	}
	source, err := textfile.Read(path, MaxSize)
	if err != nil {
		return Config{}, err
	}
	cfg, err := parse(source, filepath.Dir(path))
	if err != nil {
		return Config{}, inFile(path, err)
	}
	return cfg, nil
}

func inFile(path string, err error) error {
	if _, hasLine := errors.AsType[*lineError](err); hasLine {
		return fmt.Errorf("%s:%w", path, err)
	}
	return fmt.Errorf("%s: %w", path, err)
}

// A loader fills in a Config from a file.
type loader struct {
	Config
	dir   string // of the file
	codes codes
}

func parse(source []byte, dir string) (Config, error) {
	root, mistake := textfile.YAML(source)
	if mistake != nil {
		return Config{}, &lineError{mistake.Line, mistake.Text}
	} else if root == nil {
		return Default(), nil
	}
	l := &loader{Config: Default(), dir: dir, codes: codes{Codes: schemes.DefaultCodes()}}
	l.Engine.InspectKinds = nil
	if err := section(l.keys())(value{node: root}); err != nil {
		return Config{}, err
	}
	var err error
	if l.Engine.Catalog, err = l.codes.catalog(); err != nil {
		return Config{}, err
	}
	if l.Engine.InspectKinds == nil {
		l.Engine.InspectKinds = engine.DefaultInspectKinds(l.Engine.Catalog)
	}
	return l.Config, nil
}

func (l *loader) keys() keys {
	e := &l.Engine
	return keys{
		"on_failure":        choice(func(i int) { e.FailClosed = i == 1 }, "open", "closed"),
		"dry_run":           boolean(&e.DryRun),
		"offload":           boolean(&l.Offload),
		"conntrack":         boolean(&l.Conntrack),
		"protect_table":     boolean(&l.ProtectTable),
		"hooks":             l.hooks,
		"inspect_kinds":     list(func() { e.InspectKinds = []uint8{} }, l.inspectKind),
		"resets_per_second": number(&l.ResetsPerSecond, 1, 1<<24),
		"anomalies":         l.anomalies(),
		"aggregated":        l.codes.aggregated(e),
		"edo":               l.codes.recordingLine(codePoint(&l.codes.EDO, keys{"extension_kind": number(&l.codes.EDOExtensionKind, 2, math.MaxUint8)})),
		"inner_space":       l.codes.innerSpace(),
		"state": section(keys{
			"handshakes":         number(&e.State.Handshakes, 1, 1<<26),
			"handshake_timeout":  duration(&e.State.HandshakeTimeout),
			"connections":        number(&e.State.Connections, 1, 1<<22),
			"connection_timeout": duration(&e.State.ConnectionTimeout),
			"watch_segments":     number(&e.WatchSegments, 1, math.MaxUint16),
		}),
		"queue": section(keys{
			"first":    number(&l.Queue.First, 0, math.MaxUint16+1-maxWorkers),
			"workers":  number(&l.Queue.Workers, 1, maxWorkers),
			"length":   number(&l.Queue.Length, 1, 1<<20),
			"priority": number(&l.Queue.Priority, MinPriority, MaxPriority),
			"mark_bit": number(&l.Queue.MarkBit, 0, 29),
			"label":    number(&l.Queue.Label, 0, 124),
		}),
		"policy": l.oneSource(section(keys{
			"paths":      list(func() {}, l.path(func(p string) { l.Policy.Paths = append(l.Policy.Paths, p) })),
			"watch":      boolean(&l.Policy.Watch),
			"timeout":    duration(&e.PolicyTimeout),
			"cache_size": number(&e.CacheSize, 0, 1<<24),
			"keep":       l.path(func(p string) { l.Policy.Keep = p }),
			"opa_config": l.path(func(p string) { l.Policy.OPAConfig = p }),
		})),
		"admin": section(keys{
			"socket": l.path(func(p string) { l.Admin.Socket = p }),
			"group":  text(&l.Admin.Group),
		}),
		"metrics": section(keys{"listen": scalar(l.listen)}),
		"log": section(keys{
			"format":     choice(func(i int) { l.Log.JSON = i == 1 }, "text", "json"),
			"level":      choice(func(i int) { l.Log.Level = logLevels[i] }, "debug", "info", "warn", "error"),
			"per_second": number(&l.Log.PerSecond, 0, 1<<20),
		}),
	}
}

var logLevels = []slog.Level{slog.LevelDebug, slog.LevelInfo, slog.LevelWarn, slog.LevelError}

func (l *loader) hooks(v value) error {
	hooks := []*bool{&l.Hooks.Forward, &l.Hooks.Input, &l.Hooks.Output}
	err := list(func() { l.Hooks = Hooks{} }, choice(func(i int) { *hooks[i] = true }, "forward", "input", "output"))(v)
	if err == nil && l.Hooks == (Hooks{}) {
		return v.fail("with no hook nothing is inspected; name forward, input or output")
	}
	return err
}

func (l *loader) oneSource(policy setter) setter {
	return func(v value) error {
		err := policy(v)
		if err == nil && len(l.Policy.Paths) != 0 && l.Policy.OPAConfig != "" {
			return v.fail("it comes from bundles (opa_config) or from files (paths), not from both")
		}
		return err
	}
}

func (l *loader) inspectKind(v value) error {
	var kind uint8
	err := number(&kind, 2, math.MaxUint8)(v)
	if !slices.Contains(l.Engine.InspectKinds, kind) {
		l.Engine.InspectKinds = append(l.Engine.InspectKinds, kind)
	}
	return err
}

func (l *loader) anomalies() setter {
	known := keys{}
	for a := range tcpopt.AllAnomalies.All() {
		responses := engine.Responses(a)
		var words []string
		for _, r := range responses {
			words = append(words, r.String())
		}
		known[a.String()] = choice(func(i int) { l.Engine.Anomalies[a] = responses[i] }, words...)
	}
	return section(known)
}

// path resolves a relative path against the config file's folder.
func (l *loader) path(set func(string)) setter {
	return scalar(func(p string) error {
		if p == "" {
			return errors.New("an empty path")
		}
		if !filepath.IsAbs(p) {
			p = filepath.Join(l.dir, p)
		}
		set(p)
		return nil
	})
}

func (l *loader) listen(address string) error {
	_, port, err := net.SplitHostPort(address)
	if err != nil && address != "" {
		return fmt.Errorf("%q is not a host and port, such as 127.0.0.1:9464", address)
	}
	if _, err := net.LookupPort("tcp", port); err != nil {
		return fmt.Errorf("%q is not a port: give a number up to 65535", port)
	}
	l.MetricsListen = address
	return nil
}
