package hosts

import (
	"net/netip"
	"slices"

	"aggfw/internal/engine"
	"aggfw/internal/wire/segment"
	"aggfw/internal/wire/tcpopt"
)

// The bounds on what is kept of one host. Beyond them, the rarest fingerprint or
// explanation is replaced by a new one.
const (
	maxFingerprints = 12
	maxExplanations = 16
	maxPorts        = 16
)

// A fingerprint is what the shipped policy of that name can tell a SYN by.
type fingerprint struct {
	layout           string
	window           uint16
	initialTTL       uint8
	flags            segment.Flags
	ae, dontFragment bool
}

// initialTTL rounds up to what senders start from, as fingerprints.rego does.
func initialTTL(ttl uint8) uint8 {
	switch {
	case ttl <= 64:
		return 64
	case ttl <= 128:
		return 128
	}
	return 255
}

type counted[T comparable] struct {
	value T
	count uint64
}

// increment counts one more of a value, and reports whether the list has it.
func increment[T comparable](list []counted[T], is func(*T) bool) bool {
	for i := range list {
		if is(&list[i].value) {
			list[i].count++
			return true
		}
	}
	return false
}

// insert adds a value, and reports whether it had to take the rarest one's place.
func insert[T comparable](list *[]counted[T], value T, limit int) (displaced bool) {
	if len(*list) < limit {
		*list = append(*list, counted[T]{value, 1})
		return false
	}
	rarest := &(*list)[0]
	for i := range *list {
		if c := &(*list)[i]; c.count < rarest.count {
			rarest = c
		}
	}
	*rarest = counted[T]{value, 1}
	return true
}

// A record is what one address has sent.
type record struct {
	addr            netip.Addr
	first, last     int64
	syns, synAcks   uint64
	offered, agreed tcpopt.Set
	fingerprints    []counted[fingerprint]
	explanations    []counted[engine.Explanation]
	ports           [maxPorts]uint16 // the servers'
	numPorts        uint8
	// morePorts and incomplete say that there were more ports, and more
	// fingerprints or explanations, than are kept.
	morePorts, incomplete bool
}

func (r *record) addPort(port uint16) {
	switch {
	case slices.Contains(r.ports[:r.numPorts], port):
	case r.numPorts == maxPorts:
		r.morePorts = true
	default:
		r.ports[r.numPorts] = port
		r.numPorts++
	}
}
