//go:build soak

package integration

import (
	"cmp"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"aggfw/internal/testbed/lab"
)

// TestFloodWithOffload is TestFlood in both failure modes, where nothing may be shed or
// go unjudged.
func TestFloodWithOffload(t *testing.T) {
	count, err := strconv.Atoi(cmp.Or(os.Getenv("AGGFW_FLOOD"), "5000000"))
	check(t, err)
	bothFailureModes(t, func(t *testing.T, config string, _ bool) { floodOffloaded(t, config, count, count) })
	// Common flood tools use the same ports again, with new sequence numbers.
	for _, sockets := range []int{1 << 16, 1000, 1} {
		t.Run(fmt.Sprint("from ", sockets, " sockets"), func(t *testing.T) { floodOffloaded(t, daemonClosed, count/10, sockets) })
	}
}

func floodOffloaded(t *testing.T, config string, count, sockets int) {
	// A small flood gets a small history, which it fills as early.
	config += opsWithMetrics + "offload: true\nstate: {handshakes: " + strconv.Itoa(min(1<<18, max(count/19, 1))) + "}\n"
	n, g := guarded(t, setup{Option: daemonRule, Config: config})
	check(t, n.Gateway.Route(floodSources, n.Client.Addr(lab.IPv4)))
	target := opsEcho(t, n.Server, netip.AddrPortFrom(n.Server.Addr(lab.IPv4), floodPort), lab.Socket{})
	flooded := "ip saddr " + floodSources.String()
	violations, arrived := countViolations(t, n), opsCounter(t, n.Server, "prerouting", flooded)
	offered := opsCounter(t, n.Gateway, "forward", flooded) // aggfw's chain comes next
	load := startSoakLoad(t, n, 8, floodTime)

	start := time.Now()
	check(t, flood(t.Context(), n.Client.Ifaces[0], target, count, sockets, nil))
	took, during := time.Since(start), load.tried.Load()-8
	load.stop()
	n.settle()

	status, queues := g.status(), g.queueTotals()
	t.Logf("flood: %d SYNs in %v, of which %d reached the server, %d with the denied option", count, took.Round(time.Millisecond), arrived(), violations())
	full := conntrackDrops(t, n.Gateway)
	t.Logf("gateway: conntrack dropped %d packets for want of room, and %d SYNs were offered to aggfw", full, offered())
	t.Logf("kernel: %+v", *status.Offload)
	t.Logf("queues: %d segments, %d shed for want of room, %d unjudged; %v", queues.Packets, queues.KernelDrops, queues.Unjudged, status.Stopped)
	t.Logf("real connections: %d tried, %d failed, %d finished during the flood", load.tried.Load(), load.failed.Load(), during)
	t.Logf("memory: %.0f MB resident", vitalsOf(t, g).megabytes)
	if violations() != 0 || load.failed.Load() != 0 || during < 1 || arrived() != offered() || offered()+full < count {
		t.Error("want every SYN that conntrack had room for to arrive, no violation, no failed connection, and some connections during the flood")
	}
	if queues.KernelDrops+queues.Unjudged+status.Stopped.Total() != 0 || status.Offload.Segments < uint64(offered()) || status.Offload.Mismatches != 0 {
		t.Error("want every SYN judged in the kernel as the engine would, and nothing shed or unjudged")
	}
	n.expectJudged()
}

// conntrackDrops returns the number of packets for which a host's conntrack table had no
// room. A flood fills it, with or without aggfw, and now and then nothing can be evicted.
func conntrackDrops(t *testing.T, h *lab.Host) (drops int) {
	t.Helper()
	lines := strings.Split(strings.TrimSpace(runOn(t, h, "cat", "/proc/net/stat/nf_conntrack")), "\n")
	column := slices.Index(strings.Fields(lines[0]), "drop")
	for _, cpu := range lines[1:] {
		n, err := strconv.ParseInt(strings.Fields(cpu)[column], 16, 0)
		check(t, err)
		drops += int(n)
	}
	return drops
}
