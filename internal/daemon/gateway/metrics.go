package gateway

import (
	"fmt"
	"strconv"

	"github.com/prometheus/client_golang/prometheus"

	"aggfw/internal/daemon/admin"
	"aggfw/internal/render/ladder"
)

// A collector turns a Status into metrics at scrape time, so the two always
// agree. Labels are fixed names, but for the revision, which has one series.
type collector func() *admin.Status

// Describe sends no descriptors, since an option's series exist only once it has been
// seen.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (status collector) Collect(ch chan<- prometheus.Metric) {
	s, m := status(), metrics(ch)
	m.gauge("info", "The build and the modes, as labels.", 1,
		"version", s.Version, "steering", s.Steering, "on_failure", s.OnFailure)
	m.gauge("ready", "1 while segments are being judged.", oneIf(s.Ready))
	m.gauge("healthy", "0 when a restart would help.", oneIf(s.Healthy))
	m.gauge("dry_run", "1 when verdicts are reported and not carried out.", oneIf(s.DryRun))
	m.findings(s)
	m.policy(s)
	m.kernel(s)
	m.traffic(s)
	m.offload(s.Offload)

	const entries, limit = "Entries in a state table.", "The most entries that a state table holds."
	m.gauge("state_entries", entries, float64(s.State.Handshakes), "table", "handshakes")
	m.gauge("state_entries", entries, float64(s.State.Connections), "table", "connections")
	m.gauge("state_limit", limit, float64(s.State.HandshakeLimit), "table", "handshakes")
	m.gauge("state_limit", limit, float64(s.State.ConnectionLimit), "table", "connections")
	m.counter("state_evicted", "Handshakes forgotten early, for want of room.", s.State.Evicted)
	m.counts("reports_lost", "Log lines and watch events left out rather than slow a packet.", "kind", admin.Counts{
		"log_suppressed": s.Reports.LogsSuppressed, "log_blocked": s.Reports.LogsLost, "watch": s.Reports.EventsLost,
	})
}

type metrics chan<- prometheus.Metric

func (m metrics) findings(s *admin.Status) {
	counts := map[admin.Level]float64{}
	for _, f := range s.Findings {
		counts[f.Level]++
	}
	for _, level := range []admin.Level{admin.Problem, admin.Note} {
		m.gauge("findings", "What aggfw status reports about the host, the sockets and the config files.", counts[level], "level", string(level))
	}
}

func (m metrics) policy(s *admin.Status) {
	const maxRevision = 128
	p := &s.Policy
	m.gauge("policy_info", "The revision in force, as a label.", 1, "revision", fmt.Sprintf("%.*s", maxRevision, ladder.Safe(p.Revision)))
	m.gauge("policy_loaded_timestamp_seconds", "When the policy in force was loaded.", float64(p.Loaded.Unix()))
	m.gauge("policy_stale", "1 when the latest attempt to load a policy failed.", oneIf(p.Stale))
	m.counts("policy_reloads", "Attempts to load a policy after the first.", "result", admin.Counts{"done": p.Reloads, "failed": p.ReloadFailures})
	m.counter("policy_failures", "Segments on which the policy failed while running.", p.Failures)
	m.counts("policy_questions", "Questions about a segment or an option, by who answered.", "answered_by", admin.Counts{"cache": s.Cache.Hits, "opa": s.Cache.Misses})
}

func (m metrics) kernel(s *admin.Status) {
	for _, q := range s.Queues {
		number := strconv.Itoa(int(q.Number))
		m.gauge("queue_depth", "Packets that wait for a verdict.", float64(q.Depth), "queue", number)
		m.gauge("queue_length", "The most packets that may wait.", float64(q.Length), "queue", number)
		m.counter("queue_packets", "Packets that the kernel delivered.", q.Packets, "queue", number)
		m.counter("queue_overflows", "Packets that found the queue full, and that on_failure decided.", q.KernelDrops, "queue", number)
		m.counter("queue_unjudged", "Delivered packets that on_failure decided.", q.Unjudged, "queue", number)
		m.counter("queue_late_verdicts", "Packets that the kernel discarded while they waited.", q.LateVerdicts, "queue", number)
	}
	m.counter("table_restores", "Times that the nftables table was changed by another, and put back.", s.TableRestores)
	m.counter("panics", "Packets whose handling panicked.", s.Panics)
	m.counts("resets", "Resets that rejects called for.", "result", admin.Counts{
		"sent": s.Resets.Sent, "unsigned": s.Resets.Unsigned, "limited": s.Resets.Limited, "failed": s.Resets.Failed,
	})
}

func (m metrics) traffic(s *admin.Status) {
	for phase, verdicts := range s.Segments {
		m.counts("segments", "Segments judged.", "verdict", verdicts, "phase", phase)
	}
	m.counter("segments_edited", "Accepted segments that were changed.", s.Edited)
	m.counts("segments_stopped", "Segments dropped or rejected.", "cause", s.Stopped)
	m.counts("edits_refused", "Edits that a safety rule or a limit forbade.", "cause", s.Refused)
	m.counts("anomalies", "Segments with an anomaly.", "anomaly", s.Anomalies)
	for _, o := range s.Options {
		m.counter("options_agreed", "Connections that agreed on an option.", o.Agreed, "option", o.Name)
		for form, actions := range o.Forms {
			m.counts("options", "Options and set bits seen.", "action", actions, "option", o.Name, "form", form)
		}
	}
}

func (m metrics) gauge(name, help string, value float64, labels ...string) {
	m.send(prometheus.GaugeValue, name, help, value, labels)
}

func (m metrics) counter(name, help string, value uint64, labels ...string) {
	m.send(prometheus.CounterValue, name+"_total", help, float64(value), labels)
}

// counts sends a counter for each name, which goes in the label key.
func (m metrics) counts(name, help, key string, counts admin.Counts, labels ...string) {
	for label, n := range counts {
		m.counter(name, help, n, append([]string{key, label}, labels...)...)
	}
}

// send takes labels as names and values in turn.
func (m metrics) send(kind prometheus.ValueType, name, help string, value float64, labels []string) {
	fixed := prometheus.Labels{}
	for i := 0; i < len(labels); i += 2 {
		fixed[labels[i]] = labels[i+1]
	}
	m <- prometheus.MustNewConstMetric(prometheus.NewDesc("aggfw_"+name, help, nil, fixed), kind, value)
}

func oneIf(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}
