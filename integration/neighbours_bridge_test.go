package integration

import (
	"net/netip"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"aggfw/internal/testbed/lab"
)

func TestNeighbourBridgeLosesNothingAndIsJudgedOnce(t *testing.T) {
	t.Parallel()
	for name, script := range map[string]string{
		"plain":       "true",
		"promiscuous": "ip link set br0 promisc on",
		// With nothing learnt, each frame is copied to every port.
		"flooding": `for n in 1 2; do ip link add port$n type veth peer far$n; ip link set far$n up; ip link set port$n master br0 up; done
			ip link set br0 type bridge ageing_time 0`,
	} {
		for _, config := range []string{"dry_run: false", "conntrack: false"} {
			t.Run(name+","+config, func(t *testing.T) {
				t.Parallel()
				n := newNetwork(t, lab.ChainConfig{})
				// As under Docker, conntrack is on in any case, and the bridge comes after the gateway.
				nftOn(t, n.Gateway, "table inet other { chain c { type filter hook forward priority 0; ct state invalid drop; }; }")
				g := startGateway(t, n.Gateway, setup{Option: daemonRule, Config: daemonClosed + config})
				n.bridgeLinks()
				shellOn(t, n.Gateway, script)
				eventually(t, "the rules to know the bridge", func() bool {
					return strings.Contains(nftOn(t, n.Gateway, "list table inet aggfw"), "02:00:00:00:ff:01")
				})
				bothFamilies(t, func(t *testing.T, f lab.Family) {
					client, server := n.in(t).script(f)
					before := g.status().Segments["syn"].Total()
					client.relay(syn(hexSACK), syn(blank(hexSACK))) // sent once, so a loss would show
					server.pass(synAck())
					if judged := g.status().Segments["syn"].Total() - before; judged != 1 {
						t.Errorf("the SYN was judged %d times", judged)
					}
					// Conntrack picks this up as a new connection.
					stray, _ := n.in(t).script(f)
					stray.pass(ack("fd041234"))
					n.in(t).connect(f, lab.Socket{}).expectJudged()
				})
			})
		}
	}
}

func TestNeighbourBridgePortIsNamedToPolicy(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, lab.ChainConfig{})
	n.bridgeLinks()
	shellOn(t, n.Gateway, "ip link set br0 promisc on")
	startGateway(t, n.Gateway, setup{
		Option: `
strip contains "from lan" if { input.option.name == "sack_permitted"; input.client.bridge_port == "lan"; input.client.iface == "br0" }
strip contains "to wan" if { input.option.name == "user_timeout"; input.server.bridge_port == "wan"; input.server.iface == "br0" }
` + rejectExperiment,
		Segment: opsRejectPort,
	})
	bothFamilies(t, func(t *testing.T, f lab.Family) {
		_, fromWAN := n.in(t).script(f)
		fromWAN.pass(syn(hexSACK, hexUserTimeout)) // which also shows the bridge where the server is

		client, server := n.in(t).script(f)
		client.relay(syn(hexSACK, hexUserTimeout), syn(blank(hexSACK), blank(hexUserTimeout)))
		server.relay(synAck(hexUserTimeout), synAck(blank(hexUserTimeout)))
		client.send(ack("fd041234"))
		server.expectReset()
		client.expectReset()

		expectRefused(t, n.Client, n.in(t).listen(f, 23, lab.Socket{}).Addr)
	})
}

func TestNeighbourBridgePortIsKnownForABusyServer(t *testing.T) {
	t.Parallel()
	const burst = 500
	n := newNetwork(t, lab.ChainConfig{})
	n.bridgeLinks()
	g := startGateway(t, n.Gateway, setup{Segment: `drop contains "unknown" if { input.phase == "syn"; input.destination.bridge_port != "wan" }`})
	bothFamilies(t, func(t *testing.T, f lab.Family) {
		client, server := n.in(t).script(f)
		server.pass(synAck()) // which shows the bridge where the server is
		before, first := g.status().Segments["syn"].Total(), client.Addr.Port()
		for i := range 2 * burst { // one connection that repeats itself, and then many
			client.Addr = netip.AddrPortFrom(client.Addr.Addr(), first+uint16(max(i-burst, 0)))
			client.pass(syn(hexMSS))
		}
		if s := g.status(); s.Segments["syn"].Total() != before+2*burst || s.Stopped.Total() != 0 {
			t.Errorf("the gateway judged %v and stopped %v", s.Segments["syn"], s.Stopped)
		}
	})
}

func TestNeighbourBridgeLeavesRoutedAndLocalTrafficToTheirHooks(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, lab.ChainConfig{})
	// lan is a port of a bridge that has its addresses, as on Docker's or a home router's.
	shellOn(t, n.Gateway, `
		ip link add br0 type bridge nf_call_iptables 1 nf_call_ip6tables 1 mcast_snooping 0
		ip addr flush dev lan; ip link set lan master br0; ip link set br0 up promisc on
		ip addr add 192.0.2.1/24 dev br0; ip addr add 2001:db8:1::1/64 dev br0 nodad`)
	g := startGateway(t, n.Gateway, setup{
		Option: `strip contains "out" if { input.option.name == "sack_permitted"; input.client.bridge_port == "lan"; input.server.iface == "wan" }`,
		Config: daemonClosed,
	})
	n.expectJudged()
	g.expectOneNegotiationEach(2)
	g.stop()
	at := netip.AddrPortFrom(n.Gateway.Addr(lab.IPv4), 22)
	connectBetween(t, n.Client, n.Gateway, at, at).exchange(100)
}

func TestNeighbourBridgeWithDNATToItsOwnPortIsJudged(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, lab.ChainConfig{})
	n.bridgeLinks()
	// As for a Kubernetes service whose pod is on the client's bridge.
	nftOn(t, n.Gateway, `table inet nat { chain c { type nat hook prerouting priority -100
		tcp dport 8000 dnat ip to 198.51.100.20; tcp dport 8000 dnat ip6 to 2001:db8:2::20; }; }`)
	startGateway(t, n.Gateway, setup{Option: daemonRule, Config: daemonClosed})
	bothFamilies(t, func(t *testing.T, f lab.Family) {
		connectBetween(t, n.Client, n.Server, netip.AddrPortFrom(n.Server.Addr(f), 8000), netip.AddrPortFrom(n.Gateway.Addr(f), 8000)).expectJudged()
	})
}

func TestNeighbourBridgeRulesCanBeSavedAndLoaded(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, lab.ChainConfig{})
	n.bridgeLinks()
	startGateway(t, n.Gateway, setup{Option: daemonRule, Segment: daemonWatch})
	var saved string
	eventually(t, "a listing with a segment of each family in the maps", func() bool {
		n.expectJudged()
		saved = nftOn(t, n.Gateway, "list ruleset")
		return len(regexp.MustCompile(`(?s)map bridged_to\d {[^}]*elements`).FindAllString(saved, -1)) == 2
	})
	file := filepath.Join(t.TempDir(), "nftables.conf")
	// nft cannot load the xtables target.
	writeFile(t, file, regexp.MustCompile(`(chain queue_\d+ {\n\s*).*`).ReplaceAllString(saved, "${1}drop"))
	nftOn(t, newNetwork(t, lab.ChainConfig{}).Gateway, "-f", file)
}
