package engine

import (
	"slices"

	"aggfw/internal/wire/segment"
	"aggfw/internal/wire/tcpopt"
	"aggfw/state"
)

// WouldQueue reports whether the gateway's nftables rules would queue a packet, given
// the segments judged so far.
func (e *Engine) WouldQueue(p *Packet) bool {
	var seg segment.Segment
	if err := seg.Parse(p.Data); err != nil || seg.Flags.Has(segment.SYN) {
		return seg.Flags.Has(segment.SYN)
	}
	if e.hasInspectedKind(seg.Options()) {
		return true
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	e.table.Advance(p.Time, 0)
	key := state.NewKey(seg.Src, seg.Dst)
	f, _ := e.table.Later(&key, seg.Seq, seg.Ack)
	return f != nil && f.Watched
}

// hasInspectedKind reports whether nftables would find one of InspectKinds. Like nftables,
// it goes on past an EOL or a zero length, and ignores an option that overruns the header.
func (e *Engine) hasInspectedKind(options []byte) bool {
	for len(options) >= 2 {
		n := 1
		if options[0] > tcpopt.KindNOP && options[1] != 0 {
			n = int(options[1])
		}
		if n > len(options) {
			break
		}
		if slices.Contains(e.cfg.InspectKinds, options[0]) {
			return true
		}
		options = options[n:]
	}
	return false
}
