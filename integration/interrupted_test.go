package integration

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"strconv"
	"sync"
	"testing"

	"aggfw/internal/testbed/lab"
)

// A point is how far a handshake has come.
type point int

const (
	notBegun      point = iota
	synJudged           // the SYN has crossed the gateway, and is then lost
	synArrived          // the SYN-ACK is lost before the gateway
	synAckJudged        // the SYN-ACK has crossed the gateway, and is then lost
	synAckArrived       // the third segment is lost
	completed
)

func (p point) String() string {
	return [...]string{"not begun", "SYN judged", "SYN arrived", "SYN-ACK judged", "SYN-ACK arrived", "completed"}[p]
}

// An interrupted is a handshake between two Linux hosts, held at one point while a
// gateway goes away, and at another while it comes back.
type interrupted struct {
	before, during point
	// synFirst has the gateway see a SYN before it sees another SYN-ACK.
	synFirst bool
	// denial is an index of interruptedDenials.
	denial  int
	service *service
	dialled chan *net.TCPConn

	// All that follows belongs to the course's lock.
	allowed, reached point
	free, synSince   bool
	losses           int
	random           *rand.Rand
}

func (h *interrupted) String() string {
	return fmt.Sprintf("%v (%v, then %v, SYN first: %v)", h.service.Addr, h.before, h.during, h.synFirst)
}

// interruptedDenials are by the thousand of the server's port.
var interruptedDenials = []struct{ name, phases string }{
	{"window_scale", `"syn", "synack"`}, {"window_scale", `"syn"`}, {"timestamps", `"syn", "synack"`},
	{"sack_permitted", `"syn", "synack"`}, {"mptcp", `"syn"`},
}

// interruptedPolicy gives each range of ports the denial that is shift further on.
func interruptedPolicy(shift int) (rules string) {
	for i := range interruptedDenials {
		d := interruptedDenials[(i+shift)%len(interruptedDenials)]
		rules += fmt.Sprintf(`strip contains "no" if { input.option.name == %q; input.phase in {%s}; input.server.port >= %d; input.server.port < %d }`+"\n",
			d.name, d.phases, 21000+1000*i, 22000+1000*i)
	}
	return rules
}

// A course is many handshakes at once, each let through as far as it is allowed.
type course struct {
	*fleet
	mu     sync.Mutex
	byPort map[uint16]*interrupted
}

// newCourse has a handshake for each pair of points. Unless traffic bypasses the
// gateway that is away, the two are the same.
func newCourse(t *testing.T, f *fleet, bypass bool, seed uint64) *course {
	c := &course{fleet: f, byPort: map[uint16]*interrupted{}}
	random := rand.New(rand.NewPCG(seed, 0))
	add := func(before, during point, synFirst bool, denial int) {
		port := uint16(21000 + 1000*denial + len(c.byPort))
		c.byPort[port] = &interrupted{
			before: before, during: during, synFirst: synFirst, denial: denial, random: rand.New(rand.NewPCG(seed, uint64(port))),
			service: f.listen([]lab.Family{lab.IPv4, lab.IPv6}[random.IntN(2)], port, lab.Socket{MPTCP: true}),
		}
	}
	for before := range completed + 1 {
		for during := before; during <= completed && (bypass || during == before); during++ {
			add(before, during, false, random.IntN(len(interruptedDenials)))
			for denial := range interruptedDenials {
				if during > notBegun && during < synAckArrived {
					add(before, during, true, denial)
				}
			}
		}
	}
	for iface, gate := range map[*lab.Iface]point{
		f.Client.Ifaces[0]: synJudged, f.routers[1].Ifaces[0]: synArrived, f.Server.Ifaces[0]: synAckJudged, f.routers[0].Ifaces[0]: synAckArrived,
	} {
		check(t, iface.Disturb(func(packet []byte) lab.Fate { return c.fate(gate, packet) }))
	}
	return c
}

// fate decides on a packet at the place where a handshake segment moves on to a point.
func (c *course) fate(next point, packet []byte) lab.Fate {
	s, _ := decodeWire(lab.Packet{Data: packet})
	c.mu.Lock()
	defer c.mu.Unlock()
	h := c.byPort[s.Dst.Port()]
	if next >= synAckJudged {
		h = c.byPort[s.Src.Port()]
	}
	switch handshake := s.Flags&flagSYN != 0 || s.isRST(); {
	case h == nil, !handshake && next != synJudged:
		return lab.Pass
	case !handshake:
		next = completed
	}
	if h.reached = max(h.reached, next-1); !h.free && next > h.allowed {
		return lab.Lose
	}
	if next == completed {
		h.reached = completed
	}
	h.synSince = h.synSince || h.free && next == synArrived && s.isSYN()
	switch {
	case !h.free || next == completed:
		return lab.Pass
	case h.synFirst && !h.synSince && next == synAckJudged:
		return lab.Lose
	}
	const mostLosses = 2 // each costs up to a retransmission timeout
	switch n := h.random.IntN(8); {
	case n == 0 && h.losses < mostLosses:
		h.losses++
		return lab.Lose
	case n < 3:
		return lab.Double
	}
	return lab.Pass
}

// advance lets each handshake come as far as a point, and waits until it has.
func (c *course) advance(to func(*interrupted) point) {
	c.tb.Helper()
	c.mu.Lock()
	for _, h := range c.byPort {
		if h.allowed = to(h); h.allowed > notBegun {
			c.begin(h)
		}
	}
	c.mu.Unlock()
	eventually(c.tb, "each handshake to reach its point", func() bool {
		c.mu.Lock()
		defer c.mu.Unlock()
		for _, h := range c.byPort {
			if h.reached < h.allowed {
				return false
			}
		}
		return true
	})
}

// release lets every handshake go on, over links that lose and repeat segments.
func (c *course) release() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, h := range c.byPort {
		h.free = true
		c.begin(h)
	}
}

func (c *course) begin(h *interrupted) {
	if h.dialled != nil {
		return
	}
	h.dialled = make(chan *net.TCPConn, 1)
	ctx := patient(c.tb)
	go func() {
		conn, _ := c.Client.Dial(ctx, h.service.Addr, lab.Socket{MPTCP: true}) // nil tells of the failure
		h.dialled <- conn
	}()
}

// finish checks that a connection came about, that its ends agree, and that data
// arrives. It returns the features that are on.
func (c *course) finish(h *interrupted) map[string]bool {
	c.tb.Helper()
	client := <-h.dialled
	if client == nil {
		c.tb.Fatalf("%v: the client could not connect", h)
	}
	defer client.Close()
	// The first byte stands in for a third segment that was lost.
	_, err := client.Write([]byte{0})
	check(c.tb, err)
	conn := h.service.accept(client)
	_, err = conn.Server.Read(make([]byte, 1))
	check(c.tb, err)
	if _, err := conn.agreement(); err != nil {
		c.tb.Fatalf("%v: %v", h, err)
	}
	conn.exchange(1 << 15)
	features, err := conn.agreement()
	check(c.tb, err)
	return features
}

func TestTheEndsAgreeWhereverAHandshakeIsInterrupted(t *testing.T) {
	t.Parallel()
	seed, err := strconv.ParseUint(cmp.Or(os.Getenv("AGGFW_SEED"), "1"), 10, 64)
	check(t, err)
	stop, kill, restart := func(f *fleet) { f.gateways[0].stop() }, func(f *fleet) { f.gateways[0].kill() }, func(f *fleet) { f.gateways[0].restart() }
	for name, event := range map[string]struct {
		gateways   int
		config     string
		away, back func(*fleet)
		// bypass says that traffic passes unjudged meanwhile, and shift is that of the
		// policy afterwards.
		bypass bool
		shift  int
	}{
		"restart":      {gateways: 1, away: stop, back: restart, bypass: true},
		"kill":         {gateways: 1, away: kill, back: restart, bypass: true},
		"kill, closed": {gateways: 1, config: daemonClosed, away: kill, back: restart},
		"reload":       {gateways: 1, away: func(*fleet) {}, back: func(f *fleet) { f.gateways[0].replacePolicy(setup{Option: interruptedPolicy(2)}) }, shift: 2},
		"failover":     {gateways: 2, config: daemonClosed, away: kill, back: func(f *fleet) { f.use(1) }},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := newFleet(t, event.gateways, setup{Option: interruptedPolicy(0), Config: event.config})
			f.use(0)
			c := newCourse(t, f, event.bypass, seed)
			c.advance(func(h *interrupted) point { return h.before })
			event.away(f)
			c.advance(func(h *interrupted) point { return h.during })
			event.back(f)
			c.release()

			restarts := uint64(0)
			for _, h := range c.byPort {
				features, denial := c.finish(h), h.denial
				if h.before == notBegun {
					denial = (denial + event.shift) % len(interruptedDenials)
				}
				// An unedited SYN can be undone only by a gateway that sees a later one first.
				unedited := h.before < synArrived && h.during >= synArrived
				if denied := interruptedDenials[denial].name; features[denied] && (!unedited || h.synFirst) {
					t.Errorf("%v: %s is on", h, denied)
				} else if unedited && h.synFirst && denied != "mptcp" { // a client soon stops offering that
					restarts++
				}
			}
			got := f.gateways[event.gateways-1].status().Stopped["restarted"]
			if got < restarts || got != 0 && !event.bypass {
				t.Errorf("%d answers were reset, for %d handshakes that needed it", got, restarts)
			}
		})
	}
}

// spoilAnswers clears the flags of a server's SYN-ACKs until release, so that the
// gateway sees the client's next SYN first. Were they dropped, the server would be
// told, and would give its half up. "tcp flags set" would write the data offset too,
// which Linux 7 refuses.
func spoilAnswers(tb testing.TB, server *lab.Host) (release func()) {
	tb.Helper()
	nftOn(tb, server, "table inet hold { chain c { type filter hook output priority -400; tcp flags & (syn|ack) == syn|ack @th,104,8 set 0; }; }")
	return func() { nftOn(tb, server, "delete table inet hold") }
}

func TestASYNThatPassedDuringARestartLeavesNoEndScalingAlone(t *testing.T) {
	t.Parallel()
	for _, where := range []string{"routed", "masqueraded", "on the gateway"} {
		t.Run(where, func(t *testing.T) {
			t.Parallel()
			n, g := guarded(t, setup{Option: `strip contains "no" if input.option.name == "window_scale"`, Config: "hooks: [forward, input, output]"})
			switch where {
			case "masqueraded":
				nftOn(t, n.Gateway, `table inet nat { chain c { type nat hook postrouting priority srcnat; oifname "wan" masquerade; }; }`)
			case "on the gateway":
				n.Chain = &lab.Chain{Client: n.Client, Server: n.Gateway}
			}
			bothFamilies(t, func(t *testing.T, f lab.Family) {
				s := n.in(t).listen(f, 0, lab.Socket{})
				from := netip.AddrPortFrom(n.Client.Addr(f), n.freshPort())
				arrivals, replies := newWiretap(t, n.Server.Ifaces[0]), newWiretap(t, n.Client.Ifaces[0])
				release := spoilAnswers(t, n.Server)
				g.stop()
				ctx, dialled := patient(t), make(chan *net.TCPConn, 1)
				go func() {
					conn, _ := n.Client.Dial(ctx, s.Addr, lab.Socket{From: from}) // nil tells of the failure
					dialled <- conn
				}()
				arrivals.next(func(s wireSegment) bool { return s.isSYN() && s.has(3) })
				g.restart()
				eventually(t, "the gateway to see a SYN", func() bool { return g.status().State.Handshakes != 0 })
				release()

				client := <-dialled
				if client == nil {
					t.Fatal("the client could not connect")
				}
				defer client.Close()
				c := s.accept(client)
				if features, err := c.agreement(); err != nil || features["window_scale"] {
					t.Fatalf("got %v, %v", features, err)
				}
				if resets := replies.all(func(r wireSegment) bool { return r.isRST() && r.Dst == from }); len(resets) != 0 || g.status().Stopped["restarted"] == 0 {
					t.Errorf("the client got %v, and the gateway stopped %v", resets, g.status().Stopped)
				}
				c.exchange(4 << 20)
			})
		})
	}
}

func TestAnAggregatingGatewayRestartsBetweenSYNAndSYNACK(t *testing.T) {
	t.Parallel()
	const rule = `aggregate contains "short" if input.option.name == "sack_permitted"`
	offer, aggregated := syn(hexSACK), syn(hexSACK, "fd05a660 20")
	answer, plain := synAck("fd05a660 60"), synAck(hexSACK, nops(6))
	for _, revision := range []string{"01", "00"} {
		t.Run(revision, func(t *testing.T) {
			t.Parallel()
			n, g := guarded(t, setup{Option: rule, Config: fmt.Sprintf("aggregated: {revision: %q}", revision)})
			bothFamilies(t, func(t *testing.T, f lab.Family) {
				client, server := n.in(t).script(f)
				client.relay(offer, aggregated)
				g.kill()
				g.restart()
				if revision == "01" {
					server.relay(answer, plain)
					return
				}
				// The server would also wait for a Fin, so the handshake begins again.
				server.send(answer)
				server.expectReset()
				client.expectNothing()
				client.relay(offer, aggregated)
				server.ISN++
				server.relay(answer, plain)
				client.relay(ack(), ack("fd05a660 c0"))
			})
		})
	}
}
