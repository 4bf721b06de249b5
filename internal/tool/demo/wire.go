package demo

import (
	"aggfw/internal/engine"
	"aggfw/internal/render/ladder"
	"aggfw/internal/scheme"
	"aggfw/internal/scheme/edo"
	"aggfw/internal/scheme/inspace"
	"aggfw/internal/scheme/schemes"
	"aggfw/internal/wire/segment"
)

// Every host on a network has the default code points.
var catalog = schemes.DefaultCatalog()

// readSegment returns a tapped segment's label, and its options in every form.
func readSegment(s *segment.Segment) (label string, leg ladder.Leg) {
	phase := engine.PhaseOf(s.Flags)
	label, leg = ladder.Label(phase), ladder.Observed(catalog, phase, s.Options())
	leg.Payload = len(s.Data())

	// Each segment is read alone, as if its connection had agreed on every scheme.
	seg := scheme.Segment{Segment: *s, Phase: phase, Catalog: catalog}
	conn := scheme.Connection{Agreed: schemes.Features, Settled: true, Upgraded: true}
	var state schemes.State
	state.EDO = edo.Words // the one dialect that the demo's endpoints speak
	for _, row := range schemes.Table {
		found := row.State(&state).Find(&seg, conn, scheme.Contents{Data: s.Data()}, nil)
		for _, list := range found.Lists {
			for o := range catalog.Options(list, row.Form) {
				leg.Options = append(leg.Options, ladder.Describe(&o))
			}
			leg.Payload -= len(list)
		}
		if found.Upgrade {
			label += "-U"
			leg.Payload -= inspace.SYNOverhead
		}
	}
	if s.Flags.Has(segment.RST) {
		label = "RST"
	}
	return label, leg
}
