package policy

import (
	"slices"

	"aggfw/policy/internal/check"
	"aggfw/policy/internal/diag"
	"aggfw/policy/internal/witness"
)

// Queued says which segments a gateway asks policy about.
type Queued struct {
	// InspectKinds are the kinds that get a segment after the handshake queued.
	InspectKinds []uint8
	// Catalog names those kinds. Nil stands for the default code points.
	Catalog *Catalog
	// Forward, Input and Output are the netfilter hooks in use. None stands for any.
	Forward, Input, Output bool
}

// WarningsUnder returns Warnings, and one more for each rule that needs a segment
// which is never queued.
func (p *Policy) WarningsUnder(q Queued) []Finding {
	if p.analysis == nil {
		return nil
	}
	queued := check.Queued{InspectKinds: q.InspectKinds, Catalog: orDefault(q.Catalog)}
	if q.Forward || q.Input || q.Output {
		queued.Hooks = &witness.Hooks{Forward: q.Forward, Input: q.Input, Output: q.Output}
	}
	return slices.Concat(p.warnings, diag.Capped(check.Unqueued(p.analysis, p.tryOnInput, queued)))
}
