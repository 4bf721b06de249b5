package gateway

import (
	"bytes"
	"context"
	"io"
	"log/slog"
	"sync/atomic"
	"time"

	"aggfw/internal/daemon/admin"
	"aggfw/internal/daemon/config"
)

const (
	logBacklog = 1024 // lines
	// logGrace is how long a gateway that stops waits for its log's reader.
	logGrace = 2 * time.Second
)

// A logWriter takes lines without ever blocking, so that a full pipe or a
// stalled journal holds up no packet, reload or shutdown.
type logWriter struct {
	lines   chan []byte
	closing chan struct{}
	done    chan struct{}
	lost    atomic.Uint64
}

func newLog(out io.Writer, cfg config.Log) (*slog.Logger, *logWriter) {
	w := &logWriter{lines: make(chan []byte, logBacklog), closing: make(chan struct{}), done: make(chan struct{})}
	options := &slog.HandlerOptions{Level: cfg.Level}
	var handler slog.Handler = slog.NewTextHandler(w, options)
	if cfg.JSON {
		handler, out = slog.NewJSONHandler(w, options), admin.SafeJSON(out)
	}
	go w.copyTo(out)
	return slog.New(handler), w
}

// logAlways logs regardless of log.level, because programs wait for the lines that mark
// the start and the end.
func logAlways(log *slog.Logger, message string, attrs ...any) {
	record := slog.NewRecord(time.Now(), slog.LevelInfo, message, 0)
	record.Add(attrs...)
	_ = log.Handler().Handle(context.Background(), record) // a logWriter never fails
}

func (w *logWriter) Write(line []byte) (int, error) {
	select {
	case w.lines <- bytes.Clone(line):
	default:
		w.lost.Add(1)
	}
	return len(line), nil
}

func (w *logWriter) copyTo(out io.Writer) {
	defer close(w.done)
	for {
		select {
		case line := <-w.lines:
			if _, err := out.Write(line); err != nil {
				w.lost.Add(1)
			}
		case <-w.closing:
			if len(w.lines) == 0 {
				return
			}
		}
	}
}

func (w *logWriter) close() {
	close(w.closing)
	select {
	case <-w.done:
	case <-time.After(logGrace):
	}
}
