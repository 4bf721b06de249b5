package integration

import (
	"cmp"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"

	rtnetlink "github.com/vishvananda/netlink"

	"aggfw/internal/testbed/lab"
)

// The same random segments go through two gateways with the same random policies, one
// with offload and one without. AGGFW_SEED repeats a run, and AGGFW_ROUNDS lengthens it.
func TestTheWireCannotTellOffloadFromTheQueue(t *testing.T) {
	t.Parallel()
	const connections, waves = 250, 7
	seed, _ := strconv.ParseUint(cmp.Or(os.Getenv("AGGFW_SEED"), "1"), 10, 64)
	rounds, _ := strconv.Atoi(cmp.Or(os.Getenv("AGGFW_ROUNDS"), "5"))
	r := rand.New(rand.NewPCG(seed, 0))
	policy := randomPolicy(r)
	policy.Config = twinConfigs[seed%uint64(len(twinConfigs))]
	twins := []*twin{newTwin(t, policy, true), newTwin(t, policy, false)}

	sent := 0
	for round := range rounds {
		scripts := make([]*randomConnection, connections)
		for i := range scripts {
			scripts[i] = newRandomConnection(r, uint16(10000+(round*connections+i)%50000))
		}
		policies := []setup{policy}
		for wave := range waves {
			if wave == 0 && round > 0 || wave > 0 && r.IntN(waves) == 0 {
				policy = randomPolicy(r)
				policies = append(policies, policy)
				for _, tw := range twins {
					tw.replacePolicy(policy)
				}
			}
			var packets []directed
			for _, c := range scripts {
				packets = append(packets, c.next(r))
			}
			sent += len(packets)
			with, without := twins[0].carry(packets), twins[1].carry(packets)
			for _, c := range scripts {
				if port := c.client.Port(); !slices.Equal(with[port], without[port]) {
					t.Fatalf("seed %d, round %d: after\n  %s\nwith offload there came  %q\nand without it           %q\nThe policies of the round were %+v",
						seed, round, strings.Join(c.history, "\n  "), with[port], without[port], policies)
				}
			}
			if with, without := twins[0].verdicts(), twins[1].verdicts(); with != without {
				t.Fatalf("seed %d, round %d: with offload the counts are\n%s, and without it\n%s\nThe policies of the round were %+v", seed, round, with, without, policies)
			}
		}
	}

	on := twins[0].status()
	t.Logf("of %d segments, the kernel judged %d, edited or dropped %d, and %d were audited", sent, on.Offload.Segments, on.Offload.Changed, on.Offload.Audited)
	if on.Offload.Segments < uint64(sent/10) || on.Offload.Changed < uint64(sent/50) || on.Offload.Audited == 0 {
		t.Error("too little was offloaded to prove anything", on.Offload.Warning)
	}
	if on.Offload.Mismatches != 0 {
		t.Errorf("the audit found %d mismatches", on.Offload.Mismatches)
	}
}

// twinConfigs are settings that make the engine's memory of a handshake matter in other ways.
// The seed picks one.
var twinConfigs = []string{
	"inspect_kinds: [5, 30, 253]\n", "", "anomalies: {no_syn_seen: drop}\n", "anomalies: {unoffered: drop}\nconntrack: false\n",
}

// A twin is one of two gateways that are given the same.
type twin struct {
	*gateway
	n *network
}

// The networks of the random connections. No host has their addresses, so none answers.
var (
	randomClients = []string{"10.1.0.0/24", "10.1.1.0/24", "10.1.2.0/24", "fd00:1::/64", "fd00:1:0:1::/64"}
	randomServers = []string{"10.2.0.0/24", "10.2.1.0/24", "10.2.2.0/24", "fd00:2::/64", "fd00:2:0:1::/64"}
)

func newTwin(t *testing.T, s setup, offload bool) *twin {
	n := newNetwork(t, lab.ChainConfig{})
	for host, prefixes := range map[*lab.Host][]string{n.Client: randomClients, n.Server: randomServers} {
		for i, text := range prefixes {
			prefix, family := netip.MustParsePrefix(text), lab.IPv6
			if prefix.Addr().Is4() {
				family = lab.IPv4
			}
			destination, _ := rtnetlink.ParseIPNet(text)
			mtus := []int{0, 0, 1300, 0, 1380}
			check(t, n.Gateway.Netlink.RouteAdd(&rtnetlink.Route{Dst: destination, Gw: host.Addr(family).AsSlice(), MTU: mtus[i]}))
		}
	}
	// Nothing may depend on how long the test takes.
	s.Config += fmt.Sprintf("offload: %v\nresets_per_second: 100000\nstate: {handshake_timeout: 1h}\npolicy: {watch: false, timeout: 30s}\nlog: {level: error}\n", offload)
	return &twin{startGateway(t, n.Gateway, s), n}
}

func (tw *twin) verdicts() string {
	s := tw.status()
	return fmt.Sprint(s.Segments, s.Stopped, s.Refused)
}

// A directed is a packet, and the side from which it is sent.
type directed struct {
	data       []byte
	fromClient bool
}

// carry sends packets, and returns what comes of them, by the client's port.
func (tw *twin) carry(packets []directed) map[uint16][]string {
	tb, links := tw.n.tb, map[bool]*lab.Iface{true: tw.n.Client.Ifaces[0], false: tw.n.Server.Ifaces[0]}
	taps := []*wiretap{newWiretap(tb, links[true]), newWiretap(tb, links[false])}
	for _, p := range packets {
		check(tb, links[p.fromClient].Send(p.data))
	}
	tw.n.settle()
	arrived := map[uint16][]string{}
	for side, tap := range taps {
		for _, p := range tap.Packets() {
			s, _ := decodeWire(p)
			// The daemon may send a reset after its verdict, so resets are compared by their number.
			if p.Sent || s.isRST() && s.Flags&flagSYN == 0 {
				continue
			}
			port := max(s.Src.Port(), s.Dst.Port())
			arrived[port] = append(arrived[port], []string{"at the client ", "at the server "}[side]+hex.EncodeToString(p.Data))
		}
		check(tb, tap.Close())
	}
	return arrived
}

func oneOf[T any](r *rand.Rand, choices ...T) T { return choices[r.IntN(len(choices))] }

// randomPolicy returns a few rules, most of which the kernel can carry out.
func randomPolicy(r *rand.Rand) setup {
	condition := func() string {
		if r.IntN(12) == 0 {
			return oneOf(r, `input.client.port % 2 == 0`, `"timestamps" in input.negotiation.offered`, `"mptcp" in input.negotiation.agreed`,
				`"no_syn_seen" in input.anomalies`, `input.server.port % 2 == 1`, `input.path_mss < 1400`, `startswith(input.client.iface, "l")`,
				`endswith(input.server.ip, "1")`, `contains(input.tcp.layout, "nop,nop")`, `input.tcp.window % 2 == 1`)
		}
		return oneOf(r,
			fmt.Sprintf(`net.cidr_contains(%q, input.client.ip)`, oneOf(r, randomClients...)),
			fmt.Sprintf(`not net.cidr_contains(%q, input.server.ip)`, oneOf(r, randomServers...)),
			fmt.Sprintf(`net.cidr_contains(%q, input.%s.ip)`, oneOf(r, "10.1.0.0/23", "10.2.0.0/16", "fd00::/16"), oneOf(r, "source", "destination")),
			fmt.Sprintf(`input.server.port %s %d`, oneOf(r, "==", "!=", "<"), oneOf(r, 80, 443, 1000)),
			fmt.Sprintf(`input.%s.port in {22, 443}`, oneOf(r, "source", "destination")),
			fmt.Sprintf(`input.client.port > %d`, 10000+r.IntN(1000)),
			fmt.Sprintf(`input.phase %s %q`, oneOf(r, "==", "!="), oneOf(r, "syn", "synack")),
			`input.phase == "syn"`,
			fmt.Sprintf(`input.%s.iface == %q`, oneOf(r, "client", "server", "source"), oneOf(r, "lan", "wan")),
			fmt.Sprintf(`input.ip_version == %d`, oneOf(r, 4, 6)),
			fmt.Sprintf(`%s%q in input.options`, oneOf(r, "", "not "), oneOf(r, "timestamps", "mptcp", "sack_permitted")),
			oneOf(r, `input.ip.ttl <= 64`, `input.ip.ttl == 128`, `input.ip.dont_fragment`, `input.tcp.window == 65535`, `"ece" in input.tcp.flags`,
				`not "ae" in input.tcp.flags`, `input.tcp.layout != "mss,nop,window_scale,nop,nop,sack_permitted"`),
		)
	}
	rule := func(head string, body ...string) string {
		for range r.IntN(3) {
			body = append(body, condition())
		}
		return fmt.Sprintf("%s if {\n\t%s\n}\n", head, strings.Join(body, "\n\t"))
	}
	named := func(name string) string { return fmt.Sprintf("input.option.name == %q", name) }
	s := setup{Option: "\n", Segment: "\n"}
	for i := range 2 + r.IntN(4) {
		reason := fmt.Sprintf(`contains "rule %d"`, i)
		switch r.IntN(16) {
		case 0, 1, 2, 3, 4:
			s.Option += rule("strip "+reason, named(oneOf(r, "mss", "window_scale", "sack_permitted", "timestamps", "timestamps", "mptcp", "fast_open")))
		case 5:
			s.Option += rule("strip "+reason, oneOf(r, `not input.option.name in {"mss", "window_scale"}`, `input.option.subtype == "mp_join"`,
				`input.option.data == "0101"`, `input.option.kind > 8`, `input.option.value > 7`))
		case 6, 7:
			s.Option += rule(fmt.Sprintf(`rewrite contains {"value": %d}`, oneOf(r, 500, 1200, 1360, 1459)), named("mss"))
		case 8, 9:
			s.Option += rule(`rewrite contains {"value": `+oneOf(r, "input.path_mss", "input.path_mss", "input.path_mss - 40")+`}`, named("mss"))
		case 10, 11:
			s.Option += rule("drop "+reason, named("mss"), fmt.Sprint("input.option.value < ", oneOf(r, 536, 1300)))
		case 12:
			s.Option += rule("log "+reason, named(oneOf(r, "mptcp", "timestamps")))
		case 13:
			s.Option += rule(oneOf(r, "reject "+reason, `rewrite contains {"data": "0100"}`), named("mptcp"))
		case 14:
			s.Segment += rule("drop "+reason, condition(), condition())
		default:
			s.Segment += rule(oneOf(r, "reject ", "watch ")+reason, condition(), condition())
		}
	}
	return s
}

// A randomConnection sends a handshake in which anything can go wrong.
type randomConnection struct {
	client, server netip.AddrPort
	stack          stack
	isn, serverISN uint32
	syn, answer    *wireSegment
	ttl            byte
	history        []string
}

func newRandomConnection(r *rand.Rand, port uint16) *randomConnection {
	first, n := 0, 3
	if r.IntN(3) == 0 {
		first, n = 3, 2
	}
	in := func(prefixes []string) netip.Addr {
		a := netip.MustParsePrefix(prefixes[first+r.IntN(n)]).Addr().AsSlice()
		a[len(a)-1] = oneOf[byte](r, 0, 1, 77, 255)
		addr, _ := netip.AddrFromSlice(a)
		return addr
	}
	return &randomConnection{
		client: netip.AddrPortFrom(in(randomClients), port), server: netip.AddrPortFrom(in(randomServers), oneOf[uint16](r, 22, 80, 443, 999, 1000)),
		stack: oneOf(r, stacks...), isn: oneOf(r, r.Uint32(), r.Uint32(), 1000, 1<<32-1), serverISN: r.Uint32(), ttl: oneOf[byte](r, 64, 64, 65, 128),
	}
}

// next returns the connection's next segment.
func (c *randomConnection) next(r *rand.Rand) directed {
	newSYN := func(options string) *wireSegment {
		s := wireSegment(syn(options))
		s.Src, s.Dst, s.Seq, s.Flags = c.client, c.server, c.isn, s.Flags|oneOf[uint16](r, 0, 0, 0xc0, 0x1c0)
		return vary(r, &s)
	}
	newAnswer := func(options string) *wireSegment {
		s := wireSegment(synAck(options))
		s.Src, s.Dst, s.Seq, s.Ack, s.Flags = c.server, c.client, c.serverISN, c.isn+1, s.Flags|oneOf[uint16](r, 0, 0, 0x40)
		return vary(r, &s)
	}
	var s wireSegment
	switch choice := r.IntN(24); {
	case c.syn == nil && choice > 1:
		c.syn = newSYN(c.stack.syn)
		s = *c.syn
	case c.answer == nil && (choice < 16 || c.syn == nil):
		c.answer = newAnswer(oneOf(r, c.stack.answer, c.stack.answer, hexMSS, oneOf(r, stacks...).answer))
		s = *c.answer
	case choice < 4:
		s = *c.answer
	case choice < 10 && c.syn != nil: // the ports are used again
		c.isn, c.serverISN, c.answer, c.stack = oneOf(r, r.Uint32(), c.isn^1<<r.IntN(32)), r.Uint32(), nil, oneOf(r, c.stack, oneOf(r, stacks...))
		c.syn = newSYN(c.stack.syn)
		s = *c.syn
	case choice < 12:
		c.serverISN += oneOf[uint32](r, 0, 0, 12345, 1<<16)
		s = *newAnswer(oneOf(r, c.stack, oneOf(r, stacks...)).answer)
	case choice < 15:
		s = wireSegment(ack(oneOf(r, "0101"+hexTimestamps, "1e083001 0a000001", "0101050a 0000000100000002", hexMSS), oneOf(r, "fd041234", "fd041234", "")))
		s.Src, s.Dst, s.Seq, s.Ack = c.client, c.server, c.isn+1, c.serverISN+1
		if r.IntN(2) == 0 {
			s.Src, s.Dst, s.Seq, s.Ack = s.Dst, s.Src, s.Ack, s.Seq
		}
	case choice < 19 && c.syn != nil:
		s = *c.syn
	case choice < 21: // the client falls back, or changes its mind
		s = *newSYN(oneOf(r, stacks[0].syn, hexMSS, oneOf(r, stacks...).syn))
	case choice < 23:
		s = *newAnswer(c.stack.answer)
		s.Ack += oneOf[uint32](r, 7, 1<<16)
	default: // a simultaneous open
		s = *newSYN(c.stack.syn)
		s.Src, s.Dst, s.Seq = c.server, c.client, c.serverISN
	}
	if s.Flags&flagSYN != 0 && r.IntN(14) == 0 {
		spoil(r, &s)
	}
	packet := s.encode()
	if s.Src.Addr().Is6() {
		packet[7] = c.ttl
	} else {
		packet[6], packet[8], packet[10], packet[11] = packet[6]&(c.ttl<<6-1), c.ttl, 0, 0
		binary.BigEndian.PutUint16(packet[10:], onesSum(packet[:20+len(s.IPOptions)]))
	}
	if r.IntN(100) == 0 { // an urgent pointer
		packet[len(packet)-len(s.Payload)-len(s.Options)-1] = 1
	}
	c.history = append(c.history, fmt.Sprintf("%v ttl %d", s, c.ttl))
	return directed{packet, s.Src == c.client}
}

// vary changes what ordinary stacks differ in.
func vary(r *rand.Rand, s *wireSegment) *wireSegment {
	s.Window = oneOf[uint16](r, 65535, 64240, 1234)
	if len(s.Options) > 0 && r.IntN(2) == 0 {
		binary.BigEndian.PutUint16(s.Options[2:], oneOf[uint16](r, 0, 1, 500, 535, 536, 1200, 1201, 1219, 1220, 1260, 1261, 1299, 1300, 1440, 1459, 8960, 65535))
	}
	return s
}

// spoil changes a byte of a segment, repeats or cuts some, or adds what a bare one lacks.
func spoil(r *rand.Rand, s *wireSegment) {
	s.Options = slices.Clone(s.Options)
	switch n := len(s.Options); {
	case n == 0 || r.IntN(8) == 0:
		s.Payload = []byte("data")
	case r.IntN(7) == 0:
		s.Flags |= 1 << oneOf(r, 0, 2, 3, 5, 9, 11)
	case r.IntN(6) == 0:
		s.BadChecksum = true
	case r.IntN(5) == 0:
		s.IPOptions = []byte{1, 1, 1, 0}
		if s.Src.Addr().Is6() {
			s.IPOptions = []byte{60, 6, 0, 1, 4, 0, 0, 0, 0} // destination options
		}
	case r.IntN(4) == 0:
		s.Options = s.Options[:r.IntN(n)&^3]
	case r.IntN(3) == 0 && n <= 36:
		at := r.IntN(n) &^ 3
		s.Options = append(s.Options, s.Options[at:at+4]...)
	default:
		s.Options[r.IntN(n)] = oneOf(r, 0, 1, 2, 3, 4, 8, 15, byte(r.Uint32()))
	}
}
