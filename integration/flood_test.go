//go:build soak

package integration

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"aggfw/internal/testbed/lab"
	"aggfw/internal/testbed/testenv"
	"aggfw/internal/wire/segment"
)

const (
	// floodCap bounds the gateway's writable memory, touched or not.
	floodCap  = 400_000_000
	floodTime = 20 * time.Minute // at most
	floodPort = 8080
)

// floodSources is the range for benchmarks (RFC 2544). The lab routes it to the client.
var floodSources = netip.MustParsePrefix("198.18.0.0/15")

// TestFlood sends a closed gateway AGGFW_FLOOD SYNs, by default five million, as
// fast as one thread can. A listener answers them, so SYN-ACKs come back too.
func TestFlood(t *testing.T) {
	count, err := strconv.Atoi(cmp.Or(os.Getenv("AGGFW_FLOOD"), "5000000"))
	check(t, err)
	// A small flood gets a small table, which it fills as early.
	handshakes := min(1<<18, max(count/19, 1))
	// Each worker has a cache and buffers, so the cap is for a set number of them.
	config := fmt.Sprintf("state: {handshakes: %d}\nqueue: {workers: 2}\n", handshakes)
	n, g := guarded(t, setup{Option: daemonRule, Config: daemonClosed + opsWithMetrics + config})
	check(t, unix.Prlimit(g.pid(), unix.RLIMIT_DATA, &unix.Rlimit{Cur: floodCap, Max: floodCap}, nil))
	check(t, n.Gateway.Route(floodSources, n.Client.Addr(lab.IPv4)))
	target := opsEcho(t, n.Server, netip.AddrPortFrom(n.Server.Addr(lab.IPv4), floodPort), lab.Socket{})
	violations := countViolations(t, n)
	const handshake = "tcp flags & syn == syn"
	// The gateway's chains come next, so this is what they are offered.
	offered, arrived := opsCounter(t, n.Gateway, "forward", handshake), opsCounter(t, n.Server, "prerouting", "ip saddr "+floodSources.String())
	established := n.connect(lab.IPv4, lab.Socket{})
	load := startSoakLoad(t, n, 8, floodTime)

	start, sent := time.Now(), make(chan error, 1)
	var samples []vitals
	progress := make(chan struct{}, 1)
	go func() {
		defer close(progress)
		sent <- flood(t.Context(), n.Client.Ifaces[0], target, count, count, progress)
	}()
	for range progress {
		samples = append(samples, vitalsOf(t, g))
		established.exchange(10_000)
	}
	check(t, <-sent)
	took, during := time.Since(start), load.tried.Load()-8 // each client may be in the middle of one
	load.stop()
	n.settle()

	status, queues := g.status(), g.queueTotals()
	peak := slices.MaxFunc(samples, func(a, b vitals) int { return cmp.Compare(a.megabytes, b.megabytes) })
	t.Logf("flood: %d SYNs in %v, of which %d reached the server, %d with the denied option", count, took.Round(time.Millisecond), arrived(), violations())
	t.Logf("queues: %d segments judged, %d shed for want of room, %d unjudged", queues.Packets-queues.Unjudged, queues.KernelDrops, queues.Unjudged)
	t.Logf("state: %d of %d handshakes, %d evicted, %d SYN-ACKs shed", status.State.Handshakes, handshakes, status.State.Evicted, status.Stopped["shed"])
	t.Logf("real connections: %d tried, %d failed, %d finished during the flood", load.tried.Load(), load.failed.Load(), during)
	t.Logf("memory: at most %.0f MB resident, under a cap of %d MB", peak.megabytes, floodCap/1_000_000)
	expectLevel(t, samples)
	if violations() != 0 || load.failed.Load() != 0 || during < 1 {
		t.Error("want no violation, no failed connection, and some connections during the flood")
	}
	if !status.Healthy || status.State.Handshakes > handshakes+1 || status.State.Evicted == 0 {
		t.Errorf("healthy %t, with %+v", status.Healthy, status.State)
	}
	// The server goes on repeating its SYN-ACKs for a while.
	eventually(t, "every segment to be counted as judged or shed", func() bool {
		before, queues, after := offered(), g.queueTotals(), offered()
		return before == after && uint64(after) == queues.Packets+queues.KernelDrops
	})
	n.expectJudged()
}

// flood sends the SYNs from so many sockets in turn, each with a new ISN, and tells of its progress.
func flood(ctx context.Context, from *lab.Iface, to netip.AddrPort, count, sockets int, progress chan<- struct{}) error {
	const reports, addresses = 40, 1 << 17
	ctx, cancel := context.WithTimeout(ctx, floodTime)
	defer cancel()
	spec := segment.Spec{Dst: to, Flags: segment.SYN, Window: 65535, Options: testenv.Hex(hexMSS, hexSACK, hexTimestamps, "01", hexScale)}
	var packet []byte
	for i := range count {
		source, socket := floodSources.Addr().As4(), i%sockets
		source[1], source[2], source[3] = source[1]|byte(socket>>16&1), byte(socket>>8), byte(socket)
		spec.Src, spec.Seq = netip.AddrPortFrom(netip.AddrFrom4(source), uint16(1024+socket/addresses)), uint32(i)
		packet = spec.Append(packet[:0])
		if err := cmp.Or(ctx.Err(), from.Send(packet)); err != nil {
			return fmt.Errorf("after %d SYNs: %w", i, err)
		}
		if i%max(count/reports, 1) == 0 {
			select {
			case progress <- struct{}{}:
			default:
			}
		}
	}
	return nil
}
