package integration

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"aggfw/internal/testbed/lab"
	"aggfw/internal/testbed/peer"
	"aggfw/internal/testbed/testenv"
	"aggfw/internal/wire/tcpopt"
)

// The two signals of revision 00 (figures 3 and 4).
const (
	hexAggMore = "fd04a660"
	hexAggFin  = "fd05a660 c0"
)

// Figures 5, 6 and 7 of draft-nishida-tcpm-agg-syn-ext-00, with bytes worked out
// from the draft.
var revision00Figures = []struct {
	name, feature        string
	initiator, responder peer.Option
	lines                []string
}{
	{"figure 5", "sack_permitted", peer.Bit(peer.SACKPermitted()), peer.Bit(peer.SACKPermitted()),
		[]string{"> S fd05a66020010101", "< SA fd05a66060010101", "> A fd05a660c0010101"}},
	{"figure 6", "mss", peer.Bit(peer.MSS(1400)), peer.Bit(peer.MSS(1300)),
		[]string{"> S fd05a66060010101", "< SA fd05a660a0010101", "> A 02040578fd04a660", "< A 02040514fd04a660", "> A fd05a660c0010101"}},
	{"figure 7", "window_scale", peer.Bit(peer.WindowScale(7)), peer.Plain(peer.WindowScale(2)),
		[]string{"> S fd05a66050010101", "< SA 03030201", "> A 030307fd04a66001", "< A 030302fd05a660c0"}},
}

func TestRevision00FiguresCompleteAndAreReleased(t *testing.T) {
	t.Parallel()
	n, g := guarded(t, setup{Config: revision00Config})
	catalog := catalogOf(t, revision00Config)
	for _, figure := range revision00Figures {
		t.Run(figure.name, func(t *testing.T) {
			bothFamilies(t, func(t *testing.T, f lab.Family) {
				n := n.in(t)
				taps := []*wiretap{newWiretap(t, n.Client.Ifaces[0]), newWiretap(t, n.Server.Ifaces[0])}
				r := n.respond(f, peer.Config{Catalog: catalog, Options: []peer.Option{figure.responder}, RTO: patience})
				p := r.connect(peer.Config{Catalog: catalog, Options: []peer.Option{figure.initiator}, RTO: patience})
				check(t, errors.Join(p.Client.Flush(), p.Server.Flush()))
				n.settle()
				for _, tap := range taps {
					if got := tap.figureLines(r.Addr()); !slices.Equal(got, figure.lines) {
						t.Errorf("the segments were %q, want %q", got, figure.lines)
					}
				}
				p.expectAgreed(figure.feature)
				p.exchange(1)
				p.expectReleased(n, g)
				g.expectCounted(t)
			})
		})
	}
}

func TestRevision00FiguresSurviveEachMishap(t *testing.T) {
	t.Parallel()
	for _, figure := range revision00Figures {
		for mishap, fate := range map[string]lab.Fate{"lost": lab.Lose, "doubled": lab.Double, "overtaken": lab.Delay} {
			t.Run(figure.name+" "+mishap, func(t *testing.T) {
				t.Parallel()
				n := newNetwork(t, lab.ChainConfig{Wires: true})
				g := startGateway(t, n.Gateway, setup{Config: revision00Config})
				cfg := peer.Config{Catalog: catalogOf(t, revision00Config), Known: true, RTO: 50 * time.Millisecond, Retries: 100}
				senders := map[string]map[byte]*lab.Iface{
					"before": {'>': n.Client.Ifaces[0], '<': n.Server.Ifaces[0]},
					"after":  {'>': n.Gateway.Ifaces[1], '<': n.Gateway.Ifaces[0]},
				}
				for i, line := range figure.lines {
					for place, sender := range senders {
						t.Run(fmt.Sprintf("segment %d %s the gateway", i+1, place), func(t *testing.T) {
							n, wire := n.in(t), sender[line[0]]
							cfg.Options = []peer.Option{figure.responder}
							r := n.respond(lab.IPv4, cfg)
							var struck atomic.Bool
							check(t, wire.Disturb(func(packet []byte) lab.Fate {
								if s, _ := decodeWire(lab.Packet{Data: packet}); figureLine(s, r.Addr()) == line && !struck.Swap(true) {
									return fate
								}
								return lab.Pass
							}))
							cfg.Options = []peer.Option{figure.initiator}
							p := r.connect(cfg)
							p.exchange(2000)
							check(t, wire.Disturb(nil))
							if !struck.Load() {
								t.Fatalf("%q was never sent", line)
							}
							p.expectAgreed(figure.feature)
							p.exchange(1)
							p.expectReleased(n, g)
							g.expectCounted(t)
						})
					}
				}
			})
		}
	}
}

func TestDeniedFeatureCannotReturnAsAParameter(t *testing.T) {
	t.Parallel()
	// The rule is silent after the SYN.
	n, _ := guarded(t, setup{Config: revision00Config, Option: `strip contains "denied" if {
	input.phase == "syn"
	input.option.name in {"window_scale", "user_timeout"}
}`})
	client, server := n.script(lab.IPv4)
	client.relay(syn("fd05a660 74"), syn("fd05a660 60"))
	server.pass(synAck("fd05a660 a0"))
	client.relay(ack(hexMSS, hexScale, hexUserTimeout, hexAggMore), ack(hexMSS, blank(hexScale), blank(hexUserTimeout), hexAggMore))
	server.relay(ack(hexScale, hexMSS, hexAggMore), ack(blank(hexScale), hexMSS, hexAggMore))
	// Nor in a segment of the exchange that has no Aggregated Option.
	client.relay(ack(hexScale), ack(blank(hexScale)))
	client.relay(ack(hexScale, hexAggFin), ack(blank(hexScale), hexAggFin))
}

func TestLateMSSIsClamped(t *testing.T) {
	t.Parallel()
	for name, when := range map[string]string{"by a rule for every phase": "true", "by a rule for the handshake": `input.phase != "ack"`} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n, _ := guarded(t, setup{Config: revision00Config, Option: `rewrite contains {"value": 900} if {
	input.option.name == "mss"
	` + when + "\n}"})
			tap := newWiretap(t, n.Server.Ifaces[0])
			p := n.connectPeers(lab.IPv4, peer.Config{Catalog: catalogOf(t, revision00Config), Known: true, Options: []peer.Option{peer.Bit(peer.MSS(1400))}})
			p.exchange(10_000)
			if p.Client.MSS() != 900 || p.Server.MSS() != 900 {
				t.Errorf("the ends learnt %d and %d, want 900", p.Client.MSS(), p.Server.MSS())
			}
			if big := tap.all(func(s wireSegment) bool { return len(s.Payload) > 900 }); len(big) != 0 {
				t.Errorf("%d segments exceed the clamp", len(big))
			}
		})
	}
}

func TestRevision00AnomaliesAreNamed(t *testing.T) {
	t.Parallel()
	n, g := guarded(t, setup{Config: revision00Config})
	scene := func(name string, play func(t *testing.T, client, server *actor)) {
		t.Run(name, func(t *testing.T) {
			client, server := n.in(t).script(lab.IPv4)
			client.pass(syn("fd05a660 60"))
			server.pass(synAck("fd05a660 a0"))
			play(t, client, server)
		})
	}
	scene("blocks outside a SYN", func(t *testing.T, client, _ *actor) {
		client.lose(ack("fd05a660 20"))
		g.expectCounted(t, "anomaly agg_blocks_after_syn", "anomaly agg_missing", "stopped anomaly")
	})
	scene("use after Fin", func(t *testing.T, client, server *actor) {
		client.pass(ack(hexMSS, hexAggMore))
		server.pass(ack(hexMSS, hexAggFin))
		client.pass(ack(hexMSS, hexAggMore)) // the Fin may have been lost
		client.pass(ack().data("ab"))
		g.expectCounted(t)
		client.pass(ack(hexAggMore).at(3, 1))
		g.expectCounted(t, "anomaly agg_after_fin")
	})
	scene("a third segment with no option", func(t *testing.T, client, _ *actor) {
		client.pass(ack())
		g.expectCounted(t, "anomaly agg_missing")
	})
	scene("an exchange that never ends", func(t *testing.T, client, server *actor) {
		for range 32 {
			client.pass(ack(hexMSS, hexAggMore))
			server.pass(ack(hexMSS, hexAggMore))
		}
		g.expectCounted(t)
		client.pass(ack(hexMSS, hexAggMore))
		g.expectCounted(t, "anomaly agg_unfinished")
		if count := queuedDuring(client.n, g, func() { client.pass(ack().data("a")) }); count != 0 {
			t.Errorf("the connection is still queued")
		}
	})
	t.Run("the reserved group", func(t *testing.T) {
		client, _ := n.in(t).script(lab.IPv4)
		client.relay(syn("fd06a660 20 e0"), syn("fd05a660 20"))
		g.expectCounted(t, "anomaly agg_reserved")
	})
}

// Section 5.2 of revision 00, with a middlebox between the gateway and the client.
func TestAnswerStrippedOnTheWayBackIsNoticed(t *testing.T) {
	t.Parallel()
	n := newNetwork(t, lab.ChainConfig{Wires: true})
	g := startGateway(t, n.Gateway, setup{Config: revision00Config})
	check(t, n.Gateway.Ifaces[0].Disturb(func(packet []byte) lab.Fate {
		if s, _ := decodeWire(lab.Packet{Data: packet}); s.isSYNACK() {
			s.Options = testenv.Hex(nops(len(s.Options)))
			copy(packet, s.encode())
		}
		return lab.Pass
	}))
	p := n.connectPeers(lab.IPv4, peer.Config{Catalog: catalogOf(t, revision00Config), Options: []peer.Option{peer.Bit(peer.SACKPermitted())}, RTO: patience})
	// The watch ends part of the way through, and later segments can then overtake those still
	// queued. These ends take data only in order, so they send one segment at a time.
	for range 60 {
		p.exchange(500)
	}
	p.expectAgreed()
	g.expectCounted(t, "anomaly agg_missing")
	p.expectReleased(n, g)
}

func TestAggregatedOptionWithNoBlocksIsDiscardedInASYN(t *testing.T) {
	t.Parallel()
	bothRevisions(t, func(t *testing.T, cfg string) {
		n, g := guarded(t, setup{Config: cfg})
		client, _ := n.script(lab.IPv4)
		client.lose(syn(hexAggMore))
		client.expectNothing()
		g.expectCounted(t, "anomaly agg_malformed", "stopped anomaly")
	})
}

func TestRevision01DiscardsTheOptionAfterTheHandshake(t *testing.T) {
	t.Parallel()
	n, g := guarded(t, setup{})
	client, server := n.script(lab.IPv4)
	client.pass(syn("fd05a660 20"))
	server.pass(synAck("fd05a660 60"))
	for _, option := range []string{hexAggMore, hexAggFin, "fd05a660 20"} {
		client.lose(ack(option))
		client.expectNothing()
		g.expectCounted(t, "anomaly agg_after_handshake", "stopped anomaly")
	}
}

func TestBitMayBeAnsweredInEitherForm(t *testing.T) {
	t.Parallel()
	bothRevisions(t, func(t *testing.T, cfg string) {
		n, g := guarded(t, setup{Config: cfg, Option: `strip contains "too late" if input.phase == "synack"`})
		for _, answer := range []string{"fd05a660 60", hexSACK} {
			client, server := n.script(lab.IPv4)
			client.pass(syn("fd05a660 20"))
			server.pass(synAck(answer))
			g.expectAgreed(client, "aggregated", "sack_permitted")
		}
	})
}

func TestOfferTooBigForTheHeaderIsNegotiatedAsBits(t *testing.T) {
	t.Parallel()
	for revision, c := range map[string]struct {
		bits     string
		options  [][]byte
		features []string
	}{
		"01": {"1.0: sack_permitted, 1.1: fast_open, 1.4: mptcp", [][]byte{peer.SACKPermitted(), peer.FastOpen(), peer.MPTCP()},
			[]string{"sack_permitted", "fast_open", "mptcp"}},
		"00": {"2.0: mss, 2.1: window_scale, 2.2: timestamps", [][]byte{peer.MSS(1400), peer.WindowScale(7), peer.Timestamps()},
			[]string{"mss", "window_scale", "timestamps"}},
	} {
		t.Run("revision "+revision, func(t *testing.T) {
			t.Parallel()
			bits := []string{c.bits}
			for i := range 6 {
				plain := fmt.Sprintf("fe06 b10%d 0000", i)
				bits = append(bits, fmt.Sprintf("3.%d: {name: trial_%[1]d, plain: %s}", i, plain))
				c.options, c.features = append(c.options, testenv.Hex(plain)), append(c.features, fmt.Sprint("trial_", i))
			}
			text := fmt.Sprintf("aggregated: {revision: %q, bits: {%s}}", revision, strings.Join(bits, ", "))
			n, g := guarded(t, setup{Config: text})
			asPlain := peer.Config{Catalog: catalogOf(t, text), Known: true}
			asBits := asPlain
			for _, raw := range c.options {
				asPlain.Options, asBits.Options = append(asPlain.Options, peer.Plain(raw)), append(asBits.Options, peer.Bit(raw))
			}
			r := n.respond(lab.IPv4, asBits)
			err := n.Client.Do(func() error {
				_, err := peer.Knock(patient(t), r.Addr(), asPlain)
				return err
			})
			if !errors.Is(err, peer.ErrNoRoom) {
				t.Fatalf("in plain form: %v, want no room", err)
			}
			p := r.connect(asBits)
			p.exchange(10_000)
			p.expectAgreed(c.features...)
			if o, _ := peer.Find(p.Server.Handshake().Received, tcpopt.Aggregated); len(o.Raw) != 6 {
				t.Errorf("the SYN had %v, want two blocks", o)
			}
			for _, name := range c.features {
				if g.judged(name, "bit", "accept") < 2 {
					t.Errorf("the gateway did not see the bit of %s both ways", name)
				}
			}
			g.expectCounted(t)
		})
	}
}
