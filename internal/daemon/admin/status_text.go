package admin

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"aggfw/internal/engine"
)

// FailureMode says what on_failure means for traffic.
func FailureMode(closed, offload bool) string {
	switch {
	case offload && closed:
		return "the kernel judges ordinary handshakes even after aggfw stops, until aggfw cleanup; no other passes unjudged"
	case offload:
		return "the kernel judges ordinary handshakes even after aggfw stops, until aggfw cleanup; the others then pass unjudged"
	case closed:
		return "no new connection passes unjudged, even after aggfw stops, until aggfw cleanup"
	}
	return "segments pass unjudged if aggfw stops or falls behind, and a rule that fails is left out"
}

// Text returns the status as a person reads it.
func (s *Status) Text() string {
	t := newTextTable()
	t.field("gateway", "%s, up %s, version %s, pid %d", s.condition(), age(s.Started, s.Time), s.Version, s.PID)
	s.failureFields(t)
	if s.DryRun {
		t.row("dry run", "every segment passes unchanged; the counts are of what would have been done")
	}
	for _, f := range s.Findings {
		t.finding(f)
	}
	s.policyFields(t)
	table := fmt.Sprintf("restored %d times", s.TableRestores)
	if s.TableProtected {
		table = "protected"
	}
	t.field("steering", "%s, hooks %s, table %s", s.Steering, strings.Join(s.Hooks, " "), table)
	t.field("on failure", "%s: %s", s.OnFailure, FailureMode(s.OnFailure == "closed", s.Offload != nil))
	s.Offload.fields(t)
	s.trafficFields(t)

	t.row()
	t.row("QUEUE", "DEPTH", "LENGTH", "PACKETS", "KERNEL DROPS", "UNJUDGED", "LATE")
	for _, q := range s.Queues {
		t.row(numbers(uint64(q.Number), q.Depth, q.Length, q.Packets, q.KernelDrops, q.Unjudged, q.LateVerdicts)...)
	}
	if len(s.Options) != 0 {
		t.row()
		t.row("OPTION", "SEEN", "STRIPPED", "AGREED", "OTHER ACTIONS", "FORMS")
	}
	for _, o := range s.Options {
		forms, others := Counts{}, Counts{}
		for form, actions := range o.Forms {
			forms[form] = actions.Total()
			for action, n := range actions {
				others[action] += n
			}
		}
		delete(others, engine.ActionAccept.String())
		delete(others, engine.ActionStrip.String())
		t.row(slices.Concat([]string{o.Name}, numbers(o.Seen, o.Stripped, o.Agreed), []string{others.text("-"), forms.text("-")})...)
	}
	return t.String()
}

func (s *Status) condition() string {
	switch {
	case !s.Healthy:
		return "UNHEALTHY (" + s.Problem + ")"
	case !s.Ready:
		return "NOT READY"
	}
	return "ready"
}

func (s *Status) failureFields(t *textTable) {
	last := s.Policy.LastFailure
	if last == nil {
		return
	}
	effect := "are judged by the other rules"
	if s.OnFailure == "closed" {
		effect = "are dropped"
	}
	t.field("FAILING", "a rule failed %s ago; segments with a failure (%d so far) %s", age(last.Time, s.Time), s.Policy.Failures, effect)
	t.lines("", last.Error)
}

func (s *Status) policyFields(t *textTable) {
	policy := &s.Policy
	if len(policy.Sources) == 0 {
		t.row("policy", "none: everything is accepted and counted")
	} else {
		t.field("policy", "revision %s from %s, loaded %s ago", policy.Revision, strings.Join(policy.Sources, " "), age(policy.Loaded, s.Time))
	}
	t.lines("STALE", policy.Error)
	t.lines("warnings", strings.Join(policy.Warnings, "\n"))
	t.field("reloads", "%d done, %d failed", policy.Reloads, policy.ReloadFailures)
}

func (s *Status) trafficFields(t *textTable) {
	verdicts := Counts{}
	for _, counts := range s.Segments {
		for verdict, n := range counts {
			verdicts[verdict] += n
		}
	}
	t.field("segments", "%d judged: %d accepted (%d edited), %d dropped, %d rejected", verdicts.Total(),
		verdicts[engine.Accept.String()], s.Edited, verdicts[engine.Drop.String()], verdicts[engine.Reject.String()])
	t.row("stopped by", s.Stopped.text("nothing"))
	t.row("refused edits", s.Refused.text("none"))
	t.row("anomalies", s.Anomalies.text("none"))
	t.field("failures", "%d of the policy, %d panics", s.Policy.Failures, s.Panics)
	t.field("resets", "%d sent, %d over the limit, %d failed", s.Resets.Sent, s.Resets.Limited, s.Resets.Failed)
	if s.Resets.Unsigned != 0 {
		t.field("", "%d more for signed connections, whose ends ignore them", s.Resets.Unsigned)
	}
	t.field("cache", "%.1f%% hits, of %d questions", 100*s.Cache.HitRate, s.Cache.Hits+s.Cache.Misses)
	t.field("state", "%d of %d handshakes, %d of %d connections, %d evicted",
		s.State.Handshakes, s.State.HandshakeLimit, s.State.Connections, s.State.ConnectionLimit, s.State.Evicted)
	t.field("reports", "%d watching, %d events lost; %d log lines suppressed, %d lost",
		s.Reports.Watchers, s.Reports.EventsLost, s.Reports.LogsSuppressed, s.Reports.LogsLost)
}

// text lists the counts that are not zero.
func (c Counts) text(empty string) string {
	var parts []string
	for _, name := range slices.Sorted(maps.Keys(c)) {
		if c[name] != 0 {
			parts = append(parts, fmt.Sprint(name, " ", c[name]))
		}
	}
	return cmp.Or(strings.Join(parts, ", "), empty)
}
