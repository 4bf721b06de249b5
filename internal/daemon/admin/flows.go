package admin

import (
	"iter"
	"net/netip"
	"slices"
	"time"

	"aggfw/internal/engine"
	"aggfw/internal/render/filter"
	"aggfw/internal/render/report"
	"aggfw/internal/wire/tcpopt"
	"aggfw/state"
)

// FlowList is the answer to flows.
type FlowList struct {
	Time time.Time `json:"time"`
	// Matched counts the flows that passed the filter, listed or not.
	Matched int `json:"matched"`
	// DryRun says that every segment passed unchanged, whatever the rest says.
	DryRun bool `json:"dry_run,omitempty"`
	// Flows has the latest first. The ordinary half of a dual handshake
	// directly follows its upgraded half, whatever the filter and the limit.
	Flows []Flow `json:"flows"`
}

// A Flow is one connection's negotiation.
type Flow struct {
	Client    netip.AddrPort `json:"client"`
	Server    netip.AddrPort `json:"server"`
	Stage     string         `json:"stage"`
	Started   time.Time      `json:"started"`
	Seen      time.Time      `json:"seen"`
	Offered   []string       `json:"offered"`
	Forwarded []string       `json:"forwarded"`
	Agreed    []string       `json:"agreed"`
	Watched   bool           `json:"watched,omitempty"`
	// Upgraded marks an Inner Space connection, and Twin is the client's end
	// of the other half of a dual handshake.
	Upgraded bool           `json:"upgraded,omitempty"`
	Twin     netip.AddrPort `json:"twin,omitzero"`
	// Explanations tells, in order, what was done to its segments, refused or found
	// in them. It is never nil. Incomplete says that there was no room for all.
	Explanations []report.Explanation `json:"explanations"`
	Incomplete   bool                 `json:"incomplete,omitempty"`
}

// listFlows returns the limit flows that were seen last, and holds at most
// twice as many on the way.
func listFlows(all iter.Seq[engine.Flow], m *filter.Matcher, limit int, now time.Time) FlowList {
	list := FlowList{Time: now, Flows: []Flow{}}
	var kept []engine.Flow
	trim := func() {
		slices.SortFunc(kept, func(a, b engine.Flow) int { return b.Seen().Compare(a.Seen()) })
		kept = kept[:min(len(kept), limit)]
	}
	for f := range all {
		if !m.Flow(&f) {
			continue
		}
		list.Matched++
		if kept = append(kept, f); len(kept) == 2*limit {
			trim()
		}
	}
	trim()

	twins := findTwins(all, kept)
	paired := map[state.Key]bool{}
	for _, twin := range twins {
		paired[twin.Key] = true
	}
	for i := range kept {
		f := &kept[i]
		if twin, ok := twins[f.Key]; ok {
			list.Flows = append(list.Flows, newFlow(f, &twin), newFlow(&twin, f))
		} else if !paired[f.Key] {
			list.Flows = append(list.Flows, newFlow(f, nil))
		}
	}
	return list
}

// findTwins returns the ordinary half for each upgraded flow in listed that has one. It
// looks among all flows, so that no filter or limit hides that half. No field links the
// two halves, so it pairs those that started nearest in time.
func findTwins(all iter.Seq[engine.Flow], listed []engine.Flow) map[state.Key]engine.Flow {
	type peers struct {
		client netip.Addr
		server netip.AddrPort
	}
	peersOf := func(f *engine.Flow) peers { return peers{f.Key.End(tcpopt.Client).Addr(), f.Key.End(tcpopt.Server)} }
	gap := func(a, b *engine.Flow) time.Duration { return a.Started().Sub(b.Started()).Abs() }
	upgraded := map[peers][]*engine.Flow{}
	for i := range listed {
		if f := &listed[i]; f.Upgraded {
			upgraded[peersOf(f)] = append(upgraded[peersOf(f)], f)
		}
	}
	if len(upgraded) == 0 {
		return nil
	}
	twins := map[state.Key]engine.Flow{}
	for ordinary := range all {
		var nearest *engine.Flow
		for _, u := range upgraded[peersOf(&ordinary)] {
			if state.Twin(&u.Flow, &ordinary.Flow) && (nearest == nil || gap(u, &ordinary) < gap(nearest, &ordinary)) {
				nearest = u
			}
		}
		if nearest == nil {
			continue
		}
		if current, ok := twins[nearest.Key]; !ok || gap(nearest, &ordinary) < gap(nearest, &current) {
			twins[nearest.Key] = ordinary
		}
	}
	return twins
}

func newFlow(f, twin *engine.Flow) Flow {
	flow := Flow{
		Client: f.Key.End(tcpopt.Client), Server: f.Key.End(tcpopt.Server),
		Stage: f.Stage.String(), Started: f.Started(), Seen: f.Seen(),
		Offered: f.Offered.Names(), Forwarded: f.Forwarded.Names(), Agreed: f.Agreed.Names(),
		Watched: f.Watched, Upgraded: f.Upgraded, Explanations: []report.Explanation{}, Incomplete: f.HistoryCut,
	}
	for _, e := range f.History.List() {
		if explanation, ok := report.Explain(e); ok {
			flow.Explanations = append(flow.Explanations, explanation)
		}
	}
	if twin != nil {
		flow.Twin = twin.Key.End(tcpopt.Client)
	}
	return flow
}
