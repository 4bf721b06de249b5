//go:build soak

package integration

import (
	"cmp"
	"net/netip"
	"os"
	"strconv"
	"testing"
	"time"

	"aggfw/internal/testbed/lab"
)

// TestFloodWithOffload is TestFlood in both failure modes, where nothing may be shed or
// go unjudged.
func TestFloodWithOffload(t *testing.T) {
	count, err := strconv.Atoi(cmp.Or(os.Getenv("AGGFW_FLOOD"), "5000000"))
	check(t, err)
	bothFailureModes(t, func(t *testing.T, config string, _ bool) {
		// A small flood gets a small history, which it fills as early.
		config += opsWithMetrics + "offload: true\nstate: {handshakes: " + strconv.Itoa(min(1<<18, max(count/19, 1))) + "}\n"
		n, g := guarded(t, setup{Option: daemonRule, Config: config})
		check(t, n.Gateway.Route(floodSources, n.Client.Addr(lab.IPv4)))
		target := opsEcho(t, n.Server, netip.AddrPortFrom(n.Server.Addr(lab.IPv4), floodPort), lab.Socket{})
		violations, arrived := countViolations(t, n), opsCounter(t, n.Server, "prerouting", "ip saddr "+floodSources.String())
		load := startSoakLoad(t, n, 8, floodTime)

		start := time.Now()
		check(t, flood(t.Context(), n.Client.Ifaces[0], target, count, nil))
		took, during := time.Since(start), load.tried.Load()-8
		load.stop()
		n.settle()

		status, queues := g.status(), g.queueTotals()
		t.Logf("flood: %d SYNs in %v, of which %d reached the server, %d with the denied option", count, took.Round(time.Millisecond), arrived(), violations())
		t.Logf("kernel: %+v", *status.Offload)
		t.Logf("queues: %d segments, %d shed for want of room, %d unjudged; %v", queues.Packets, queues.KernelDrops, queues.Unjudged, status.Stopped)
		t.Logf("real connections: %d tried, %d failed, %d finished during the flood", load.tried.Load(), load.failed.Load(), during)
		t.Logf("memory: %.0f MB resident", vitalsOf(t, g).megabytes)
		if violations() != 0 || load.failed.Load() != 0 || during < 1 || arrived() < count {
			t.Error("want every SYN to arrive, no violation, no failed connection, and some connections during the flood")
		}
		if queues.KernelDrops+queues.Unjudged+status.Stopped.Total() != 0 || status.Offload.Segments < uint64(count) || status.Offload.Mismatches != 0 {
			t.Error("want every SYN judged in the kernel as the engine would, and nothing shed or unjudged")
		}
		n.expectJudged()
	})
}
