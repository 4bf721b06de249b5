package integration

import (
	"fmt"
	"net/netip"
	"os/exec"
	"strings"
	"testing"

	rtnetlink "github.com/vishvananda/netlink"

	"aggfw/internal/testbed/lab"
	"aggfw/internal/testbed/testenv"
)

// nestedClamps returns rules that clamp the MSS to 1400, and by 10 more for each of the
// conditions that holds along with all before it. No two of those tests can share a chain.
func nestedClamps(conditions ...string) string {
	rules := opsClamp(1400)
	for i := range conditions {
		rules += fmt.Sprintf("\n"+`rewrite contains {"value": %d} if { input.option.name == "mss"; %s }`, 1390-10*i, strings.Join(conditions[:i+1], "; "))
	}
	return rules
}

func TestOffloadPastABoundWarnsAndQueuesOnlyTheRest(t *testing.T) {
	t.Parallel()
	const bound, ece = "more than 7 tests in a row", 0x40
	bothFamilies(t, func(t *testing.T, f lab.Family) {
		t.Parallel()
		n := newNetwork(t, lab.ChainConfig{})
		// With a bridge on the host, the way to the rules is at its longest.
		check(t, n.Gateway.Netlink.LinkAdd(&rtnetlink.Bridge{LinkAttrs: rtnetlink.LinkAttrs{Name: "br0"}}))
		only := func(h *lab.Host) netip.Prefix { return netip.PrefixFrom(h.Addr(f), h.Addr(f).BitLen()) }
		// The layout is a test too, so these make eight.
		conditions := []string{
			fmt.Sprintf(`net.cidr_contains("%v", input.client.ip)`, only(n.Client)), fmt.Sprintf(`net.cidr_contains("%v", input.server.ip)`, only(n.Server)),
			"input.client.port < 30000", "input.server.port == 443", "input.tcp.window == 1024", "input.ip.ttl > 10", `"ece" in input.tcp.flags`,
		}
		g := startGateway(t, n.Gateway, setup{Option: nestedClamps(conditions...), Config: offloadOn + opsWithMetrics})
		expectIncomplete := func(value string) {
			t.Helper()
			if _, metrics := opsGet(t, g.Host, "http://"+opsMetrics+"/metrics"); !strings.Contains(metrics, "\naggfw_offload_incomplete "+value+"\n") {
				t.Errorf("aggfw_offload_incomplete is not %s in\n%s", value, metrics)
			}
		}
		expectHandshake := func(port, window, flags uint16, mss, queued int) {
			t.Helper()
			before := g.queued()
			client, server := n.scriptTo(f, port)
			for i, kind := range []func(...string) step{syn, synAck} {
				sent, arrives := kind(hexLinux), kind(strings.Replace(hexLinux, hexMSS, hexMSSOf(mss), 1))
				sent.Window, sent.Flags = window, sent.Flags|flags
				arrives.Window, arrives.Flags = sent.Window, sent.Flags
				[]*actor{client, server}[i].relay(sent, arrives)
			}
			if got := g.queued() - before; got != queued {
				t.Errorf("port %d, window %d, flags %#x: %d segments were queued, want %d", port, window, flags, got, queued)
			}
		}

		if line := g.waitLog("msg=ready"); len(g.Stderr.lines("level=WARN", "offload is incomplete", bound)) != 1 {
			t.Errorf("no warning of the bound before %s", line)
		}
		g.expectReport(t, "status", "INCOMPLETE", bound)
		expectIncomplete("1")
		if o := runAggfw(t, g.Host, "check", "--offload", g.PolicyDir); o.Code != 0 || !strings.Contains(o.Stderr, "warning") || !strings.Contains(o.Stderr, bound) {
			t.Errorf("check gave %+v", o)
		}
		if o := runAggfw(t, g.Host, "check", "--offload", "--strict", g.PolicyDir); o.Code != 1 {
			t.Errorf("a strict check gave %+v", o)
		}
		expectHandshake(80, 1024, ece, 1370, 0)
		expectHandshake(443, 65535, ece, 1360, 0)
		expectHandshake(443, 1024, 0, 1340, 2)
		expectHandshake(443, 1024, ece, 1330, 2)

		// A busy machine can put a policy past a bound, so a reload tries again, and tells how it went.
		if o := g.aggfw("reload"); o.Code != 0 || !strings.Contains(o.Stdout+o.Stderr, bound) {
			t.Errorf("reload gave %+v", o)
		}
		g.waitLines(&g.Stderr, 2, offloadCompiling)

		g.replacePolicy(setup{Option: nestedClamps(conditions[:len(conditions)-1]...)})
		g.replacePolicy(setup{})
		if g.waitLines(&g.Stderr, 2, "policy unchanged"); len(g.Stderr.lines(offloadCompiling)) != 3 {
			t.Error("a policy that the kernel has whole was compiled again")
		}
		expectIncomplete("0")
		expectHandshake(443, 1024, ece, 1340, 0)
		if o := g.status().Offload; o.Warning != "" || o.Mismatches != 0 {
			t.Errorf("at the bound the kernel has %+v", o)
		}
	})
}

// Linux before 5.18 cannot strip. AGGFW_VM_KERNEL can name one.
func TestOffloadTakesAllThatTheKernelCanDo(t *testing.T) {
	t.Parallel()
	const stripsOnPort = `strip contains "no SACK" if { input.option.name == "sack_permitted"; input.server.port == 25 }`
	n, g := guarded(t, setup{Option: stripsOnPort + "\n" + opsClamp(1400), Segment: offloadDropsPort, Config: offloadOn})
	trial := exec.Command(testenv.Tool(t, "nft"), "--check", "add table inet t; add chain inet t c; add rule inet t c reset tcp option sack-perm")
	canStrip := startProcess(t, n.Client, trial).wait().Code == 0
	t.Log("the kernel can strip:", canStrip)

	for _, mss := range []int{1400, 1300} {
		g.replacePolicy(setup{Option: stripsOnPort + "\n" + opsClamp(mss)})
		if o := g.status().Offload; o.Rules == 0 || canStrip && o.Warning != "" || !canStrip && !strings.Contains(o.Warning, "Linux 5.18") {
			t.Fatalf("the kernel has %+v", o)
		}
		clamped := strings.Replace(hexLinux, hexMSS, hexMSSOf(mss), 1)
		for _, f := range []lab.Family{lab.IPv4, lab.IPv6} {
			before := g.queued()
			client, server := n.scriptTo(f, 80)
			client.relay(syn(hexLinux), syn(clamped))
			server.relay(synAck(hexLinux), synAck(clamped))
			client, _ = n.scriptTo(f, 23)
			if client.lose(syn(hexLinux)); g.queued() != before {
				t.Error("a clamp or a drop was left to the queue")
			}
			client, _ = n.scriptTo(f, 25)
			if client.relay(syn(hexLinux), syn(strings.Replace(clamped, hexSACK, blank(hexSACK), 1))); (g.queued() == before) != canStrip {
				t.Errorf("%d segments were queued for a strip", g.queued()-before)
			}
		}
	}
}
