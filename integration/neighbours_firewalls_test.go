package integration

import (
	"fmt"
	"net/netip"
	"os/exec"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"aggfw/internal/testbed/lab"
	"aggfw/internal/testbed/testenv"
)

func TestNeighbourMarksMeanNothingToTheGateway(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, lab.ChainConfig{})
	nftOn(t, n.Gateway, `table inet other {
		chain before { type filter hook prerouting priority -150; }
		chain after { type filter hook postrouting priority 0; }
	}`)
	old := n.connect(lab.IPv4, lab.Socket{})
	g := startGateway(t, n.Gateway, setup{Option: daemonRule, Segment: daemonWatch, Config: "dry_run: true"})
	tryMarks := func() {
		// zapret's, one of Cilium's identities, Mullvad's, and each value of the top bits
		marks := []uint32{0x40000000, 0x41230f00, 0x6d6f6c65}
		for top := range uint32(8) {
			marks = append(marks, top<<28|0x80000001)
		}
		for _, mark := range marks {
			nftOn(t, n.Gateway, fmt.Sprintf(`flush table inet other
				add rule inet other before meta l4proto tcp meta mark set %#x
				add rule inet other after meta l4proto tcp meta mark != %#[1]x drop`, mark))
			n.connect(lab.IPv6, lab.Socket{}).exchange(100)
			old.exchange(100)
		}
	}
	tryMarks()
	if judged := g.status().Segments["syn"].Total(); judged < 11 {
		t.Errorf("%d SYNs were judged", judged)
	}
	g.stop()
	tryMarks()
}

func TestNeighbourSplitTunnelKeepsItsMark(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, lab.ChainConfig{})
	shellOn(t, n.Gateway, `for v in -4 -6; do ip $v rule add not fwmark 0x6d6f6c65 lookup 7; done
		ip route add blackhole 198.51.100.20 table 7; ip route add blackhole 2001:db8:2::20 table 7`)
	startGateway(t, n.Gateway, setup{Option: daemonRule, Segment: daemonWatch, Config: "hooks: [output]"})
	bothFamilies(t, func(t *testing.T, f lab.Family) {
		n.in(t).fromGateway().listen(f, 0, lab.Socket{}).connect(withOption(unix.SO_MARK, 0x6d6f6c65)).expectJudged()
	})
}

func TestNeighbourQueueWithItsOwnerDownStaysClosed(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name, program, config string
		queue                 int
		late                  bool
	}{
		{"the usual number", "iptables-nft", "", 100, false},
		{"the gateway's number", "iptables-nft", "queue: {first: 99, workers: 2}", 100, false},
		{"the gateway's number, legacy", "iptables-legacy", "queue: {first: 100}", 100, false},
		{"added later", "iptables-nft", "", 42600, true},
		{"added later, legacy", "iptables-legacy", "", 42600, true},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			n := newNetwork(t, lab.ChainConfig{})
			addRule := func() {
				runOn(t, n.Gateway, testenv.Tool(t, c.program), strings.Fields(fmt.Sprint("-A FORWARD -p tcp --dport ", daemonMuted, " -j NFQUEUE --queue-num ", c.queue))...)
			}
			if !c.late {
				addRule()
			}
			g := startGateway(t, n.Gateway, setup{Option: daemonRule, Config: daemonClosed + c.config})
			if c.late {
				addRule()
			}
			if c.late || c.config != "" {
				g.waitLog("another program's rule uses a queue", "FORWARD")
			}
			n.expectJudged()
			v := n.volley()
			v.send(20)
			v.expect(0, 0)
			bindNeighbour(t, n.Gateway, uint16(c.queue)) // its owner can come back
		})
	}
}

const rejectExperiment = `reject contains "no experiments" if input.option.kind == 253`

func TestNeighbourChainThatDropsLetsNoResetAcross(t *testing.T) {
	t.Parallel()
	for _, priority := range []int{0, 10, 11, 24, 99} {
		n, _ := guarded(t, setup{Option: rejectExperiment})
		client, server := n.script(lab.IPv4)
		client.pass(syn())
		server.pass(synAck())
		nftOn(t, n.Gateway, fmt.Sprintf("table inet other { chain c { type filter hook forward priority %d; meta l4proto tcp drop; }; }", priority))
		client.send(ack("fd041234"))
		server.expectNothing()
	}
}

// withPrivateEtc returns a command that runs a script with its own /run, and its own
// changes to /etc.
func withPrivateEtc(t *testing.T, script string) *exec.Cmd {
	return exec.Command(testenv.Tool(t, "unshare"), "--mount", "sh", "-ec", `
		mount -t tmpfs run /run; mkdir /run/etc /run/work
		mount -t overlay etc -o lowerdir=/etc,upperdir=/run/etc,workdir=/run/work /etc
		`+script)
}

// expectBothFirewalls shows that a firewall which forwards only port 8080 and the
// gateway both do their work.
func expectBothFirewalls(t *testing.T, n *network) {
	bothFamilies(t, func(t *testing.T, f lab.Family) {
		n.in(t).listen(f, 8080, lab.Socket{}).connect(lab.Socket{}).expectJudged()
	})
	atServer := newWiretap(t, n.Server.Ifaces[0])
	closed, _ := n.scriptTo(lab.IPv4, 8081)
	closed.send(syn(hexSACK))
	closed.send(ack("fd041234"))
	// An open port's rejected segment becomes a reset that the firewall lets by, after those.
	client, server := n.scriptTo(lab.IPv4, 8082)
	client.pass(syn())
	server.pass(synAck())
	client.send(ack("fd041234"))
	server.expectReset()
	client.expectReset()
	if crossed := atServer.all(func(s wireSegment) bool { return s.Dst.Port() == 8081 }); len(crossed) != 0 {
		t.Errorf("the closed port received %v", crossed)
	}
}

func TestFirewalldAndTheGatewayBothHold(t *testing.T) {
	t.Parallel()
	n, g := guarded(t, setup{Option: daemonRule + "\n" + rejectExperiment, Config: daemonClosed + "queue: {workers: 1}"})
	firewalld := startProcess(t, n.Gateway, withPrivateEtc(t, `
		cat >/etc/firewalld/policies/through.xml <<-END
			<policy target="DROP"><ingress-zone name="internal"/><egress-zone name="public"/>
			<port port="8080" protocol="tcp"/><port port="8082" protocol="tcp"/></policy>
		END
		echo '<zone><interface name="lan"/></zone>' >/etc/firewalld/zones/internal.xml
		echo '<zone><interface name="wan"/></zone>' >/etc/firewalld/zones/public.xml
		mkdir /run/dbus
		setpriv --pdeathsig KILL `+testenv.Tool(t, "dbus-daemon")+` --nofork --nopidfile --address unix:path=/run/dbus/system_bus_socket \
			--config-file /usr/share/dbus-1/session.conf &
		until [ -S /run/dbus/system_bus_socket ]; do sleep 0.1; done
		exec `+testenv.Tool(t, "firewalld")+` --nofork --nopid --log-target console`))
	eventually(t, "firewalld's rules", func() bool {
		if !firewalld.running() {
			t.Fatal("firewalld ended")
		}
		return strings.Contains(nftOn(t, n.Gateway, "list ruleset"), "dport 8082")
	})
	expectBothFirewalls(t, n)
	if s := g.status(); s.TableRestores != 0 {
		t.Errorf("%d restores", s.TableRestores)
	}
}

func TestUFWAndTheGatewayBothHold(t *testing.T) {
	t.Parallel()
	n, _ := guarded(t, setup{Option: daemonRule + "\n" + rejectExperiment, Config: daemonClosed + "queue: {workers: 1}"})
	// With no sysctl file and no modules, ufw touches nothing outside the namespace.
	ufw := startProcess(t, n.Gateway, withPrivateEtc(t, `
		sed -i '/^IPT_SYSCTL/d; /^IPT_MODULES/d' /etc/default/ufw
		ufw=`+testenv.Tool(t, "ufw")+`
		$ufw logging off; $ufw default deny routed; $ufw route allow 8080/tcp; $ufw route allow 8082/tcp; $ufw --force enable`))
	if o := ufw.wait(); o.Code != 0 {
		t.Fatalf("ufw: %+v", o)
	}
	expectBothFirewalls(t, n)
}

func TestNeighbourSYNPROXYAndTheEndsAgree(t *testing.T) {
	t.Parallel()
	for config, holds := range map[string]bool{
		"hooks: [forward]": false, "hooks: [forward, input, output]": false,
		"queue: {priority: -10}": true, "hooks: [forward, input, output]\nqueue: {priority: -10}": true,
	} {
		t.Run(config, func(t *testing.T) {
			t.Parallel()
			n := newNetwork(t, lab.ChainConfig{})
			testenv.Tool(t, "iptables-nft")
			shellOn(t, n.Gateway, `for iptables in iptables-nft ip6tables-nft; do
				$iptables -t raw -A PREROUTING -i lan -p tcp --syn -j CT --notrack
				$iptables -A FORWARD -i lan -p tcp -m conntrack --ctstate INVALID,UNTRACKED -j SYNPROXY --sack-perm --timestamp --wscale 7 --mss 1460
				$iptables -A FORWARD -m conntrack --ctstate INVALID -j DROP
			done`)
			check(t, n.Gateway.Sysctl("net.netfilter.nf_conntrack_tcp_loose=0"))
			startGateway(t, n.Gateway, setup{Option: `strip contains "no" if input.option.name in {"window_scale", "sack_permitted"}`, Config: config})
			bothFamilies(t, func(t *testing.T, f lab.Family) {
				c := n.in(t).connect(f, lab.Socket{})
				c.exchange(2 << 20)
				client, server := c.info()
				if client.WindowScale != server.WindowScale || client.SACK != server.SACK || holds && (client.WindowScale || client.SACK) {
					t.Errorf("the client has %+v\nand the server %+v", client, server)
				}
			})
		})
	}
}

func TestNeighbourRouterStaysStatelessWithoutConntrack(t *testing.T) {
	t.Parallel()
	n, g := guarded(t, setup{Option: daemonRule + "\n" + rejectExperiment, Segment: daemonWatch, Config: "conntrack: false"})
	n.expectJudged()
	expectRejected := func(f lab.Family) {
		client, server := n.script(f)
		client.pass(syn())
		server.pass(synAck())
		client.send(ack("fd041234"))
		server.expectReset()
		client.expectReset()
	}
	expectRejected(lab.IPv4)
	expectRejected(lab.IPv6)
	n.settle() // which sends UDP
	if tracked := runOn(t, n.Gateway, "cat", "/proc/sys/net/netfilter/nf_conntrack_count"); tracked != "0\n" || g.status().Segments["ack"].Total() == 0 {
		t.Errorf("conntrack has %q entries, and the gateway saw %v", tracked, g.status().Segments)
	}

	// No way of cutting a SYN gets a denied option by, and data in fragments passes.
	bothFamilies(t, func(t *testing.T, f lab.Family) {
		n := n.in(t)
		// Cut at 8, this option is where the second fragment would have a header's length and flags.
		const likeAHeader = "5004 0000"
		for _, at := range []int{8, 16, 24} {
			client, _ := n.script(f)
			client.peer.Addr = n.listen(f, 0, lab.Socket{}).Addr
			for _, fragment := range fragmentsOf(client.segment(syn(likeAHeader, hexMSS, hexScale, hexSACK)), client.Addr.Port(), at) {
				check(t, client.Iface.Send(fragment))
			}
			n.settle()
			if answers := client.tap.all(client.addressed); len(answers) != 0 {
				t.Errorf("a SYN cut at %d was answered: %v", at, answers)
			}
		}
		client, _ := n.script(f)
		client.peer.Addr = netip.AddrPortFrom(n.Server.Addr(f), n.freshPort()) // closed, so its kernel answers
		for _, fragment := range fragmentsOf(client.segment(ack().data(strings.Repeat("x", 200))), client.Addr.Port(), 64) {
			check(t, client.Iface.Send(fragment))
		}
		client.expectReset()
	})
}

func TestNeighbourFlushCannotRemoveAProtectedTable(t *testing.T) {
	t.Parallel()
	s := setup{Option: daemonRule, Segment: daemonWatch, Config: daemonClosed}
	n, g := guarded(t, s)
	g.stop()
	s.Config += "protect_table: true"
	g = startGateway(t, n.Gateway, s)
	if !g.status().TableProtected {
		// Such a kernel must be too old, say so, and still have the table restored.
		var major, minor int
		if _, err := fmt.Sscanf(runOn(t, n.Gateway, "uname", "-r"), "%d.%d", &major, &minor); err != nil || major*100+minor >= 609 {
			t.Fatalf("Linux %d.%d did not protect the table (%v)", major, minor, err)
		}
		g.waitLog("protect_table needs Linux 6.9")
		nftOn(t, n.Gateway, "flush ruleset")
		g.waitLog(restoredLine)
		n.expectJudged()
		return
	}
	v := n.volley()
	for round := range 2 {
		thaw := g.freeze() // so no restore can help
		nftOn(t, n.Gateway, "flush ruleset")
		if o := startProcess(t, n.Gateway, exec.Command(testenv.Tool(t, "nft"), "flush table inet aggfw")).wait(); o.Code == 0 {
			t.Error("another program emptied the table")
		}
		v.send(10)
		thaw()
		v.expect(10*(round+1), 0)
		n.expectJudged()

		g.kill() // the table stays, and the next process takes it over
		v.send(10)
		v.expect(10*(round+1), 0)
		g.restart()
	}
	if s := g.status(); s.TableRestores != 0 || !s.TableProtected {
		t.Errorf("%d restores, protected: %t", s.TableRestores, s.TableProtected)
	}
	g.stop()
	g = startGateway(t, n.Gateway, setup{Option: daemonRule})
	nftOn(t, n.Gateway, "flush ruleset")
	g.waitLog(restoredLine)
	g.stop()
	startGateway(t, n.Gateway, s).stop()
	if o := runAggfw(t, n.Gateway, "cleanup"); o.Code != 0 || nftOn(t, n.Gateway, "list ruleset") != "" {
		t.Errorf("cleanup: %+v", o)
	}
}
