package tcpopt

import (
	"cmp"
	"slices"
)

// Registered returns the kinds and the ExIDs that IANA has given to a feature. One
// that has no kind may get one from the config.
func Registered(f Feature) (kinds []uint8, exids []uint32) {
	if f == Unknown {
		return nil, nil
	}
	for kind, feature := range ianaKinds {
		if feature == f {
			kinds = append(kinds, uint8(kind))
		}
	}
	for id, e := range ianaExperiments {
		if e.feature == f {
			exids = append(exids, cmp.Or(e.exid32, uint32(id)))
		}
	}
	slices.Sort(exids)
	return kinds, exids
}
