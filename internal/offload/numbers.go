package offload

import (
	"slices"
	"time"

	"aggfw/internal/offload/ruleset"
)

// numbers gives out those by which the history names leaves. Each ruleset gets new ones,
// so that it queues the handshakes that began under another. In time they come round.
type numbers struct {
	// last is the latest that was given out.
	last    uint32
	retired []retiredNumbers
}

// retiredNumbers are those from first to before end, which the history may have until a time.
type retiredNumbers struct {
	first, end uint32
	until      time.Time
}

// take returns the first of count numbers in a row.
func (n *numbers) take(count int) (first uint32) {
	if n.last+uint32(count) > ruleset.MaxNumber {
		n.last = 0
	}
	first, n.last = n.last+1, n.last+uint32(count)
	return first
}

// retire notes that a ruleset's numbers go out of force, and how long its entries can last.
func (n *numbers) retire(first uint32, count int, now time.Time, lifetime time.Duration) {
	n.retired = slices.DeleteFunc(n.retired, func(r retiredNumbers) bool { return now.After(r.until) })
	n.retired = append(n.retired, retiredNumbers{first, first + uint32(count), now.Add(lifetime)})
}

// stillInUse reports whether the history may have some of these numbers in an earlier sense.
func (n *numbers) stillInUse(first uint32, count int, now time.Time) bool {
	return slices.ContainsFunc(n.retired, func(r retiredNumbers) bool {
		return r.first < first+uint32(count) && first < r.end && !now.After(r.until)
	})
}

// historyEmptied notes that none is in use but those in force.
func (n *numbers) historyEmptied() { n.retired = nil }
