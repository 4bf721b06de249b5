package peer

import (
	"slices"
	"strings"
	"testing"
	"time"

	"aggfw/internal/wire/segment"
)

const bare = "b7e15a9d 00000002 6c3e0000" // a SYN-U's data, with no options and no payload

func TestDualHandshakeFollowsTheTables(t *testing.T) {
	for _, c := range []struct {
		name                 string
		initiator, responder Opening
		agreed               string
		segments             []string
	}{
		{"table 1, legacy", Implicit, Ordinary, "", []string{"1>S |" + bare, "2>S", "1<SA", "2<SA", "1>R", "2>A"}},
		{"table 1, upgraded", Implicit, Implicit, "inner_space", []string{"1>S |" + bare, "2>S", "1<SA |" + bare, "2<SA", "2>R", "1>A"}},
		{"table 2, legacy", Explicit, Ordinary, "", []string{"1>S |" + bare, "2>S fe04a662", "1<SA", "2<SA", "1>R", "2>A"}},
		{"table 2, upgraded", Explicit, Implicit, "inner_space", []string{"1>S |" + bare, "2>S fe04a662", "1<SA |" + bare, "2<RA", "2>R", "1>A"}},
	} {
		onPath(t, c.name, func(p *path) {
			client, server := p.connect(Config{InnerSpace: c.initiator}, Config{InnerSpace: c.responder})
			p.expect(c.segments...)
			p.agree(c.agreed, client, server)
			p.carry(client, server, 100)
		})
	}
}

func TestOnlyOneSYNOfThePairIsRetransmitted(t *testing.T) {
	onPath(t, "both lost", func(p *path) {
		p.lose(0, 1)
		p.connect(Config{InnerSpace: Implicit}, Config{InnerSpace: Implicit})
		p.expect("1>S |"+bare, "2>S", "1>S |"+bare, "1<SA |"+bare, "2>R", "1>A")
	})
	onPath(t, "the twin is answered first", func(p *path) {
		p.lose(0)
		p.connect(Config{InnerSpace: Implicit}, Config{InnerSpace: Implicit, RTO: time.Hour})
		p.expect("1>S |"+bare, "2>S", "2<SA", "1>S |"+bare, "1<SA |"+bare, "2>R", "1>A")
	})
	onPath(t, "the SYN-O is reset first", func(p *path) {
		p.lose(0)
		p.connect(Config{InnerSpace: Explicit}, Config{InnerSpace: Implicit})
		p.expect("1>S |"+bare, "2>S fe04a662", "2<RA", "1>S |"+bare, "1<SA |"+bare, "1>A")
	})
	onPath(t, "the SYN-O is lost too", func(p *path) {
		p.lose(0, 1)
		p.connect(Config{InnerSpace: Explicit}, Config{InnerSpace: Implicit})
		p.expect("1>S |"+bare, "2>S fe04a662", "1>S |"+bare, "1<SA |"+bare, "2>R", "1>A")
	})
	onPath(t, "a black hole for data in a SYN", func(p *path) {
		p.change(segment.SYN, func(s *segment.Spec) bool { return len(s.Data) == 0 })
		client, server := p.connect(Config{InnerSpace: Implicit, Data: []byte("a")}, Config{InnerSpace: Implicit, RTO: time.Hour})
		synU := "1>S | b7e15a9d 00010002 6c3e0000 61"
		p.expect(synU, "2>S", "2<SA", synU, synU, synU, synU, "1>R", "2>A |61", "2<A")
		p.agree("", client, server)
		p.read(server, "a")
	})
	onPath(t, "the twin is repeated only once the SYN-U is given up", func(p *path) {
		p.lose(0, 1, 2, 3, 4, 5)
		p.connect(Config{InnerSpace: Implicit}, Config{InnerSpace: Implicit})
		p.expect(slices.Concat([]string{"1>S |" + bare, "2>S"}, slices.Repeat([]string{"1>S |" + bare}, 4), []string{"1>R", "2>S", "2<SA", "2>A"})...)
	})
}

func TestTheTwoSYNsShareAllButTheirSourcePort(t *testing.T) {
	onPath(t, "section 2.1.1", func(p *path) {
		var syns []segment.Spec
		p.change(segment.SYN, func(s *segment.Spec) bool { syns = append(syns, *s); return true })
		p.connect(Config{InnerSpace: Implicit}, Config{InnerSpace: Implicit})
		p.skip()
		if len(syns) != 2 || syns[0].Dst != syns[1].Dst || syns[0].Src.Addr() != syns[1].Src.Addr() || syns[0].Src.Port() == syns[1].Src.Port() {
			p.Errorf("the SYNs were %+v", syns)
		}
	})
}

func TestOnlyOneOfTwoSuccessfulHandshakesIsCompleted(t *testing.T) {
	onPath(t, "appendix A.2.3", func(p *path) {
		p.change(segment.SYN, func(s *segment.Spec) bool { s.Options = nil; return true })
		p.connect(Config{InnerSpace: Explicit}, Config{InnerSpace: Implicit})
		p.expect("1>S |"+bare, "2>S fe04a662", "1<SA |"+bare, "2<SA", "2>R", "1>A")
	})
}

func TestBothAbortedLeadsToTheFlaggedSYN(t *testing.T) {
	onPath(t, "appendix A.2.4", func(p *path) {
		p.change(segment.SYN, func(s *segment.Spec) bool { s.Data = nil; return true })
		client, server := p.connect(Config{InnerSpace: Explicit}, Config{InnerSpace: Implicit})
		p.expect("1>S |"+bare, "2>S fe04a662", "1<SA", "2<RA", "1>R", "3>S fe04a661", "3<SA |"+bare, "3>A")
		p.agree("inner_space", client, server)
		p.carry(client, server, 3000)
	})
	onPath(t, "payload and inner options wait for the handshake", func(p *path) {
		p.change(segment.SYN, func(s *segment.Spec) bool { s.Data = nil; return true })
		_, server := p.connect(Config{InnerSpace: Explicit, Data: []byte("ab"), Options: options(Inner(UserTimeout(60)))}, Config{InnerSpace: Implicit})
		p.expect("1>S | b7e15a9d 00020006 6c3e0000 1c04003c 6162", "2>S fe04a662", "1<SA", "2<RA", "1>R",
			"3>S fe04a661", "3<SA |"+bare, "3>A | 00020005 1c04003c 6162", "3<A")
		p.read(server, "ab")
	})
	onPath(t, "the payload waits even if it had been acknowledged", func(p *path) {
		// With its magic number spoilt, the SYN-U's data is taken for payload.
		var acknowledged, sent uint32
		p.meddle = func(n int, s segment.Spec) []segment.Spec {
			if n == 0 && s.Flags == segment.SYN {
				s.Data, sent = slices.Concat([]byte{0}, s.Data[1:]), s.Seq+1+uint32(len(s.Data))
			} else if n == 2 {
				acknowledged = s.Ack
			}
			return []segment.Spec{s}
		}
		_, server := p.connect(Config{InnerSpace: Explicit, Data: []byte("ab")}, Config{InnerSpace: Implicit})
		p.expect("1>S | b7e15a9d 00020002 6c3e0000 6162", "2>S fe04a662", "1<SA", "2<RA", "1>R",
			"3>S fe04a661", "3<SA |"+bare, "3>A | 00020001 6162", "3<A")
		if p.read(server, "ab"); acknowledged != sent {
			p.Errorf("the server acknowledged %d, want %d", acknowledged, sent)
		}
	})
	onPath(t, "an ordinary SYN comes last", func(p *path) {
		p.change(segment.SYN, func(s *segment.Spec) bool {
			if s.Data = nil; s.Src.Port() == 3 {
				s.Options = nil
			}
			return true
		})
		client, server := p.connect(Config{InnerSpace: Explicit}, Config{InnerSpace: Implicit})
		p.expect("1>S |"+bare, "2>S fe04a662", "1<SA", "2<RA", "1>R", "3>S fe04a661", "3<SA", "3>R", "4>S", "4<SA", "4>A")
		p.agree("", client, server)
	})
}

func TestEachSegmentOfPayloadHasAnInSpaceOption(t *testing.T) {
	// An MSS of 64 leaves room for 60 bytes of payload.
	small, x := Config{InnerSpace: Single, Options: options(Plain(MSS(64)))}, func(n int) string { return strings.Repeat("78", n) }
	for name, segments := range map[string][]string{
		"short": {"1>A | 003c0001" + x(60), "1>A | 000a0001" + x(10), "1<A", "1<A"},
		"jumbo": {"1>A | 00000002 00000046" + x(56), "1>A |" + x(14), "1<A", "1<A"},
	} {
		onPath(t, name, func(p *path) {
			small.Jumbo = name == "jumbo"
			client, _ := p.connect(small, small)
			p.skip()
			p.write(client, strings.Repeat("x", 70))
			p.expect(segments...)
		})
	}
}

func TestTheLargestSPSIsADistance(t *testing.T) {
	var c Conn
	c.cfg, _ = Config{}.prepared()
	c.deframer.on = true
	stream := slices.Concat(hex("ffff0001"), make([]byte, 0xFFFF), hex("00000005 1c04003c"))
	for data := range slices.Chunk(stream, 1400) {
		if n := c.deframe(data); n != len(data) {
			t.Fatalf("took %d bytes of %d", n, len(data))
		}
	}
	if seen := c.Sightings(); c.inbox.Len() != 0xFFFF || len(seen) != 1 || seen[0].String() != "user_timeout inner 1c04003c" {
		t.Errorf("got %d bytes of payload, and %v", c.inbox.Len(), seen)
	}
}

func TestPayloadOfASYNUIsNotOpenedAgain(t *testing.T) {
	onPath(t, "section 2.3.2.1", func(p *path) {
		nested := hex("b7e15a9d 00000006 6c3e0000 1c04003c")
		_, server := p.connect(Config{InnerSpace: Single, Data: nested}, Config{InnerSpace: Single})
		p.read(server, string(nested))
		if seen := server.Sightings(); len(seen) != 0 {
			p.Errorf("the server saw %v", seen)
		}
	})
}

func TestUpgradedSegmentsHaveTheDraftsBytes(t *testing.T) {
	offers := options(Prefix(SACKPermitted()), Inner(MSS(1200)))
	onPath(t, "figures 2 and 3", func(p *path) {
		client, server := p.connect(Config{InnerSpace: Single, Options: offers, Data: []byte("ab")}, Config{InnerSpace: Single, Options: offers})
		p.write(client, "cde", Inner(UserTimeout(60)))
		p.expect(
			"1>S  | b7e15a9d 0002000a 6c3e0004 04020101 020404b0 6162",
			"1<SA | b7e15a9d 0000000a 6c3e0004 04020101 020404b0",
			"1>A",
			"1>A  | 00030005 1c04003c 636465",
			"1<A")
		p.read(server, "abcde")
		p.saw(server, "user_timeout inner 1c04003c")
		p.agree("inner_space mss sack_permitted", client, server)
	})
	onPath(t, "figure 10", func(p *path) {
		client, server := p.connect(Config{InnerSpace: Single, Trailer: true, Options: offers, Data: []byte("ab")}, Config{InnerSpace: Single})
		p.write(client, "cde", Inner(UserTimeout(60)))
		p.expect(
			"1>S  | 6162 04020101 020404b0 0002000a 6c3e0004 b7e15a9d",
			"1<SA | 00000002 6c3e0000 b7e15a9d",
			"1>A",
			"1>A  | 6364",
			"1>A  | 00010005 1c04003c 65",
			"1<A", "1<A")
		p.read(server, "abcde")
	})
	onPath(t, "figure 9", func(p *path) {
		client, server := p.connect(Config{InnerSpace: Single, Jumbo: true}, Config{InnerSpace: Single})
		p.skip()
		p.write(client, "cde", Inner(UserTimeout(60)))
		p.expect("1>A | 00000006 00000003 1c04003c 636465", "1<A")
		p.read(server, "cde")
	})
	onPath(t, "Fast Open moves inside", func(p *path) {
		p.connect(Config{InnerSpace: Single, Options: options(Plain(FastOpen(1, 2, 3, 4)))}, Config{InnerSpace: Single})
		p.expect("1>S | b7e15a9d 0000000a 6c3e0000 220601020304 0101", "1<SA |"+bare, "1>A")
	})
}

func TestSYNThatFailsATestIsOrdinary(t *testing.T) {
	for name, data := range map[string]string{
		"Magic A": "b7e15a9c 00010002 6c3e0000 61",
		"Len":     "b7e15a9d 00010001 6c3e0000 61",
		"Magic B": "b7e15a9d 00010002 6c3f0000 61",
		"SPS":     "b7e15a9d 00020002 6c3e0000 61",
	} {
		onPath(t, name, func(p *path) {
			_, server := p.connect(Config{Data: hex(data)}, Config{InnerSpace: Single})
			p.agree("", server)
			p.read(server, string(hex(data)))
		})
	}
}

func TestEchoComesBackOnce(t *testing.T) {
	cookie := hex("fe08eeee 01020304")
	onPath(t, "inner", func(p *path) {
		p.connect(Config{InnerSpace: Single}, Config{InnerSpace: Single, Options: options(Inner(cookie))})
		p.expect("1>S |"+bare, "1<SA | b7e15a9d 0000000a 6c3e0000 fe08eeee01020304", "1>A | 00000009 fe08eeee01020304", "1<A")
	})
	onPath(t, "outer", func(p *path) {
		p.connect(Config{InnerSpace: Single}, Config{InnerSpace: Single, Options: options(Plain(cookie))})
		p.expect("1>S |"+bare, "1<SA fe08eeee01020304 |"+bare, "1>A fe08eeee01020304")
	})
}

func TestUnacknowledgedEchoesAreBounded(t *testing.T) {
	onPath(t, "a client that takes none back", func(p *path) {
		client, server := p.connect(Config{InnerSpace: Single}, Config{InnerSpace: Single})
		p.change(segment.ACK, func(s *segment.Spec) bool {
			if s.Src == serverAddr {
				s.Data = nil
			}
			return true
		})
		cookie := Inner(append(hex("fefc eeee"), make([]byte, 248)...))
		for range 5000 {
			p.write(client, "", cookie)
		}
		p.check(client.Flush())
		server.mu.Lock()
		defer server.mu.Unlock()
		if held := server.sndEnd - server.sndUna; held < inboxSize || held > inboxSize+1000 {
			p.Errorf("the server holds %d bytes", held)
		}
	})
}

func TestModeSwitchEndsTheFraming(t *testing.T) {
	const request, confirm = "00000009 fe05a663 01 010101", "00000009 fe05a663 00 010101"
	onPath(t, "confirmed", func(p *path) {
		client, server := p.connect(Config{InnerSpace: Single}, Config{InnerSpace: Single})
		p.skip()
		p.check(client.SwitchOff())
		p.expect("1>A |"+request, "1<A |"+confirm, "1>A |"+confirm, "1<A")
		p.write(client, "a", Inner(UserTimeout(60)))
		p.expect("1>A |61", "1<A")
		p.read(server, "a")
		p.carry(server, client, 3000)
	})
	onPath(t, "refused", func(p *path) {
		client, _ := p.connect(Config{InnerSpace: Single}, Config{InnerSpace: Single, StayInner: true})
		p.skip()
		p.check(client.SwitchOff())
		p.expect("1>A |"+request, "1<A | 00000009 fe05a663 02 010101", "1>A")
		if !client.Framed() {
			p.Error("the requester has switched alone")
		}
	})
}

func TestUnknownInSpaceLengthIsNotAcknowledged(t *testing.T) {
	onPath(t, "section 2.4", func(p *path) {
		client, server := p.connect(Config{InnerSpace: Single}, Config{InnerSpace: Single})
		p.skip()
		p.changeNextACK(func(s *segment.Spec) { s.Data = hex("00010003 78") })
		p.write(client, "a")
		p.expect("1>A |00010001 61", "1<A", "1>A |00010001 61", "1<A")
		p.read(server, "a")
	})
}
