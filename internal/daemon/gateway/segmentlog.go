package gateway

import (
	"context"
	"log/slog"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"aggfw/internal/daemon/admin"
	"aggfw/internal/engine"
)

// A segmentLog writes one line for each segment that is worth one, within
// log.per_second.
type segmentLog struct {
	log    *slog.Logger
	dryRun bool
	// Failures have an allowance of their own beyond the limit, so that a
	// flood of drops cannot hide them.
	limit, failures     *rate.Limiter
	suppressed          atomic.Uint64
	suppressedSinceLine atomic.Uint64 // suppressed since the last line
}

func newSegmentLog(log *slog.Logger, perSecond int, dryRun bool) *segmentLog {
	return &segmentLog{
		log: log, dryRun: dryRun,
		limit: rate.NewLimiter(rate.Limit(perSecond), perSecond), failures: rate.NewLimiter(1, 1),
	}
}

// record takes no lock and allocates nothing for an ordinary segment, nor for
// a routinely edited one unless the level is debug.
func (l *segmentLog) record(at time.Time, r *engine.Result) {
	level, message := levelAndMessage(r)
	if message == "" || !l.log.Enabled(context.Background(), level) {
		return
	}
	if !l.limit.Allow() && (r.Err == nil || !l.failures.Allow()) {
		l.suppressed.Add(1)
		l.suppressedSinceLine.Add(1)
		return
	}
	e := admin.NewEvent(at, r, l.dryRun)
	attrs := []slog.Attr{
		slog.String("phase", e.Phase), slog.String("from", e.From),
		slog.String("client", e.Client.String()), slog.String("server", e.Server.String()),
		slog.String("verdict", e.Verdict), slog.String("notes", truncate(strings.Join(e.Notes, "; "))),
	}
	if rules := slices.DeleteFunc(slices.Compact(e.NoteRules), func(rule string) bool { return rule == "" }); len(rules) != 0 {
		attrs = append(attrs, slog.String("rule", truncate(strings.Join(rules, " "))))
	}
	if e.Cause != "" {
		attrs = append(attrs, slog.String("cause", e.Cause), slog.String("reason", truncate(e.Reason)))
	}
	if l.dryRun {
		attrs = append(attrs, slog.Bool("dry_run", true))
	}
	if n := l.suppressedSinceLine.Swap(0); n != 0 {
		attrs = append(attrs, slog.Uint64("suppressed", n))
	}
	l.log.LogAttrs(context.Background(), level, message, attrs...)
}

// levelAndMessage names the most serious thing that happened to a segment. The message is
// "" if nothing did.
func levelAndMessage(r *engine.Result) (slog.Level, string) {
	refused, logged := r.Refusal != engine.NotRefused, len(r.Logs) != 0
	for i := range r.Outcomes {
		refused = refused || r.Outcomes[i].Refusal != engine.NotRefused
		logged = logged || len(r.Outcomes[i].Logs) != 0
	}
	switch {
	case r.Err != nil:
		return slog.LevelError, "policy failed"
	case r.Verdict == engine.Drop:
		return slog.LevelInfo, "dropped"
	case r.Verdict == engine.Reject:
		return slog.LevelInfo, "rejected"
	case refused:
		return slog.LevelWarn, "edit refused"
	case r.Input.Anomalies != 0:
		return slog.LevelInfo, "anomaly"
	case logged:
		return slog.LevelInfo, "logged"
	case r.Data != nil:
		return slog.LevelDebug, "edited"
	}
	return 0, ""
}

// truncate limits text that comes from a policy, which bounds the memory of the log's
// backlog.
func truncate(text string) string {
	const limit = 2048
	if len(text) <= limit {
		return text
	}
	return strings.ToValidUTF8(text[:limit], "") + "…"
}
