package gateway

import (
	"context"

	"aggfw/internal/daemon/admin"
	"aggfw/internal/daemon/config"
	"aggfw/internal/engine"
	"aggfw/internal/netfilter/extension"
	"aggfw/internal/offload"
	"aggfw/internal/wire/tcpopt"
)

// This does not compile if "aggfw reload" would give up before the longest load has ended.
const _ = uint64(admin.AnswerTimeout - offload.MaxLoadTime)

// OffloadConfig returns the part of a config on which the kernel's rules depend.
func OffloadConfig(cfg *config.Config) offload.Config {
	return offload.Config{Engine: cfg.Engine, Forward: cfg.Hooks.Forward, Input: cfg.Hooks.Input, Output: cfg.Hooks.Output}
}

// openOffload compiles the first policy, if the config asks for that.
func (g *Gateway) openOffload(ctx context.Context) (err error) {
	if cfg := &g.opts.Config; cfg.Offload {
		askForTime(g.log, offload.MaxLoadTime)
		g.kernel, err = offload.Open(ctx, OffloadConfig(cfg), g.pool, g.log)
		g.reloader.kernel = g.kernel
	}
	return err
}

// Extension gives package queue the rules that judge in the kernel.
func (w *worker) Extension() extension.Extension {
	if w.kernel == nil {
		return nil
	}
	return w.kernel
}

// NeedsPathMTU reports whether a report will show it.
func (s *shared) NeedsPathMTU() bool { return s.bundles != nil || s.hub.Watchers() != 0 }

// reportOffload fills in the kernel's part of a status, and returns its counts.
func (g *Gateway) reportOffload(s *admin.Status) *counters {
	k, c := g.kernel.Status(), new(counters)
	s.Offload = &admin.Offload{
		Changed: k.Edited, Untracked: k.Untracked, Copied: k.Copied, Audited: k.Audited, Mismatches: k.Mismatches,
		Rules: k.Rules, AddressRanges: k.Ranges, Warning: k.Warning,
	}
	c.edited.Store(k.Edited)
	for action, n := range k.MSS {
		c.options[tcpopt.MSS][tcpopt.Plain][action].Store(n)
	}
	for class, n := range k.Segments {
		c.countOffloaded(&class, n)
		if s.Offload.Segments += n; class.Drop {
			s.Offload.Changed += n
		}
	}
	return c
}

// countOffloaded is count for n segments that the kernel judged.
func (c *counters) countOffloaded(class *offload.Class, n uint64) {
	verdict := engine.Accept
	if class.Drop {
		verdict = engine.Drop
		c.stopped[class.Cause].Add(n)
	}
	c.segments[class.Phase][verdict].Add(n)
	for _, o := range class.Options {
		if o.Present && o.Feature != tcpopt.MSS {
			c.options[o.Feature][tcpopt.Plain][o.Action].Add(n)
		}
		if o.Refusal != engine.NotRefused {
			c.refused[o.Refusal].Add(n)
		}
	}
	if class.Lone {
		c.anomalies[tcpopt.NoSYNSeen].Add(n)
	}
	for f := range class.Agreed.All() {
		c.agreed[f].Add(n)
	}
}

// reportCounts fills in what the workers and the kernel have counted.
func (g *Gateway) reportCounts(s *admin.Status) {
	if g.kernel == nil {
		g.tally.report(s)
		return
	}
	append(tally{g.reportOffload(s)}, g.tally...).report(s)
	var all uint64
	for _, verdicts := range s.Segments {
		all += verdicts.Total()
	}
	s.Offload.Share = float64(s.Offload.Segments) / float64(max(all, 1))
}

func (m metrics) offload(o *admin.Offload) {
	m.gauge("offload", "1 when ordinary handshakes are judged in the kernel.", oneIf(o != nil))
	if o == nil {
		return
	}
	m.counter("offload_segments", "Segments that the kernel judged. They are in aggfw_segments_total too.", o.Segments)
	m.gauge("offload_share", "The part of all segments since the start that the kernel judged.", o.Share)
	m.counter("offload_untracked", "SYNs that the kernel judged, but did not remember.", o.Untracked)
	m.counter("offload_copies", "Offloaded segments that reached flows, watch and the logs.", o.Copied)
	m.counter("offload_audited", "Offloaded segments whose outcome was compared with the engine's judgement.", o.Audited)
	m.counter("offload_mismatches", "Audited segments that the kernel treated otherwise than the engine would.", o.Mismatches)
	m.gauge("offload_rules", "The nftables rules that were made of the policy.", float64(o.Rules))
	m.gauge("offload_incomplete", "1 when a bound, or a lack in the kernel, keeps a part of the policy in the queue.", oneIf(o.Warning != ""))
}
