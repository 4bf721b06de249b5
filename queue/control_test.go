package queue

import (
	"slices"
	"strings"
	"testing"

	"aggfw/internal/testbed/lab"
)

// generation returns the number of the namespace's latest nftables transaction.
func (r *rig) generation() uint32 {
	number, err := r.guard.reader.Generation()
	check(r.t, err)
	return number
}

func TestOnlyTheFirstWatchMakesATransactionUnlessLoopbackIsDown(t *testing.T) {
	for _, loopbackUp := range []bool{true, false} {
		var seen log[string]
		r := newRig(t)
		// The earliest chain that others use must see no control packet.
		r.nft("table inet other { chain c { type filter hook output priority -450; meta l4proto tcp counter drop; }; }")
		if !loopbackUp {
			lo, err := r.gateway.Netlink.LinkByName("lo")
			check(t, err)
			check(t, r.gateway.Netlink.LinkSetDown(lo))
		}
		before := r.open(testConfig(), obedient(&seen, Watch)).run().generation()
		for _, f := range []lab.Family{lab.IPv4, lab.IPv6} {
			client, server := r.through(f)
			say(t, client, server, "a")
			say(t, server, client, "release")
			say(t, client, server, "unseen")
			if got := seen.take(); !slices.Equal(got, []string{"a", "release"}) {
				t.Errorf("%v, loopback up %t: the handler saw %q", f, loopbackUp, got)
			}
		}
		if made := r.generation() - before; made == 0 || (made == 1) != loopbackUp {
			t.Errorf("loopback up %t: %d transactions", loopbackUp, made)
		}
		if other := r.nft("list table inet other"); !strings.Contains(other, "packets 0 ") {
			t.Errorf("another program's chain saw a control packet:\n%s", other)
		}
	}
}
