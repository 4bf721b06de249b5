package engine

import (
	"aggfw/internal/scheme"
	"aggfw/state"
)

// streamTrackers has the scheme.StreamTracker of each flow that has one.
type streamTrackers map[flowID]scheme.StreamTracker

// A flowID tells a flow from the others between the same ends.
type flowID struct {
	key state.Key
	isn uint32
}

func (m streamTrackers) of(f *state.Flow) scheme.StreamTracker {
	if !f.Upgraded {
		return nil
	}
	return m[flowID{f.Key, f.ISN}]
}

func (m streamTrackers) set(f *state.Flow, tracker scheme.StreamTracker) {
	switch {
	case tracker != nil:
		m[flowID{f.Key, f.ISN}] = tracker
	case f.Upgraded:
		delete(m, flowID{f.Key, f.ISN})
	}
}

func (m streamTrackers) forget(f *state.Flow) { m.set(f, nil) }
