package queue

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"aggfw/internal/testbed/lab"
	"aggfw/internal/wire/segment"
)

// obedient steers as the data of a segment says, and logs that data, with a star
// if the packet was followed. It ignores a retransmission, which a busy machine may cause.
func obedient(seen *log[string], onSYN Steer) handlerFunc {
	var known sync.Map
	return func(p *Packet) Verdict {
		s := parse(p.Data)
		if s.Flags.Has(segment.SYN) {
			return Verdict{Steer: onSYN}
		}
		text := string(s.Data())
		if _, repeated := known.LoadOrStore(fmt.Sprint(s.Src, s.Dst, s.Seq, text), true); repeated || text == "" {
			return Verdict{}
		}
		if p.Followed {
			seen.add(text + "*")
		} else {
			seen.add(text)
		}
		return Verdict{Steer: map[string]Steer{"watch": Watch, "follow": Follow, "release": Release}[text]}
	}
}

func TestSteeringDecidesWhichLaterSegmentsAreQueued(t *testing.T) {
	for name, c := range map[string]struct {
		onSYN      Steer
		said, seen string
	}{
		"ordinary":          {AsBefore, "a b", ""},
		"watched":           {Watch, "a b release c d", "a b release"},
		"followed":          {Follow, "a b release c d", "a* b* release*"},
		"watched, followed": {Watch, "a follow b watch c", "a follow b* watch* c*"},
	} {
		t.Run(name, func(t *testing.T) {
			var seen log[string]
			r := newRig(t).open(testConfig(), obedient(&seen, c.onSYN)).run()
			for _, f := range []lab.Family{lab.IPv4, lab.IPv6} {
				from, to := r.through(f)
				for text := range strings.FieldsSeq(c.said) {
					say(t, from, to, text)
					from, to = to, from
				}
				if got := seen.take(); !slices.Equal(got, strings.Fields(c.seen)) {
					t.Errorf("%v: the handler saw %q, want %q", f, got, c.seen)
				}
			}
		})
	}
}

func TestAWatchAfterAReleaseIsNotLost(t *testing.T) {
	var seen log[string]
	r := newRig(t).open(testConfig(), obedient(&seen, Watch)).run()
	p := r.probes(lab.IPv4)
	send := func(text string, options ...byte) {
		spec := p.spec(1, segment.ACK)
		spec.Seq, spec.Ack, spec.Data, spec.Options = probeISN+1, 1, []byte(text), options
		check(t, r.Client.Ifaces[0].Send(spec.Append(nil)))
		p.arrived()
	}
	p.syns(1)
	p.arrived()
	p.answer(1)

	send("release")
	send("unseen")
	send("other kind", 254, 2)
	send("inspected kind", 1, 1, 253, 2)
	send("follow", 253, 2)
	send("seen")
	if got, want := seen.take(), []string{"release", "inspected kind", "follow", "seen*"}; !slices.Equal(got, want) {
		t.Errorf("the handler saw %q, want %q", got, want)
	}
}

func TestAFollowOutlivesTheProcessAndLeavesNoMark(t *testing.T) {
	var seen log[string]
	r := newRig(t)
	r.nft("add table inet other; add chain inet other c { type filter hook postrouting priority 0; }; add rule inet other c meta mark != 0 drop")
	r.open(testConfig(), obedient(&seen, Follow)).run()
	client, server := r.through(lab.IPv4)
	check(t, r.stop())
	say(t, client, server, "unattended")
	r.open(testConfig(), obedient(&seen, AsBefore)).run()
	say(t, client, server, "again")
	if got := seen.take(); !slices.Contains(got, "again*") {
		t.Errorf("the next run saw %q", got)
	}
}

func TestTheRulesLookForWatchesOnlyWhileThereAreSome(t *testing.T) {
	var seen log[string]
	cfg := testConfig()
	cfg.Input, cfg.Output = true, true
	r := newRig(t).open(cfg, obedient(&seen, Watch)).run()
	idle := r.nft("list table inet aggfw")
	if strings.Contains(idle, "@watched4 goto") {
		t.Fatalf("with no watch:\n%s", idle)
	}
	for range 2 {
		client, server := r.through(lab.IPv4)
		r.table.commitWatches(time.Now().Add(2 * watchingLingers))
		say(t, client, server, "a")
		say(t, server, client, "release")
		if got := seen.take(); !slices.Equal(got, []string{"a", "release"}) {
			t.Errorf("the handler saw %q", got)
		}
		r.table.commitWatches(time.Now())
		if got := r.nft("list table inet aggfw"); strings.Count(got, "@watched4 goto") != 3 {
			t.Errorf("just after the release:\n%s", got)
		}
		r.table.commitWatches(time.Now().Add(4 * watchingLingers))
		if got := r.nft("list table inet aggfw"); got != idle {
			t.Errorf("long after the release:\n%s", got)
		}
	}
	if differ, err := r.table.manifest.Load().RulesDiffer(r.guard.reader); differ || err != nil || r.Stats().Restores != 0 {
		t.Errorf("the rules differ: %t, %v, after %d restores", differ, err, r.Stats().Restores)
	}
}

func TestAWatchHoldsAfterTheRulesForABridgeWereRefused(t *testing.T) {
	var seen log[string]
	r := newRig(t).open(testConfig(), obedient(&seen, Watch))
	r.table.bridged = true // as setBridges leaves it then
	client, server := r.run().through(lab.IPv4)
	say(t, client, server, "a")
	if got := seen.take(); !slices.Equal(got, []string{"a"}) {
		t.Errorf("the handler saw %q", got)
	}
}

func TestNoSYNOrInspectedKindPassesForAnOrdinarySegment(t *testing.T) {
	const timestamps = "\x01\x01\x08\x0a12345678"
	segments := []struct {
		flags   segment.Flags
		options string
	}{
		1: {segment.ACK, ""},
		2: {segment.ACK, timestamps},
		3: {segment.SYN, ""},
		4: {segment.SYN | segment.ACK, timestamps},
		5: {segment.ACK, timestamps + "\xfd\x04ab"},
		6: {segment.ACK, "\x01\x01\xfd\x0a12345678"},
		7: {segment.ACK, "\x01\x01\x08\x061234\xfd\x04ab"},
		8: {segment.ACK, "\xfd\x04ab"},
	}
	for kind, passing := range map[uint8][]uint16{253: {1, 2}, 8: {1, 6, 8}} {
		for _, f := range []lab.Family{lab.IPv4, lab.IPv6} {
			cfg := testConfig()
			cfg.InspectKinds = []uint8{kind}
			p := newRig(t).open(cfg, func(*Packet) Verdict { return Verdict{Action: Drop} }).run().probes(f)
			for port := 1; port < len(segments); port++ {
				spec := p.spec(uint16(port), segments[port].flags)
				spec.Options = []byte(segments[port].options)
				check(t, p.Client.Ifaces[0].Send(spec.Append(nil)))
			}
			p.expect(passing...)
		}
	}
}

func TestInvalidSegmentsAreQueuedOnlyOnAWatchedConnection(t *testing.T) {
	for name, c := range map[string]struct {
		onSYN    Steer
		answered bool
		seen     []string
	}{
		"ordinary":           {AsBefore, true, nil},
		"watched":            {Watch, true, []string{"invalid"}},
		"followed":           {Follow, true, []string{"invalid*"}},
		"one direction only": {Follow, false, []string{"invalid*"}},
	} {
		t.Run(name, func(t *testing.T) {
			var seen log[string]
			r := newRig(t).open(testConfig(), obedient(&seen, c.onSYN)).run()
			p := r.probes(lab.IPv4)
			p.syns(1)
			if p.arrived(); c.answered {
				p.answer(1)
			}
			check(t, r.stop())
			r.open(testConfig(), obedient(&seen, AsBefore)).run()

			spec := p.spec(1, segment.FIN) // without ACK
			spec.Data = []byte("invalid")
			check(t, r.Client.Ifaces[0].Send(spec.Append(nil)))
			if p.arrived(); !slices.Equal(seen.take(), c.seen) {
				t.Errorf("want the handler to see %q", c.seen)
			}
		})
	}
}

func TestBothDirectionsReachOneWorkerAndAllWorkersAreUsed(t *testing.T) {
	cfg := testConfig()
	cfg.Workers = 3
	var seen log[[2]int]
	handlers := make([]Handler, cfg.Workers)
	for i := range handlers {
		handlers[i] = handlerFunc(func(p *Packet) Verdict {
			s := parse(p.Data)
			seen.add([2]int{int(s.Src.Port() ^ s.Dst.Port()), i})
			return Verdict{}
		})
	}
	r := newRig(t)
	// Some kernels hashed the flow label in place of the ports.
	check(t, r.Server.Sysctl("net.ipv6.auto_flowlabels=0"))
	var err error
	r.Queue, err = r.tryOpenWith(cfg, handlers)
	check(t, err)
	r.run()
	for _, f := range []lab.Family{lab.IPv4, lab.IPv6} {
		used := map[int]bool{}
		for range 60 {
			r.through(f)
			got := seen.take()
			if len(got) < 2 || len(slices.Compact(got)) != 1 {
				t.Fatalf("%v: a handshake went to (connection, worker) %v", f, got)
			}
			used[got[0][1]] = true
		}
		if len(used) != cfg.Workers {
			t.Errorf("%v: only workers %v were used", f, used)
		}
	}
}

func TestMarksAndLabelsAreLeftAlone(t *testing.T) {
	for _, mark := range []uint32{0x10000000, 0x40000000, 0x41230f00, 0x6d6f6c65, 0xffffffff} {
		var seen log[string]
		r := newRig(t).open(testConfig(), obedient(&seen, Follow)).run()
		// Only a packet with just the mark and the label that it was given gets through.
		r.nft(fmt.Sprintf(`add table inet other
			add chain inet other before { type filter hook forward priority 0; }
			add rule inet other before meta mark set %#x
			add rule inet other before tcp flags == syn ct label set 40
			add chain inet other after { type filter hook forward priority 11; policy drop; }
			add rule inet other after ct label 120 drop
			add rule inet other after meta mark %#[1]x ct label 40 accept`, mark))
		client, server := r.through(lab.IPv4)
		say(t, client, server, "release")
		say(t, server, client, "unseen")
		if got := seen.take(); len(got) == 0 || got[0] != "release*" || slices.Contains(got, "unseen") {
			t.Errorf("%#x: the handler saw %q", mark, got)
		}
		if rules := r.nft("list table inet aggfw"); strings.Contains(rules, "mark") {
			t.Errorf("a rule has to do with marks:\n%s", rules)
		}
	}
}

func TestSteeringDoesNotSpoilRoutingByMark(t *testing.T) {
	cfg := testConfig()
	cfg.Forward, cfg.Output = false, true
	r := newRig(t).open(cfg, obedient(new(log[string]), Follow)).run()
	// Only packets with exactly this mark go to the server. The rest go astray.
	const mark, table = 0x6d6f6c65, 77
	addr := netip.MustParseAddr("203.0.113.9")
	check(t, r.Server.Ifaces[0].AddAddr(netip.PrefixFrom(addr, 32)))
	check(t, r.gateway.DefaultRoute(r.Client.Addr(lab.IPv4)))
	check(t, r.gateway.Netlink.RouteAdd(&netlink.Route{Table: table, Gw: r.Server.Addr(lab.IPv4).AsSlice()}))
	rule := netlink.NewRule()
	rule.Mark, rule.Table = mark, table
	check(t, r.gateway.Netlink.RuleAdd(rule))

	client, server := r.connect(r.gateway, r.Server, addr, lab.Socket{Control: func(fd int) error {
		return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_MARK, mark)
	}})
	say(t, client, server, "hello")
}

func TestLoopbackIsJudgedOnce(t *testing.T) {
	for _, hooks := range [][2]bool{{true, false}, {false, true}, {true, true}} {
		cfg := testConfig()
		cfg.Input, cfg.Output, cfg.FailClosed = hooks[0], hooks[1], true
		var seen log[segment.Flags]
		r := newRig(t).open(cfg, func(p *Packet) Verdict {
			if s := parse(p.Data); s.Flags.Has(segment.SYN) {
				seen.add(s.Flags)
			}
			return Verdict{Steer: Watch}
		}).run()
		for _, addr := range []netip.Addr{netip.IPv6Loopback(), netip.MustParseAddr("127.0.0.1"), r.gateway.Addr(lab.IPv4)} {
			client, server := r.connect(r.gateway, r.gateway, addr, lab.Socket{})
			if got := seen.take(); len(got) != 2+int(retransmitted(t, client)+retransmitted(t, server)) {
				t.Errorf("input and output %v, to %v: judged %v", hooks, addr, got)
			}
			// Full segments here are longer than a queue can copy.
			say(t, client, server, strings.Repeat("x", 1<<20))
		}
	}
}

func retransmitted(t *testing.T, conn *net.TCPConn) uint32 {
	info, err := lab.InfoOf(conn)
	check(t, err)
	return info.TCP.Total_retrans
}

func TestRejectResetsBothEndsAndItsResetIsNotJudged(t *testing.T) {
	needEdits(t)
	for _, f := range []lab.Family{lab.IPv4, lab.IPv6} {
		cfg := testConfig()
		cfg.Output = true
		r := newRig(t)
		r.nft("add table inet other; add chain inet other c { type filter hook postrouting priority 0; }; add rule inet other c meta mark != 0 drop")
		var toServer log[segment.Flags]
		r.open(cfg, func(p *Packet) Verdict {
			s := parse(p.Data)
			if s.Dst.Addr() == r.Server.Addr(f) && s.Flags.Has(segment.RST) && p.In.Name == "" {
				toServer.add(s.Flags)
			}
			if len(s.Data()) == 0 {
				return Verdict{Steer: Watch}
			}
			reset := segment.Spec{Src: s.Src, Dst: s.Dst, Seq: s.Seq, Ack: s.Ack, Flags: segment.RST | segment.ACK}
			return Verdict{Action: Reject, Reset: reset.Append(nil)}
		}).run()
		client, server := r.through(f)
		_, err := client.Write([]byte("no"))
		check(t, err)
		for _, conn := range []*net.TCPConn{client, server} {
			if _, err := conn.Read(make([]byte, 1)); err == nil || !strings.Contains(err.Error(), "reset by peer") {
				t.Errorf("%v: %v read: %v", f, conn.LocalAddr(), err)
			}
		}
		if s, judged := r.counts(), toServer.take(); s.Resets == 0 || s.ResetErrors != 0 || len(judged) != 0 {
			t.Errorf("%v: counted %+v, and judged %v", f, s, judged)
		}
	}
}

func TestRejectsBeyondTheLimitOnlyDrop(t *testing.T) {
	for _, limit := range []int{0, 3} {
		cfg := testConfig()
		cfg.ResetsPerSecond = limit
		r := newRig(t).open(cfg, func(*Packet) Verdict { return Verdict{Action: Reject, Reset: []byte("not IP")} })
		p := r.probes(lab.IPv4)
		p.syns(span(1, 100)...)
		r.run()
		p.expect()
		s, resets := r.counts(), uint64(len(received(p.atClient)))
		if s.Resets != resets || s.ResetErrors != resets || s.ResetsLimited != 100-resets || resets < uint64(limit) || resets > uint64(20*limit) {
			t.Errorf("limit %d: %d resets came, and it counted %+v", limit, resets, s)
		}
	}
}
