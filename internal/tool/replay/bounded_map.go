package replay

import (
	"hash/maphash"
	"net/netip"
	"time"
)

// A boundedMap is a bounded map from hashes. It keeps two generations, and forgets the
// older when the newer has reached maxWeight or maxAge.
type boundedMap[V any] struct {
	maxWeight int
	maxAge    time.Duration // 0 for none

	newer, older map[uint64]V
	weight       int
	newerSince   time.Time
}

func newBoundedMap[V any](maxWeight int, maxAge time.Duration) boundedMap[V] {
	return boundedMap[V]{maxWeight: maxWeight, maxAge: maxAge, newer: map[uint64]V{}, older: map[uint64]V{}}
}

func (m *boundedMap[V]) get(key uint64) V {
	if v, ok := m.newer[key]; ok {
		return v
	}
	return m.older[key]
}

// rotateIfDue must be called before each put. It reports whether a generation was
// forgotten.
func (m *boundedMap[V]) rotateIfDue(now time.Time) bool {
	if m.weight < m.maxWeight && (m.maxAge == 0 || now.Sub(m.newerSince) <= m.maxAge) {
		return false
	}
	clear(m.older)
	m.newer, m.older, m.weight, m.newerSince = m.older, m.newer, 0, now
	return true
}

func (m *boundedMap[V]) put(key uint64, v V, weight int) {
	known := len(m.newer)
	if m.newer[key] = v; len(m.newer) > known {
		m.weight += weight
	}
}

// The tables hold a few thousand keys, so 64 bits of a hash stand for a key.
var hashSeed = maphash.MakeSeed()

func hashEnd(end netip.AddrPort) uint64 {
	return maphash.Comparable(hashSeed, struct {
		addr [16]byte
		port uint16
	}{end.Addr().As16(), end.Port()})
}
