// Package hosts tells who uses which options and fingerprints, and what was done to them.
// Each worker, and replay, fills a bounded Table, and Collect merges them.
package hosts

import (
	"net/netip"
	"slices"
	"sync"
	"time"

	"aggfw/internal/engine"
	"aggfw/internal/wire/tcpopt"
)

// maxLayouts bounds the texts that fingerprints share.
const maxLayouts = 1024

type entry struct {
	record
	seenAgain    bool
	older, newer *entry
	// The record's lists start out in these, which suffice for most hosts.
	firstFingerprints [1]counted[fingerprint]
	firstExplanations [2]counted[engine.Explanation]
}

// A Table holds the hosts that have sent segments. When it is full, a new one takes the
// place of a host that has sent only once, so a flood from forged addresses does not evict
// those that keep sending.
type Table struct {
	// mu is contended only while Collect copies records, as a table has one writer.
	mu                  sync.Mutex
	limit               int
	byAddr              map[netip.Addr]*entry
	entries, spare      []*entry
	seenOnce, seenAgain lruList
	// maxSeenOnce bounds the hosts that have sent only once, however much room is left.
	maxSeenOnce int
	forgotten   uint64

	layouts map[string]string
	layout  []byte
}

// NewTable returns a table for at most limit hosts. It takes memory as it fills.
func NewTable(limit int) *Table {
	return &Table{limit: limit, maxSeenOnce: limit, byAddr: map[netip.Addr]*entry{}, layouts: map[string]string{}}
}

// The bounds of a gateway's tables.
const (
	hostsPerWorker = 4096
	// maxSeenOnce is divided among the workers, as the hosts that connect once are.
	maxSeenOnce, minSeenOncePerWorker = 8192, 256
)

// NewWorkerTable returns the table of one of a gateway's workers. It takes at once
// the memory for its share of the hosts that have sent only once, so that a flood from
// forged addresses makes it allocate nothing.
func NewWorkerTable(workers int) *Table {
	t := NewTable(hostsPerWorker)
	t.maxSeenOnce = min(max(maxSeenOnce/workers, minSeenOncePerWorker), hostsPerWorker)
	t.byAddr, t.entries = make(map[netip.Addr]*entry, 2*t.maxSeenOnce), make([]*entry, 0, t.maxSeenOnce)
	for range t.maxSeenOnce {
		t.spare = append(t.spare, newEntry())
	}
	return t
}

func newEntry() *entry {
	e := new(entry)
	e.fingerprints, e.explanations = e.firstFingerprints[:0], e.firstExplanations[:0]
	return e
}

// Record notes a judgement under the segment's sender. It allocates only for a
// host, a fingerprint or an explanation that is new.
func (t *Table) Record(at time.Time, r *engine.Result) {
	in := &r.Input
	if !in.Source().IP.IsValid() || in.Phase == tcpopt.PhaseACK && !r.Notable() {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	h := t.touch(in.Source().IP, at.UnixNano())
	h.addPort(in.Server.Port)
	switch in.Phase {
	case tcpopt.PhaseSYN:
		h.syns++
		h.offered |= in.Present
		t.recordFingerprint(h, r)
	case tcpopt.PhaseSYNACK:
		h.synAcks++
		h.offered |= in.Present
	case tcpopt.PhaseACK:
	}
	if h.agreed |= r.Agreed; r.Agreed != 0 {
		if peer := t.byAddr[in.Destination().IP]; peer != nil {
			peer.agreed |= r.Agreed
		}
	}
	for e := range r.Explanations() {
		if !increment(h.explanations, func(old *engine.Explanation) bool { return *old == e }) {
			h.incomplete = insert(&h.explanations, e.Detached(), maxExplanations) || h.incomplete
		}
	}
}

func (t *Table) recordFingerprint(h *record, r *engine.Result) {
	in := &r.Input
	if in.Anomalies.Has(tcpopt.BadHeader) {
		return
	}
	t.layout = in.Catalog.AppendLayout(t.layout[:0], in.RawOptions)
	layout, known := t.layouts[string(t.layout)]
	if !known {
		if len(t.layouts) == maxLayouts {
			clear(t.layouts)
		}
		layout = string(t.layout)
		t.layouts[layout] = layout
	}
	f := fingerprint{layout, in.Window, initialTTL(in.TTL), in.Flags, in.AE, in.DontFragment}
	if !increment(h.fingerprints, func(old *fingerprint) bool { return *old == f }) {
		h.incomplete = insert(&h.fingerprints, f, maxFingerprints) || h.incomplete
	}
}

// touch returns the record of a host that has just sent a segment.
func (t *Table) touch(addr netip.Addr, now int64) *record {
	e := t.byAddr[addr]
	if e == nil {
		e = t.freeEntry()
		e.record = record{addr: addr, first: now, last: now, fingerprints: e.fingerprints[:0], explanations: e.explanations[:0]}
		t.byAddr[addr] = e
		t.seenOnce.push(e)
		return &e.record
	}
	if e.seenAgain {
		t.seenAgain.remove(e)
	} else {
		t.seenOnce.remove(e)
	}
	e.seenAgain, e.first, e.last = true, min(e.first, now), max(e.last, now)
	// A quarter of the table is reserved for hosts that were seen once, to give them time to
	// send again.
	if t.seenAgain.push(e); t.seenAgain.len > t.limit*3/4 {
		oldest := t.seenAgain.oldest
		t.seenAgain.remove(oldest)
		oldest.seenAgain = false
		t.seenOnce.push(oldest)
	}
	return &e.record
}

func (t *Table) freeEntry() *entry {
	if len(t.entries) < t.limit && t.seenOnce.len < t.maxSeenOnce {
		var e *entry
		if last := len(t.spare) - 1; last >= 0 {
			e, t.spare = t.spare[last], t.spare[:last]
		} else {
			e = newEntry()
		}
		t.entries = append(t.entries, e)
		return e
	}
	e := t.seenOnce.oldest
	t.seenOnce.remove(e)
	delete(t.byAddr, e.addr)
	t.forgotten++
	return e
}

// copyRecords copies a few records, from the nth on, so that the writer need not wait long.
func (t *Table) copyRecords(n int) (records []record, forgotten uint64) {
	const size = 64
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, e := range t.entries[n:min(n+size, len(t.entries))] {
		r := e.record
		r.fingerprints, r.explanations = slices.Clone(r.fingerprints), slices.Clone(r.explanations)
		records = append(records, r)
	}
	return records, t.forgotten
}
