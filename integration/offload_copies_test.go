package integration

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"aggfw/internal/daemon/bundles/bundletest"
	"aggfw/internal/offload/ruleset"
	"aggfw/internal/render/hosts"
	"aggfw/internal/testbed/lab"
)

func TestOffloadedHandshakesReachTheDecisionLog(t *testing.T) {
	t.Parallel()
	n, plane, files := newNetwork(t, lab.ChainConfig{}), new(bundletest.ControlPlane), bundletest.Stripping("mptcp")
	files["drop.rego"] = "package aggfw.segment\n\n" + offloadDropsPort + "\n"
	plane.Publish("main", bundletest.Build(t, "r1", files))
	serveBundles(t, n, plane)
	s := fromBundles(t, "bundles: {main: {trigger: manual}}\ndecision_logs: {reporting: {min_delay_seconds: 1, max_delay_seconds: 1}}")
	s.Config += "\noffload: true\n"
	g := startGateway(t, n.Gateway, s)

	edited, server := n.script(lab.IPv4)
	edited.relay(syn(hexLinux, hexMPTCP), syn(hexLinux, blank(hexMPTCP)))
	server.pass(synAck(hexLinux))
	dropped, _ := n.scriptTo(lab.IPv6, 23)
	dropped.lose(syn(hexLinux))
	plane.Publish("main", bundletest.Build(t, "r2", bundletest.Stripping("sack_permitted")))
	g.expectReport(t, "reload", "r2")
	later, _ := n.script(lab.IPv6)
	later.relay(syn(hexMSS, "0101", hexSACK), syn(hexMSS, nops(4)))

	reasons := map[string]string{
		fmt.Sprint("r1 accept syn ", edited.Addr):    "no mptcp",
		fmt.Sprint("r1 accept synack ", edited.Addr): "",
		fmt.Sprint("r1 drop syn ", dropped.Addr):     "no telnet",
		fmt.Sprint("r2 accept syn ", later.Addr):     "no sack_permitted",
	}
	eventually(t, "the decision log", func() bool { return len(plane.Decisions()) >= len(reasons) })
	for _, d := range plane.Decisions() {
		var event struct {
			Phase, Verdict string
			Client         struct {
				IP   netip.Addr
				Port uint16
			}
		}
		check(t, json.Unmarshal(d.Input, &event))
		check(t, json.Unmarshal(d.Result, &event))
		key := fmt.Sprintf("%s %s %s %v", d.Bundles["main"].Revision, event.Verdict, event.Phase, netip.AddrPortFrom(event.Client.IP, event.Client.Port))
		if reason, expected := reasons[key]; !expected || !strings.Contains(string(d.Result), reason) {
			t.Errorf("the log has %s with %s, want one of %q", key, d.Result, reasons)
		}
		delete(reasons, key)
	}
	g.expectNothingQueued()
}

func TestOffloadedHandshakesAreListedByHosts(t *testing.T) {
	t.Parallel()
	n, g := guarded(t, setup{Option: offloadNoStamps, Segment: offloadDropsPort, Config: offloadOn})
	families := []lab.Family{lab.IPv4, lab.IPv6}
	for _, f := range families {
		for range 2 {
			client, server := n.scriptTo(f, 80)
			client.relay(syn(hexLinux), syn(hexLinuxNoStamps))
			server.pass(synAck(hexMSS, "0101", hexSACK))
		}
		client, _ := n.scriptTo(f, 23)
		client.lose(syn(hexWindows))
	}
	eventually(t, "the copies", func() bool { return g.status().Offload.Copied == 10 })

	host := func(address netip.Addr) hosts.Host {
		t.Helper()
		list := opsDecode[hosts.List](t, g.expectReport(t, "hosts --json --address "+address.String()))
		if len(list.Hosts) != 1 {
			t.Fatalf("for %v hosts lists %+v", address, list)
		}
		return list.Hosts[0]
	}
	for _, f := range families {
		client, counts := host(n.Client.Addr(f)), map[string]uint64{}
		for _, c := range client.Fingerprints {
			counts[fmt.Sprint(c.Fingerprint.Layout, " ", c.Fingerprint.Window, " ", c.Fingerprint.InitialTTL)] += c.Count
		}
		for _, e := range client.Explanations {
			counts[e.Reason] += e.Count
		}
		// The fingerprints are those of the SYNs as they came, with their timestamps.
		want := map[string]uint64{
			"mss,sack_permitted,timestamps,nop,window_scale 65535 64": 2, "no timestamps": 2,
			"mss,nop,window_scale,nop,nop,sack_permitted 65535 64": 1, "no telnet": 1,
		}
		if client.SYNs != 3 || !maps.Equal(counts, want) || !slices.Equal(slices.Sorted(slices.Values(client.Ports)), []uint16{23, 80}) ||
			!slices.Contains(client.Offered, "timestamps") || !slices.Equal(client.Agreed, []string{"mss", "sack_permitted"}) {
			t.Errorf("the client is %+v", client)
		}
		if server := host(n.Server.Addr(f)); server.SYNs != 0 || server.SYNACKs != 2 {
			t.Errorf("the server is %+v", server)
		}
	}
	g.expectNothingQueued()
}

func TestOffloadCopiesWhatItDoesNotAudit(t *testing.T) {
	t.Parallel()
	const handshakes = 3 * ruleset.AuditBurst
	n, g := guarded(t, setup{Option: offloadNoStamps, Config: offloadOn})
	client, server := n.script(lab.IPv4)
	for range handshakes {
		client.Addr = netip.AddrPortFrom(client.Addr.Addr(), n.freshPort())
		check(t, n.Client.Mute(client.Addr.Port()))
		client.relay(syn(hexLinux), syn(hexLinuxNoStamps))
		server.pass(synAck(hexMSS))
	}
	eventually(t, "every copy, and a burst of audits in each phase", func() bool {
		o := g.status().Offload
		return o.Copied == 2*handshakes && o.Audited >= 2*ruleset.AuditBurst
	})
	if g.expectNothingQueued(); g.status().Offload.Mismatches != 0 {
		t.Errorf("the kernel has %+v", g.status().Offload)
	}
}
