package integration

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"syscall"
	"testing"

	"aggfw/internal/daemon/admin"
	"aggfw/internal/testbed/lab"
)

func TestDaemonFailureModeOutlivesTheProcessUntilCleanup(t *testing.T) {
	bothFailureModes(t, func(t *testing.T, config string, closed bool) {
		n, g := guarded(t, setup{Option: daemonRule, Config: config})
		g.waitLog("failure mode", "on_failure="+strings.Fields(config)[1], "meaning=")
		established := n.connect(lab.IPv6, lab.Socket{})
		for _, end := range []func(){func() { g.stop() }, func() { g.kill() }} {
			end()
			v := n.volley()
			v.send(20)
			v.expect(0, unlessClosed(closed, 20))
			established.exchange(100_000)
			g.restart()
			n.expectJudged()
		}
		g.kill()
		if o := runAggfw(t, n.Gateway, "cleanup"); o.Code != 0 || nftOn(t, n.Gateway, "list ruleset") != "" {
			t.Fatalf("cleanup left rules behind: %+v", o)
		}
		n.connect(lab.IPv4, lab.Socket{}).exchange(1000)
		established.exchange(100_000)
	})
}

func TestDaemonSurvivesAFullQueueAndCountsWhatWasShed(t *testing.T) {
	bothFailureModes(t, func(t *testing.T, config string, closed bool) {
		const sent = 500
		n, g := guarded(t, setup{Option: daemonRule, Config: config + "queue: {length: 16}"})
		established := n.connect(lab.IPv4, lab.Socket{})
		thaw := g.freeze()
		v := n.volley()
		v.send(sent)
		established.exchange(100_000)
		kernel, err := n.Gateway.QueueStats()
		check(t, err)
		thaw()

		shed := sent - kernel.Waiting
		v.expect(kernel.Waiting, unlessClosed(closed, shed))
		if counted := g.queueTotals().KernelDrops; shed == 0 || counted != uint64(shed) {
			t.Errorf("%d packets were shed, and %d counted", shed, counted)
		}
		n.expectJudged()
	})
}

// Its argument keeps the rule from being computed ahead, or from the cache.
const daemonEndlessRule = `drop contains "never" if {
	input.server.port == 9
	some i in numbers.range(1, 10000)
	some j in numbers.range(1, 10000)
	i + j + input.client.port < 0
}`

func TestDaemonCutsOffASlowPolicy(t *testing.T) {
	bothFailureModes(t, func(t *testing.T, config string, closed bool) {
		n, g := guarded(t, setup{Segment: daemonEndlessRule, Config: config + "policy: {timeout: 200ms}"})
		v := n.volley()
		v.send(1)
		v.expect(0, unlessClosed(closed, 1))
		g.waitLog("timed out", "policy.timeout")
		if s := g.status(); s.Policy.Failures != 1 || !s.Healthy {
			t.Errorf("%d failures, healthy %t", s.Policy.Failures, s.Healthy)
		}
	})
}

func TestDaemonDoesNotKeepABacklogWaitingBehindAStuckWorker(t *testing.T) {
	bothFailureModes(t, func(t *testing.T, config string, closed bool) {
		n, g := guarded(t, setup{Option: daemonRule, Segment: daemonEndlessRule, Config: config + "queue: {workers: 1}"})
		established := n.connect(lab.IPv4, lab.Socket{})
		thaw := g.freeze()
		v := n.volley()
		v.send(200) // at a second each, longer than the test's patience
		thaw()
		g.waitLog("a worker is stuck")
		established.exchange(100_000)
		// The few that timed out before the standby took over keep the edits of the rule that did run.
		if judged, unjudged := v.arrived(); judged > 10 || judged+unjudged != unlessClosed(closed, 200) {
			t.Fatalf("%d SYNs arrived judged and %d unjudged", judged, unjudged)
		}
		g.waitLog("a stuck worker is back")
		if unjudged := g.queueTotals().Unjudged; unjudged < 190 {
			t.Errorf("%d packets counted as unjudged", unjudged)
		}
		n.expectJudged()
	})
}

func TestDaemonAnswersWhatIsQueuedBeforeItStops(t *testing.T) {
	n, g := guarded(t, setup{Option: daemonRule, Config: daemonClosed})
	thaw := g.freeze()
	v := n.volley()
	v.send(200)
	g.signal(syscall.SIGTERM)
	thaw()
	if o := g.wait(); o.Code != 0 {
		t.Errorf("exit code %d", o.Code)
	}
	v.expect(200, 0)
}

func TestDaemonRestartsUnderLoadFailNoConnection(t *testing.T) {
	bothFailureModes(t, func(t *testing.T, config string, closed bool) {
		n, g := guarded(t, setup{Option: daemonRule, Config: config})
		var servers []netip.AddrPort
		for _, f := range []lab.Family{lab.IPv4, lab.IPv6, lab.IPv4, lab.IPv6} {
			servers = append(servers, opsEcho(t, n.Server, netip.AddrPortFrom(n.Server.Addr(f), n.freshPort()), lab.Socket{}))
		}
		established := n.connect(lab.IPv4, lab.Socket{})
		load := startOpsLoad(t, n.Client, lab.Socket{}, func(info lab.Info) error {
			if closed && info.SACK {
				return errors.New("it was not judged")
			}
			return nil
		}, servers...)
		// An upgrade may come with other numbers, and so other rules.
		for i, numbers := range []string{"{}", "{}", "{workers: 3, first: 7, priority: 20, mark_bit: 4, label: 8}"} {
			load.advance(50)
			writeFile(t, g.ConfigFile, config+"queue: "+numbers)
			if i == 1 {
				g.kill()
			} else {
				g.stop()
			}
			g.restart()
		}
		load.advance(50)
		load.stop()
		established.exchange(100_000)
	})
}

func TestDaemonWithAFullStateTableStillDeniesAndEditsSafely(t *testing.T) {
	n, g := guarded(t, setup{
		Option: daemonRule + "\n" + `strip contains "unsafe" if { input.option.name in {"window_scale", "fast_open"}; input.phase == "synack" }`,
		Config: "state: {handshakes: 4}\nqueue: {workers: 1}",
	})
	client, server := n.script(lab.IPv4)
	client.relay(syn(hexScale, hexSACK), syn(hexScale, blank(hexSACK)))
	v := n.volley()
	v.send(100)
	v.expect(100, 0)
	if s := g.status().State; s.Handshakes > 4 || s.Evicted < 97 {
		t.Fatalf("the table has %+v", s)
	}
	// The gateway has forgotten what the server was offered, so it strips only what
	// no server relies on.
	server.relay(synAck(hexScale, hexSACK, hexFastOpen), synAck(hexScale, hexSACK, blank(hexFastOpen)))
	n.expectJudged()
}

func TestDaemonRejectNeverAmplifiesAndIsRateLimited(t *testing.T) {
	const sent, perSecond = 1000, 10
	n, g := guarded(t, setup{
		Segment: `reject contains "no" if input.server.port == 9`,
		Config:  fmt.Sprintf("resets_per_second: %d\nlog: {per_second: %[1]d}", perSecond),
	})
	bothFamilies(t, func(t *testing.T, f lab.Family) {
		// The least that can be rejected, in each phase: each end gets one packet
		// at most, and no longer than the one that caused it.
		for _, s := range []step{syn(), synAck(), ack("fd02")} {
			client, server := n.in(t).scriptTo(f, daemonMuted)
			from, to := client, server
			if s.Flags == flagSYN|flagACK {
				from, to = server, client
			}
			before := g.status().Resets.Sent
			eventually(t, "a reset within the limit", func() bool {
				from.send(s)
				n.settle()
				return g.status().Resets.Sent > before
			})
			for _, end := range []*actor{from, to} {
				got := end.tap.all(end.addressed)
				if len(got) > 1 || end == from && len(got) == 0 || len(got) == 1 && (!got[0].isRST() || len(got[0].Data) > len(from.segment(s).encode())) {
					t.Errorf("for %v the %s got %v", from.segment(s), end.Iface.Host.Name, got)
				}
			}
		}
	})

	before, resets := g.status(), opsCounter(t, n.Client, "input", "tcp flags & rst == rst")
	v := n.volley()
	for range sent / 100 { // few enough for any queue
		v.send(100)
		v.expect(0, 0)
	}
	after := g.status()
	allowed := func(since *admin.Status) int { return int(perSecond * (1 + after.Time.Sub(since.Time).Seconds())) }
	answered, limited := int(after.Resets.Sent-before.Resets.Sent), int(after.Resets.Limited-before.Resets.Limited)
	if got := resets(); got != answered || got > allowed(before) || answered+limited != sent {
		t.Errorf("%d resets came, of %d allowed; it counted %d sent and %d limited", got, allowed(before), answered, limited)
	}
	if lines := len(g.Stderr.lines("reject")); lines > allowed(&admin.Status{Time: after.Started})+perSecond || after.Reports.LogsSuppressed == 0 {
		t.Errorf("%d lines were logged, and %d suppressed", lines, after.Reports.LogsSuppressed)
	}
}
