package gateway

import (
	"slices"
	"strings"
	"sync/atomic"

	"aggfw/internal/daemon/admin"
	"aggfw/internal/engine"
	"aggfw/internal/scheme/schemes"
	"aggfw/internal/wire/tcpopt"
)

// A tally is the counters of all workers.
type tally []*counters

func (t tally) sum(counter func(*counters) *atomic.Uint64) uint64 {
	var n uint64
	for _, c := range t {
		n += counter(c).Load()
	}
	return n
}

// report fills in what the workers have counted. Every fixed name is present
// from the start, because Prometheus sees no increase in a series' first value.
func (t tally) report(s *admin.Status) {
	s.Segments = map[string]admin.Counts{}
	for phase := range numPhases {
		s.Segments[phase.String()] = byName(t, 0, numVerdicts, func(c *counters) []atomic.Uint64 { return c.segments[phase][:] })
	}
	s.Stopped = byName(t, engine.ByPolicy, engine.NumCauses, func(c *counters) []atomic.Uint64 { return c.stopped[:] })
	s.Refused = byName(t, engine.NotRefused+1, engine.NumRefusals, func(c *counters) []atomic.Uint64 { return c.refused[:] })
	s.Anomalies = byName(t, tcpopt.Anomaly(0), tcpopt.NumAnomalies, func(c *counters) []atomic.Uint64 { return c.anomalies[:] })
	s.Edited = t.sum(func(c *counters) *atomic.Uint64 { return &c.edited })
	s.Policy.Failures = t.sum(func(c *counters) *atomic.Uint64 { return &c.failures })
	for _, c := range t {
		// A failure from before the latest reload is that of another policy.
		if f := c.lastFailure.Load(); f != nil && f.Time.After(s.Policy.Loaded) && (s.Policy.LastFailure == nil || f.Time.After(s.Policy.LastFailure.Time)) {
			s.Policy.LastFailure = f
		}
	}
	s.Cache.Hits = t.sum(func(c *counters) *atomic.Uint64 { return &c.cached })
	s.Cache.Misses = t.sum(func(c *counters) *atomic.Uint64 { return &c.evaluated })
	if asked := s.Cache.Hits + s.Cache.Misses; asked != 0 {
		s.Cache.HitRate = float64(s.Cache.Hits) / float64(asked)
	}
	s.Options = []admin.OptionCounts{}
	for f := range tcpopt.Features().All() {
		if o := t.option(f); o.Seen != 0 || o.Agreed != 0 {
			s.Options = append(s.Options, o)
		}
	}
	slices.SortFunc(s.Options, func(a, b admin.OptionCounts) int { return strings.Compare(a.Name, b.Name) })
}

func (t tally) option(f tcpopt.Feature) admin.OptionCounts {
	o := admin.OptionCounts{Name: f.String(), Forms: map[string]admin.Counts{}}
	o.Agreed = t.sum(func(c *counters) *atomic.Uint64 { return &c.agreed[f] })
	for _, form := range schemes.Forms() {
		actions := byName(t, engine.ActionAccept, engine.NumActions, func(c *counters) []atomic.Uint64 { return c.options[f][form][:] })
		if seen := actions.Total(); seen != 0 {
			o.Forms[form.String()] = actions
			o.Seen += seen
			o.Stripped += actions[engine.ActionStrip.String()]
		}
	}
	return o
}

type enum interface {
	~uint8
	String() string
}

// byName adds up an array of counters that an enumeration indexes.
func byName[E enum](t tally, first, end E, array func(*counters) []atomic.Uint64) admin.Counts {
	counts := admin.Counts{}
	for e := first; e < end; e++ {
		counts[e.String()] = t.sum(func(c *counters) *atomic.Uint64 { return &array(c)[e] })
	}
	return counts
}
