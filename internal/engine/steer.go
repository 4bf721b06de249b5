package engine

import (
	"aggfw/internal/scheme"
	"aggfw/internal/wire/tcpopt"
	"aggfw/state"
)

// steer returns the change in which of a flow's later segments the kernel queues, and
// whether it queues all of them from now on. f has already recorded seg.
func steer(seg *incoming, f *state.Flow, needs scheme.Needs, watchSegments int) (change Steer, watched bool) {
	early := int(f.Notes.Later-f.Notes.WatchFrom) < watchSegments
	followedInKernel := needs.Has(scheme.Flagged)
	watched = needs.Has(scheme.AllSegments) || f.Notes.Owed != [2]uint8{} || early && (f.Notes.WatchAsked || needs.Has(scheme.EarlySegments))

	// The kernel's watch may have expired since an earlier copy of this segment, so each
	// segment of the handshake renews it.
	handshake := seg.Phase != tcpopt.PhaseACK
	switch {
	case followedInKernel && (handshake || !seg.followedInKernel):
		change = SteerFollow
	case watched && !followedInKernel && (handshake || !f.Watched):
		change = SteerWatch
	case !watched && (f.Watched || (seg.followedInKernel || seg.watched && !handshake) && f.Settled()):
		change = SteerRelease
	}
	return change, watched
}
