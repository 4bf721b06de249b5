package replay

import (
	"aggfw/internal/engine"
	"aggfw/internal/scheme"
	"aggfw/internal/wire/tcpopt"
)

// extensionCut reports whether the snap length cut off options beyond the Data Offset, or
// what is needed to find them. The zeros that stand in for them must not be judged.
func (s *judgedSegment) extensionCut(catalog *tcpopt.Catalog) bool {
	seg, conn := &s.seg, s.conn
	if !s.Cut() && !conn.optionsLost || seg.Packet() == nil || len(seg.Data()) == 0 {
		return false
	}
	captured := len(seg.Data()) - (s.Length - len(s.Data))
	view := scheme.Segment{Segment: *seg, Phase: engine.PhaseOf(seg.Flags), Catalog: catalog}
	loss := conn.schemes.Loss(&view, captured)
	conn.optionsLost = conn.optionsLost || loss == scheme.LaterOptions
	return loss != scheme.NoOptions
}
