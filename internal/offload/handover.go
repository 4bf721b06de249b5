package offload

import (
	"net/netip"
	"slices"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"aggfw/internal/engine"
	"aggfw/internal/netfilter/nft"
	"aggfw/internal/offload/program"
	"aggfw/internal/offload/ruleset"
	"aggfw/internal/wire/segment"
	"aggfw/internal/wire/tcpopt"
)

// A Handover tells one worker's engine what the kernel has judged of a connection. When a
// segment is queued, the kernel leaves all the rest of its connection to the daemon too, so
// that is needed only once.
type Handover struct {
	kernel *Kernel
	engine *engine.Engine
	reader *nft.Reader
}

// NewHandover opens a socket in the caller's network namespace.
func (k *Kernel) NewHandover(e *engine.Engine) (*Handover, error) {
	r, err := k.openReader()
	return &Handover{kernel: k, engine: e, reader: r}, err
}

// Replay comes before the engine judges a queued packet. If the engine knows nothing of
// its connection, it is given segments like those that the kernel judged, under the
// policy of the time, and so remembers what it would have of the real ones.
func (h *Handover) Replay(p *engine.Packet) {
	var seg segment.Segment
	if h.kernel.bare.Load() || seg.Parse(p.Data) != nil || h.engine.Knows(seg.Src, seg.Dst, p.Time) {
		return
	}
	var ends program.Connection
	var syn, answer *ruleset.Entry
	directions := []historyKey{{ruleset.Handshakes, seg.Src, seg.Dst}, {ruleset.Handshakes, seg.Dst, seg.Src}}
	for i, value := range h.get(directions...) {
		switch entry, ok := ruleset.ParseEntry(value); {
		case !ok:
		case entry.Phase == tcpopt.PhaseSYN:
			syn, ends.Client, ends.Server = &entry, directions[i].from, directions[i].to
		default:
			answer, ends.Server, ends.Client = &entry, directions[i].from, directions[i].to
		}
	}
	if syn != nil || answer != nil {
		h.replayHandshake(p, ends, syn, answer)
	}
}

// replayHandshake replays the first and the latest segment of each end, in their order.
func (h *Handover) replayHandshake(p *engine.Packet, ends program.Connection, syn, answer *ruleset.Entry) {
	values := h.get(historyKey{ruleset.Repeats, ends.Client, ends.Server}, historyKey{ruleset.Repeats, ends.Server, ends.Client},
		historyKey{ruleset.RepeatOrder, ends.Client, ends.Server})
	if latest, ok := ruleset.ParseNumbers(values[0]); ok && syn != nil {
		syn.Numbers = latest
	}
	order := ruleset.ParseOrder(values[2])

	h.replaySegment(p, ends, syn)
	h.replaySegment(p, ends, answer)
	if order != 0 {
		h.replaySegment(p, ends, syn)
	}
	if latest, ok := ruleset.ParseNumbers(values[1]); ok && answer != nil {
		answer.Numbers = latest
		h.replaySegment(p, ends, answer)
		if order == ruleset.AfterAnswers {
			h.replaySegment(p, ends, syn)
		}
	}
}

// replaySegment gives the engine a segment like an entry's, if there is an entry and its
// policy is still known.
func (h *Handover) replaySegment(queued *engine.Packet, c program.Connection, e *ruleset.Entry) {
	if e == nil {
		return
	}
	l := h.kernel.find(func(rules *ruleset.Ruleset, p *program.Program) bool {
		return e.Case-rules.First < uint32(len(p.Leaves))
	})
	if l == nil {
		return
	}
	if e.Phase == tcpopt.PhaseSYN {
		c.ISN, c.Timestamp = e.Seq, e.AckOrTimestamp
	} else {
		c.ServerISN, c.ISN = e.Seq, e.AckOrTimestamp-1
	}
	if packet, ok := l.program.Example(l.program.Leaves[e.Case-l.rules.First], c, queued.PathMTU); ok {
		packet.Time = queued.Time
		h.engine.JudgeUnder(l.generation, &packet)
	}
}

// A historyKey is a place in one of the history's maps.
type historyKey struct {
	name     string
	from, to netip.AddrPort
}

// get returns the value of each key, or nil where there is none.
func (h *Handover) get(keys ...historyKey) [][]byte {
	requests, values := make([]netlink.Message, len(keys)), make([][]byte, len(keys))
	for i, k := range keys {
		set, key := ruleset.HistoryKey(k.name, k.from, k.to, h.kernel.seed)
		requests[i] = nft.ElementRequest(h.kernel.table.Name(), set, key)
	}
	_ = h.reader.Ask(func(i int, object nft.Attributes) {
		values[i] = slices.Clone(object.Find(unix.NFTA_SET_ELEM_LIST_ELEMENTS, unix.NFTA_LIST_ELEM, unix.NFTA_SET_ELEM_DATA, unix.NFTA_DATA_VALUE))
	}, requests...)
	return values
}
