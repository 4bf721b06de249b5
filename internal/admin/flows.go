package admin

import (
	"iter"
	"net/netip"
	"slices"
	"time"

	"aggfw/internal/tcpopt"
	"aggfw/state"
)

// The bounds on a listing of flows.
const (
	DefaultFlows = 100
	MaxFlows     = 10_000
)

// FlowList is the answer to flows.
type FlowList struct {
	Time time.Time `json:"time"`
	// Matched counts the flows that passed the filter, listed or not.
	Matched int `json:"matched"`
	// Flows has the latest first. The ordinary half of a dual handshake
	// directly follows its upgraded half.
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
}

// listFlows returns the limit flows that were seen last, and holds at most
// twice as many on the way.
func listFlows(all iter.Seq[state.Flow], m *matcher, limit int, now time.Time) FlowList {
	list := FlowList{Time: now, Flows: []Flow{}}
	var kept []state.Flow
	trim := func() {
		slices.SortFunc(kept, func(a, b state.Flow) int { return b.Seen().Compare(a.Seen()) })
		kept = kept[:min(len(kept), limit)]
	}
	for f := range all {
		if !m.flow(&f) {
			continue
		}
		list.Matched++
		if kept = append(kept, f); len(kept) == 2*limit {
			trim()
		}
	}
	trim()

	twins := pair(kept)
	for i := range kept {
		switch f := &kept[i]; {
		case twins[f] == nil:
			list.Flows = append(list.Flows, newFlow(f, nil))
		case f.Upgraded:
			list.Flows = append(list.Flows, newFlow(f, twins[f]), newFlow(twins[f], f))
		}
	}
	return list
}

// pair maps each half of a dual handshake to the other. Nothing on the wire
// ties the two together, so among several candidates the nearest in time wins.
func pair(flows []state.Flow) map[*state.Flow]*state.Flow {
	twins := map[*state.Flow]*state.Flow{}
	for i := range flows {
		upgraded := &flows[i]
		if !upgraded.Upgraded {
			continue
		}
		gap := func(f *state.Flow) time.Duration { return f.Started().Sub(upgraded.Started()).Abs() }
		var best *state.Flow
		for j := range flows {
			if f := &flows[j]; state.Twin(upgraded, f) && twins[f] == nil && (best == nil || gap(f) < gap(best)) {
				best = f
			}
		}
		if best != nil {
			twins[upgraded], twins[best] = best, upgraded
		}
	}
	return twins
}

func newFlow(f, twin *state.Flow) Flow {
	flow := Flow{
		Client: f.Key.End(tcpopt.Client), Server: f.Key.End(tcpopt.Server),
		Stage: f.Stage.String(), Started: f.Started(), Seen: f.Seen(),
		Offered: f.Offered.Names(), Forwarded: f.Forwarded.Names(), Agreed: f.Agreed.Names(),
		Watched: f.Watched, Upgraded: f.Upgraded,
	}
	if twin != nil {
		flow.Twin = twin.Key.End(tcpopt.Client)
	}
	return flow
}
