package integration

import (
	"strings"
	"testing"

	"aggfw/internal/testbed/lab"
)

// With room for one handshake, the kernel's history has two entries in each family.
const offloadTinyHistory = offloadOn + "state: {handshakes: 1}\n"

// Under this rule a SYN-ACK's outcome depends on whether its SYN is remembered.
const offloadNeedsHistory = `drop contains "alone" if "no_syn_seen" in input.anomalies`

// reusePorts makes new handshakes between the same ports, under offloadNoStamps.
func reusePorts(client, server *actor, handshakes int) {
	client.n.tb.Helper()
	for range handshakes {
		client.ISN++
		client.relay(syn(hexLinux), syn(hexLinuxNoStamps))
		server.pass(synAck(hexMSS))
	}
}

func TestOffloadJudgesWhatItHasNoRoomToRemember(t *testing.T) {
	t.Parallel()
	n, g := guarded(t, setup{Option: offloadNoStamps + "\n" + opsClamp(1400), Config: offloadTinyHistory})
	offered := strings.Replace(hexLinuxNoStamps, hexMSS, hexMSSOf(1400), 1)
	bothFamilies(t, func(t *testing.T, f lab.Family) {
		var clients, servers []*actor
		for range 3 {
			client, server := n.in(t).script(f)
			client.relay(syn(hexLinux), syn(offered))
			clients, servers = append(clients, client), append(servers, server)
		}
		// The first answer finds its SYN and no room for itself, and the last finds neither.
		for _, i := range []int{0, 2, 0} {
			servers[i].relay(synAck(hexMSS, hexSACK), synAck(hexMSSOf(1400), hexSACK))
		}
		clients[1].relay(syn(hexLinux), syn(offered))
	})
	g.expectNothingQueued()
	eventually(t, "the audit", func() bool { o := g.status().Offload; return o.Audited >= 10 && o.Audited == o.Copied })
	// A SYN whose answer could not be remembered is forgotten, so a repeat of that answer is alone.
	if s := g.status(); s.Offload.Untracked != 2 || s.Anomalies["no_syn_seen"] != 4 || s.Offload.Segments != 14 || s.Offload.Mismatches != 0 {
		t.Errorf("the anomalies are %v, with %+v", s.Anomalies, s.Offload)
	}
}

func TestOffloadQueuesASYNThatItMustRememberAndCannot(t *testing.T) {
	t.Parallel()
	n, g := guarded(t, setup{Option: offloadNoStamps, Segment: offloadNeedsHistory, Config: offloadTinyHistory})
	for range 2 {
		client, _ := n.script(lab.IPv4)
		client.relay(syn(hexLinux), syn(hexLinuxNoStamps))
	}
	g.expectNothingQueued()
	client, server := n.script(lab.IPv4)
	client.relay(syn(hexLinux), syn(hexLinuxNoStamps))
	server.pass(synAck(hexMSS, hexSACK))
	if o := g.status().Offload; g.queued() != 2 || o.Segments != 2 || o.Untracked != 0 {
		t.Errorf("%d segments were queued, with %+v", g.queued(), o)
	}
}

func TestOffloadQueuesAnAnswerThatItMustRememberAndCannot(t *testing.T) {
	t.Parallel()
	n, g := guarded(t, setup{Option: offloadNoStamps, Segment: offloadNeedsHistory, Config: offloadTinyHistory})
	var server *actor
	for range 2 {
		var client *actor
		client, server = n.script(lab.IPv4)
		client.relay(syn(hexLinux), syn(hexLinuxNoStamps))
	}
	g.expectNothingQueued()
	// If the SYN were forgotten to make room, the repeat would be dropped.
	server.pass(synAck(hexMSS, hexSACK))
	server.pass(synAck(hexMSS, hexSACK))
	if g.queued() != 2 {
		t.Errorf("%d segments were queued, want both answers", g.queued())
	}
}

func TestOffloadKeepsPortsThatAreUsedAgainAfterAFullHistory(t *testing.T) {
	t.Parallel()
	n, g := guarded(t, setup{Option: offloadNoStamps, Config: offloadTinyHistory})
	bothFamilies(t, func(t *testing.T, f lab.Family) {
		var client, server *actor
		for range 3 {
			client, server = n.in(t).script(f)
			client.relay(syn(hexLinux), syn(hexLinuxNoStamps))
		}
		// Room comes between the last SYN and its answer, as it does all the time in a flood.
		nftOn(t, n.Gateway, "flush map inet aggfw", map[lab.Family]string{lab.IPv4: "handshakes4", lab.IPv6: "handshakes6"}[f])
		server.pass(synAck(hexMSS, hexSACK))
		client.ISN += 100000
		client.relay(syn(hexLinux), syn(hexLinuxNoStamps))
		server.pass(synAck(hexMSS, hexSACK))
	})
	if g.expectNothingQueued(); g.status().Offload.Untracked != 2 {
		t.Errorf("the kernel has %+v, want an untracked SYN in each family", g.status().Offload)
	}
}

func TestOffloadStopsRecordingPortsThatAreUsedTooOften(t *testing.T) {
	t.Parallel()
	const handshakes = 100
	n, g := guarded(t, setup{Option: offloadNoStamps, Config: offloadOn})
	bothFamilies(t, func(t *testing.T, f lab.Family) {
		client, server := n.in(t).script(f)
		before := g.status().Offload.Untracked
		eventually(t, "a SYN that is not recorded", func() bool {
			reusePorts(client, server, handshakes)
			return g.status().Offload.Untracked > before
		})
		// The entry that stands for them stays, so none is deleted and added again.
		before = g.status().Offload.Untracked
		reusePorts(client, server, handshakes)
		other, _ := n.in(t).scriptTo(f, server.Addr.Port())
		other.relay(syn(hexLinux), syn(hexLinuxNoStamps))
		if untracked := g.status().Offload.Untracked - before; untracked != handshakes {
			t.Errorf("%d more SYNs went unrecorded, want %d, and not the other client's", untracked, handshakes)
		}
	})
	if g.expectNothingQueued(); g.status().Offload.Mismatches != 0 {
		t.Errorf("the kernel has %+v", g.status().Offload)
	}
}

func TestOffloadQueuesPortsThatAreUsedTooOftenIfItMustRemember(t *testing.T) {
	t.Parallel()
	n, g := guarded(t, setup{Option: offloadNoStamps, Segment: offloadNeedsHistory, Config: offloadOn})
	client, server := n.script(lab.IPv4)
	eventually(t, "the daemon to take over", func() bool {
		reusePorts(client, server, 100)
		return g.queued() > 0
	})
	if o := g.status().Offload; o.Segments == 0 || o.Untracked != 0 {
		t.Errorf("the kernel has %+v", o)
	}
}

func TestOffloadRemembersAConnectionThatRepeatsItselfFast(t *testing.T) {
	t.Parallel()
	n, g := guarded(t, setup{Option: offloadNoStamps, Config: offloadOn})
	bothFamilies(t, func(t *testing.T, f lab.Family) {
		client, server := n.in(t).script(f)
		before := g.queued()
		for range 200 {
			client.relay(syn(hexLinux), syn(hexLinuxNoStamps))
			server.pass(synAck(hexMSS, hexSACK))
		}
		if g.queued() != before {
			t.Error("a repeat was queued")
		}
		// Only one who knows the SYN can tell that the server was never offered these.
		server.pass(synAck(hexMSS, hexSACK, hexTimestamps))
	})
	if s := g.status(); s.Offload.Untracked != 0 || s.Anomalies["no_syn_seen"] != 0 || s.Anomalies["unoffered"] != 2 {
		t.Errorf("the anomalies are %v, with %+v", s.Anomalies, s.Offload)
	}
}

func TestOffloadQueuesAThirdDifferentAnswer(t *testing.T) {
	t.Parallel()
	n, g := guarded(t, setup{Config: offloadOn})
	bothFamilies(t, func(t *testing.T, f lab.Family) {
		before := g.queued()
		client, server := n.in(t).script(f)
		client.pass(syn(hexLinux))
		for _, acknowledged := range []uint32{8, 1, 1, 1} {
			server.pass(synAck(hexLinux).at(0, acknowledged))
		}
		if g.queued() != before {
			t.Error("an answer was queued")
		}
		// The daemon must learn of the one that acknowledged the SYN.
		server.pass(synAck(hexLinux).at(0, 8))
		if g.expectAgreed(client, "mss", "sack_permitted", "timestamps", "window_scale"); g.queued() != before+1 {
			t.Errorf("%d segments were queued, want the last", g.queued()-before)
		}
	})
}

func TestOffloadKeepsAClampToThePathForALaterSYN(t *testing.T) {
	t.Parallel()
	n, g := guarded(t, setup{Option: `rewrite contains {"value": input.path_mss} if { input.option.name == "mss"; "ece" in input.tcp.flags }`, Config: offloadOn})
	client, _ := n.script(lab.IPv4)
	first, clamped := syn(hexMSSOf(8960)), syn(hexMSS)
	first.Flags, clamped.Flags = first.Flags|0xc0, clamped.Flags|0xc0
	client.relay(first, clamped)
	g.expectNothingQueued()
	client.relay(syn(hexMSSOf(8960)), syn(hexMSS)) // it gives up ECN
}

// The kernel compares sequence numbers in parts, so each bit is tried.
func TestOffloadTellsARepeatedSYNFromANewConnection(t *testing.T) {
	t.Parallel()
	n, g := guarded(t, setup{Option: offloadNoStamps, Config: offloadOn})
	bothFamilies(t, func(t *testing.T, f lab.Family) {
		before := g.queued()
		for bit := range 32 {
			client, _ := n.in(t).script(f)
			client.pass(syn(hexMSS))
			client.ISN ^= 1 << bit
			client.relay(syn(hexLinux), syn(hexLinuxNoStamps))
			if g.queued() != before {
				t.Fatalf("a SYN that differs in bit %d of its sequence number was taken for a repeat", bit)
			}
		}
		// Only the daemon judges a repeat that offers more.
		client, _ := n.in(t).script(f)
		client.pass(syn(hexMSS))
		client.send(syn(hexLinux))
		eventually(t, "the repeat to be queued", func() bool { return g.queued() == before+1 })
	})
}

// The first lookup is by the ports alone, which other connections may have too.
func TestOffloadQueuesOnlyTheConnectionThatWasHandedOver(t *testing.T) {
	t.Parallel()
	n, g := guarded(t, setup{Option: offloadNoStamps, Config: offloadOn})
	odd, oddServer := n.script(lab.IPv4)
	odd.pass(syn(hexMSS, "fd041234"))
	oddServer.pass(synAck(hexMSS))
	if g.queued() != 2 {
		t.Fatalf("%d segments were queued, want both", g.queued())
	}
	*n.ports -= 2
	client, server := n.script(lab.IPv6)
	if client.Addr.Port() != odd.Addr.Port() || server.Addr.Port() != oddServer.Addr.Port() {
		t.Fatalf("%v and %v do not have the ports of %v and %v", client.Addr, server.Addr, odd.Addr, oddServer.Addr)
	}
	client.relay(syn(hexLinux), syn(hexLinuxNoStamps))
	if server.pass(synAck(hexMSS)); g.queued() != 2 {
		t.Errorf("%d segments of another connection were queued", g.queued()-2)
	}
}

// A watch outlasts the kernel's note that the daemon has the connection.
func TestOffloadLeavesAWatchedConnectionToTheDaemon(t *testing.T) {
	t.Parallel()
	n, g := guarded(t, setup{Segment: `watch contains "a small window" if input.tcp.window == 1024`, Config: offloadOn})
	bothFamilies(t, func(t *testing.T, f lab.Family) {
		before := g.queued()
		client, server := n.in(t).script(f)
		first := syn(hexLinux)
		first.Window = 1024
		client.pass(first)
		server.pass(synAck(hexLinux))
		nftOn(t, g.Host, "flush set inet aggfw queued_ports")
		if server.pass(synAck(hexLinux)); g.queued() != before+3 {
			t.Errorf("%d segments were queued, want all three", g.queued()-before)
		}
		other, _ := n.in(t).script(f)
		if other.pass(syn(hexLinux)); g.queued() != before+3 {
			t.Error("a connection that is not watched was queued")
		}
	})
}

// A bit that was not offered is cleared. But if the answer also echoes another timestamp than
// the latest SYN's, it is to a copy that went by unseen, and the handshake must begin again.
func TestOffloadTellsTheDaemonTheTimestampOfASYN(t *testing.T) {
	t.Parallel()
	const sackBit, first, second = "fd05a660 60", "a1a2a3a4", "b1b2b3b4"
	n, g := guarded(t, setup{Config: offloadOn})
	answer := func(echo, bit string) step { return synAck(hexMSS, "080a 00000001", echo, "01", bit) }
	bothFamilies(t, func(t *testing.T, f lab.Family) {
		offer := func(timestamps ...string) (server *actor) {
			before := g.queued()
			client, server := n.in(t).script(f)
			for _, value := range timestamps {
				client.pass(syn(hexMSS, "0101 080a", value, "00000000 01", hexScale))
			}
			if g.queued() != before {
				t.Fatal("a SYN was queued")
			}
			return server
		}
		offer(first).relay(answer(first, sackBit), answer(first, blank(sackBit)))
		offer(first, second).relay(answer(second, sackBit), answer(second, blank(sackBit)))
		for _, server := range []*actor{offer(second), offer(first, second)} {
			server.send(answer(first, sackBit))
			server.expectReset()
		}
	})
}
