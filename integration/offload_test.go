package integration

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	rtnetlink "github.com/vishvananda/netlink"

	"aggfw/internal/daemon/admin"
	"aggfw/internal/testbed/lab"
	"aggfw/internal/testbed/testenv"
)

const (
	offloadOn        = "offload: true\npolicy: {watch: false}\n"
	offloadNoStamps  = `strip contains "no timestamps" if { input.option.name == "timestamps"; input.phase == "syn" }`
	offloadDropsPort = `drop contains "no telnet" if input.server.port == 23`
	// offloadCompiling is in the log when a compilation begins.
	offloadCompiling = "compiling the policy for the kernel"
	// offloadSlow is a condition that runs into any timeout.
	offloadSlow = "some i in numbers.range(1, 9999); some j in numbers.range(1, 9999); i * j == 0"
)

var hexLinuxNoStamps = hexMSS + hexSACK + blank(hexTimestamps) + "01" + hexScale

func (g *gateway) expectNothingQueued() {
	g.tb.Helper()
	if n := g.queued(); n != 0 {
		g.tb.Fatalf("%d segments were queued; the kernel has %+v", n, g.status().Offload)
	}
}

func TestOffloadTakesTheHandshakesOfEveryStack(t *testing.T) {
	t.Parallel()
	n, g := guarded(t, setup{Option: opsClamp(1400), Config: offloadOn})
	clamped := func(options string) string { return strings.Replace(options, hexMSS, hexMSSOf(1400), 1) }
	bothFamilies(t, func(t *testing.T, f lab.Family) {
		for _, s := range stacks {
			for _, ecn := range []uint16{0, 0xc0} {
				client, server := n.in(t).script(f)
				offer, arrives := syn(s.syn), syn(clamped(s.syn))
				offer.Flags, arrives.Flags = offer.Flags|ecn, arrives.Flags|ecn
				client.relay(offer, arrives)
				server.relay(synAck(s.answer), synAck(clamped(s.answer)))
				if g.queued() != 0 {
					t.Fatalf("the handshake of %s was queued", s.name)
				}
			}
		}
	})
	// Four handshakes of each, of which the last stack's has no MSS.
	s := g.status()
	if all := uint64(8 * len(stacks)); s.Offload.Segments != all || s.Offload.Share != 1 || s.Edited != all-8 {
		t.Errorf("of %d segments, %d were counted as edited, with %+v", all, s.Edited, s.Offload)
	}
}

func TestOffloadQueuesNothingUnderAllShippedPolicies(t *testing.T) {
	t.Parallel()
	n, dir := newNetwork(t, lab.ChainConfig{}), filepath.Join(t.TempDir(), "policy")
	if o := runAggfw(t, n.Gateway, "init", dir); o.Code != 0 {
		t.Fatalf("%+v", o)
	}
	data, err := os.ReadFile(dir + "/data.yaml")
	check(t, err)
	text := regexp.MustCompile(`(?m)^  #(expand_to|aggregate_to|watch):.*\n`).ReplaceAllString(string(data), "")
	writeFile(t, dir+"/data.yaml", strings.ReplaceAll(text, "\n  #", "\n  "))
	// A bridge anywhere on the host adds a longer way to the rules, from a hook that has no route.
	check(t, n.Gateway.Netlink.LinkAdd(&rtnetlink.Bridge{LinkAttrs: rtnetlink.LinkAttrs{Name: "br0"}}))
	s := setup{Config: offloadOn, Args: []string{"--policy", dir}}
	if raceDetector() { // which would slow the compilation past its time limit
		s.Binary = filepath.Join(t.TempDir(), "aggfw")
		check(t, buildBinary(s.Binary, false))
	}
	g := startGateway(t, n.Gateway, s)
	bothFamilies(t, func(t *testing.T, f lab.Family) {
		for _, socket := range []lab.Socket{{}, {MPTCP: n.Client.HasMPTCP()}} {
			c := n.in(t).connect(f, socket)
			c.exchange(10_000)
			if client, _ := c.info(); client.MPTCP {
				t.Error("MPTCP was not stripped")
			}
		}
	})
	if g.expectNothingQueued(); g.status().Offload.Warning != "" {
		t.Error(g.status().Offload.Warning)
	}
}

func TestOffloadHoldsWithoutTheDaemonUntilCleanup(t *testing.T) {
	t.Parallel()
	bothFailureModes(t, func(t *testing.T, config string, closed bool) {
		t.Parallel()
		n, g := guarded(t, setup{Option: daemonRule, Segment: offloadDropsPort, Config: config + offloadOn})
		holds := func() {
			t.Helper()
			n.expectJudged()
			client, _ := n.scriptTo(lab.IPv4, 23)
			for _, options := range []string{hexLinux + hexMPTCP, hexLinux + hexMPTCP, hexLinux} { // it repeats itself, and falls back
				client.lose(syn(options))
			}
		}
		g.signal(syscall.SIGSTOP)
		holds()
		g.kill()
		holds()
		if client, _ := n.script(lab.IPv4); closed {
			client.lose(syn(hexLinux).data("early"))
		} else {
			client.pass(syn(hexLinux).data("early"))
		}
		g.restart()
		holds()
		g.stop()
		holds()
		if o := runAggfw(t, g.Host, "cleanup"); o.Code != 0 || len(tableNames(t, g.Host)) != 0 {
			t.Fatalf("%+v, and there is %q", o, tableNames(t, g.Host))
		}
		client, _ := n.scriptTo(lab.IPv4, 23)
		client.pass(syn(hexLinux))
	})
}

func TestOffloadKeepsAConnectionsDecisionsThroughAReload(t *testing.T) {
	t.Parallel()
	n, g := guarded(t, setup{Option: offloadNoStamps + "\n" + opsClamp(1400), Config: offloadOn})
	earlier := strings.Replace(hexLinuxNoStamps, hexMSS, hexMSSOf(1400), 1)
	client4, server4 := n.script(lab.IPv4)
	client6, server6 := n.script(lab.IPv6)
	client4.relay(syn(hexLinux), syn(earlier))
	client6.relay(syn(hexLinux), syn(earlier))
	g.expectNothingQueued()
	g.replacePolicy(setup{Option: opsClamp(1300)})

	client4.relay(syn(hexLinux), syn(earlier))
	for _, server := range []*actor{server4, server6} {
		server.relay(synAck(hexMSS, hexSACK), synAck(hexMSSOf(1400), hexSACK))
	}
	g.expectAgreed(client6, "mss", "sack_permitted")
	queued := g.queued()
	fresh, _ := n.script(lab.IPv4)
	fresh.relay(syn(hexLinux), syn(strings.Replace(hexLinux, hexMSS, hexMSSOf(1300), 1)))
	if s := g.status(); g.queued() != queued || s.Offload.Segments != 3 || s.Anomalies.Total() != 0 {
		t.Errorf("the kernel has %+v, and the anomalies are %v", s.Offload, s.Anomalies)
	}
	if table := nftOn(t, g.Host, "list", "table", "inet", "aggfw"); strings.Contains(table, "chain p1_") {
		t.Error("the earlier policy's chains are still there")
	}
}

func TestOffloadIsSeenInFlowsWatchAndTheLog(t *testing.T) {
	t.Parallel()
	n, g := guarded(t, setup{Option: offloadNoStamps + "\n" + `log contains "seen" if input.option.name == "mptcp"`, Config: offloadOn + opsWithMetrics})
	next := g.judgements(t)
	client, server := n.script(lab.IPv6)
	client.relay(syn(hexLinux, hexMPTCP), syn(hexLinuxNoStamps, hexMPTCP))
	server.pass(synAck(hexLinuxBare))
	for _, phase := range []string{"syn", "synack"} {
		if e := next(); e.Phase != phase || e.Verdict != "accept" {
			t.Errorf("watch shows %+v", e)
		}
	}
	g.waitLog("msg=logged", "seen")
	g.expectAgreed(client, "mss", "sack_permitted", "window_scale")
	eventually(t, "the audit", func() bool { return g.status().Offload.Audited == 2 })
	g.expectNothingQueued()
	_, metrics := opsGet(t, g.Host, "http://"+opsMetrics+"/metrics")
	for _, want := range []string{
		`aggfw_options_total{action="strip",form="plain",option="timestamps"} 1`, `aggfw_options_total{action="log",form="plain",option="mptcp"} 1`,
		`aggfw_options_agreed_total{option="sack_permitted"} 1`, "aggfw_segments_edited_total 1", "aggfw_offload_share 1", "aggfw_offload_mismatches_total 0",
	} {
		if !strings.Contains(metrics, want+"\n") {
			t.Errorf("no %s in\n%s", want, metrics)
		}
	}
}

// misleadKernel has the kernel treat one SYN otherwise than the policy says. The gateway is
// frozen meanwhile, as it would put its table back.
func (g *gateway) misleadKernel(n *network) {
	g.tb.Helper()
	g.signal(syscall.SIGSTOP)
	nftOn(g.tb, g.Host, "insert rule inet aggfw p1_pass reset tcp option sack-perm")
	client, _ := n.script(lab.IPv4)
	client.relay(syn(hexLinux), syn(strings.Replace(hexLinux, hexSACK, blank(hexSACK), 1)))
	g.signal(syscall.SIGCONT)
	g.waitLog("the kernel and the engine disagree")
}

func TestOffloadIsAuditedAndRestored(t *testing.T) {
	t.Parallel()
	n, g := guarded(t, setup{Config: offloadOn})
	g.misleadKernel(n)
	g.waitLog(restoredLine)
	client, _ := n.script(lab.IPv4)
	client.pass(syn(hexLinux))
	if g.expectNothingQueued(); g.status().Offload.Mismatches != 1 || g.status().Offload.Segments != 2 {
		t.Errorf("the kernel has %+v", g.status().Offload)
	}
}

func TestOffloadInADryRunCountsAndChangesNothing(t *testing.T) {
	t.Parallel()
	n, g := guarded(t, setup{Option: offloadNoStamps, Segment: offloadDropsPort, Config: offloadOn + "dry_run: true\n"})
	for _, port := range []uint16{23, 80} {
		client, _ := n.scriptTo(lab.IPv4, port)
		client.pass(syn(hexLinux))
	}
	client, server := n.script(lab.IPv4)
	client.pass(syn(hexLinux))
	server.pass(synAck(hexLinux))
	eventually(t, "the audit", func() bool { return g.status().Offload.Audited == 4 })
	if s := g.status(); s.Edited != 2 || s.Stopped["policy"] != 1 || s.Offload.Mismatches != 0 {
		t.Errorf("%d edited, %v stopped, with %+v", s.Edited, s.Stopped, s.Offload)
	}
}

func TestOffloadJudgesTheHostsOwnConnections(t *testing.T) {
	t.Parallel()
	n, g := guarded(t, setup{Option: daemonRule, Config: offloadOn + "hooks: [input, output]\nconntrack: false\nprotect_table: true\n"})
	own, server := netip.AddrPortFrom(n.Gateway.Addr(lab.IPv6), 80), netip.AddrPortFrom(n.Server.Addr(lab.IPv4), 80)
	connectBetween(t, n.Client, n.Gateway, own, own).expectJudged()
	g.expectNothingQueued()
	// Only the way out has a route to clamp to.
	g.replacePolicy(setup{Option: daemonRule + "\n" + `rewrite contains {"value": input.path_mss} if input.option.name == "mss"`})
	connectBetween(t, n.Gateway, n.Server, server, server).expectJudged()
	if o := g.status().Offload; g.queued() != 1 || o.Segments != 3 || o.Warning != "" {
		t.Errorf("%d segments were queued, with %+v", g.queued(), o)
	}
}

func TestOffloadPutsBackANetworkThatIsDeletedFromItsSet(t *testing.T) {
	t.Parallel()
	n, g := guarded(t, setup{Option: offloadNoStamps, Config: offloadOn})
	g.replacePolicy(setup{Option: `strip contains "no SACK" if { input.option.name == "sack_permitted"; net.cidr_contains("192.0.2.0/24", input.client.ip) }`})
	nftOn(t, g.Host, "flush set inet aggfw p2_networks_1")
	g.waitLog(restoredLine)
	n.connect(lab.IPv4, lab.Socket{}).expectJudged()
	g.expectNothingQueued()
}

func TestOffloadListsWellAndLoadsAgain(t *testing.T) {
	t.Parallel()
	rules := `strip contains "no \"timestamps\" from guests" if {
		input.option.name == "timestamps"; input.phase == "syn"; input.client.iface == "lan"; net.cidr_contains("2001:db8:1::/64", input.client.ip)
	}
	rewrite contains {"value": 1300, "reason": "room for a tunnel"} if { input.option.name == "mss"; input.server.port in {80, 443} }
	rewrite contains {"value": input.path_mss} if input.option.name == "mss"
	drop contains "a tiny MSS" if { input.option.name == "mss"; input.option.value < 536 }
	drop contains "a scanner" if { input.tcp.layout == "mss"; input.tcp.window == 1024; input.ip.ttl > 128; not input.ip.dont_fragment; "ece" in input.tcp.flags }`
	n, g := guarded(t, setup{Option: rules, Config: offloadOn})
	n.connect(lab.IPv4, lab.Socket{})
	n.connect(lab.IPv6, lab.Socket{})
	table := nftOn(t, g.Host, "list", "table", "inet", "aggfw")
	for _, want := range []string{
		`reset tcp option timestamp comment "no 'timestamps' from guests"`, `tcp option maxseg size set 1300 comment "room for a tunnel"`,
		"tcp option maxseg size set rt mtu", "a tiny MSS", "a scanner", "2001:db8:1::/64", `iifname "lan"`,
	} {
		if !strings.Contains(table, want) {
			t.Errorf("the table lacks %s", want)
		}
	}
	// Operators save their whole ruleset, and load it at boot. Not every kernel has "queue".
	saved := filepath.Join(t.TempDir(), "saved.nft")
	writeFile(t, saved, regexp.MustCompile(`(?m)^\t\t(queue |# xt_).*$`).ReplaceAllString(table, "accept"))
	booted := newNetwork(t, lab.ChainConfig{})
	runOn(t, booted.Gateway, testenv.Tool(t, "nft"), "-f", saved)
	bothFamilies(t, func(t *testing.T, f lab.Family) {
		client, server := booted.in(t).scriptTo(f, 443)
		offered := strings.Replace(hexLinux, hexMSS, hexMSSOf(1300), 1)
		if f == lab.IPv6 {
			offered = strings.Replace(offered, hexTimestamps, blank(hexTimestamps), 1)
		}
		for range 2 { // the ports are used again
			for range 2 { // both ends repeat themselves
				client.relay(syn(hexLinux), syn(offered))
				server.relay(synAck(hexMSS, hexSACK), synAck(hexMSSOf(1300), hexSACK))
			}
			client.ISN += 1 << 16
		}
	})
}

func TestOffloadTakesManyPrefixesAndLeavesTheRestToTheQueue(t *testing.T) {
	t.Parallel()
	prefixes := []string{"192.0.2.0/24"}
	for i := range 4999 {
		prefixes = append(prefixes, fmt.Sprintf("10.%d.%d.0/25", i/256, i%256))
	}
	n, g := guarded(t, setup{
		Option:  `strip contains "no SACK" if { input.option.name == "sack_permitted"; some p in data.guests; net.cidr_contains(p, input.client.ip) }`,
		Segment: `drop contains "odd ports" if { input.server.port == 23; input.client.port % 2 == 1 }`,
		Config:  offloadOn, Files: map[string]string{"data.json": `{"guests": ["` + strings.Join(prefixes, `", "`) + `"]}`},
	})
	n.connect(lab.IPv4, lab.Socket{}).expectJudged()
	g.expectNothingQueued()
	for range 2 {
		if client, _ := n.scriptTo(lab.IPv4, 23); client.Addr.Port()%2 == 1 {
			client.lose(syn(hexMSS))
		} else {
			client.pass(syn(hexMSS))
		}
	}
	if o := g.status().Offload; g.queued() != 2 || *o != (admin.Offload{Segments: 2, Share: 0.5, Changed: 1, Copied: o.Copied, Audited: o.Audited, Rules: o.Rules, AddressRanges: 5000}) {
		t.Errorf("%d segments were queued, with %+v", g.queued(), o)
	}
}
