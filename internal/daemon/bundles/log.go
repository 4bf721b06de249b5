package bundles

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/open-policy-agent/opa/v1/logging"
)

const (
	quietPeriod   = 5 * time.Minute
	linesInPeriod = 100
)

// consoleLogger takes the reports that "console: true" asks for.
func consoleLogger(log *slog.Logger) logging.Logger {
	return logging.NewLoggerFromSlogHandler(log.Handler(), logging.Info)
}

// pluginLogger takes the plugins' own messages. Its level keeps them from
// dumping requests, which hold credentials.
func pluginLogger(log *slog.Logger) logging.Logger {
	return logging.NewLoggerFromSlogHandler(&pluginHandler{Handler: log.Handler()}, logging.Info)
}

// A pluginHandler fits the plugins' messages into a gateway's log. The plugins log every
// poll, which is lowered to debug, and every retry, of which each message is a warning
// only once in quietPeriod. The adapter that calls it uses neither WithAttrs nor
// WithGroup.
type pluginHandler struct {
	slog.Handler

	mu     sync.Mutex
	since  time.Time
	logged map[string]bool
}

func (h *pluginHandler) Enabled(context.Context, slog.Level) bool { return true }

func (h *pluginHandler) Handle(ctx context.Context, r slog.Record) error {
	level := slog.LevelDebug
	if r.Level >= slog.LevelWarn && h.isFirstInPeriod(r) {
		level = slog.LevelWarn
	}
	if !h.Handler.Enabled(ctx, level) {
		return nil
	}
	// The text may come from a server, so it goes in an attribute and never in the message.
	line := slog.NewRecord(r.Time, level, "opa", 0)
	line.AddAttrs(slog.String("says", r.Message))
	r.Attrs(func(a slog.Attr) bool {
		line.AddAttrs(a)
		return true
	})
	return h.Handler.Handle(ctx, line)
}

func (h *pluginHandler) isFirstInPeriod(r slog.Record) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	if r.Time.Sub(h.since) >= quietPeriod {
		h.since, h.logged = r.Time, map[string]bool{}
	}
	if h.logged[r.Message] || len(h.logged) == linesInPeriod {
		return false
	}
	h.logged[r.Message] = true
	return true
}
