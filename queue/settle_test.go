package queue

import (
	"fmt"
	"strings"
	"testing"

	"aggfw/internal/testbed/lab"
)

// The other tests count what has arrived once the lab has settled. Here another firewall
// runs 40,000 rules for each segment, after the queue has counted it out.
func TestTheLabSettlesOnlyAfterAnAcceptedPacketHasArrived(t *testing.T) {
	r := newRig(t)
	r.nft(fmt.Sprintf(`table inet slow {
		chain rules { %s }
		chain jumps { %s }
		chain entry { type filter hook postrouting priority 0; meta l4proto tcp jump jumps; }
	}`, strings.Repeat("meta mark 1 drop;", 200), strings.Repeat("jump rules;", 200)))
	p := r.open(testConfig(), acceptAll).run().probes(lab.IPv4)
	for port := range uint16(50) {
		p.syns(1 + port)
		p.expect(span(1, 1+int(port))...)
	}
}
