package queue

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"aggfw/internal/testbed/lab"
	"aggfw/internal/testbed/testenv"
	"aggfw/internal/wire/segment"
)

// TestMain runs the tests again in a process that may make namespaces, and that
// cannot reach the machine's own.
func TestMain(m *testing.M) {
	const isolated = "AGGFW_TEST_ISOLATED"
	if os.Getenv(isolated) != "" {
		os.Exit(m.Run())
	}
	cmd, err := lab.StartIsolated(func() *exec.Cmd {
		cmd := exec.Command("/proc/self/exe", os.Args[1:]...)
		cmd.Env = append(os.Environ(), isolated+"=1")
		cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
		return cmd
	})
	if errors.Is(err, lab.ErrNoNamespaces) {
		// Each test that needs them says so, but an example cannot skip itself.
		testenv.NotTested("Example", "network namespaces")
		os.Args = append(os.Args, "-test.skip=^Example")
		os.Exit(m.Run())
	} else if err == nil {
		err = cmd.Wait()
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

// longWait bounds every wait. Only a failing test uses it up.
const longWait = time.Minute

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t *testing.T, what string, reached func() bool) {
	t.Helper()
	for deadline := time.Now().Add(longWait); !reached(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out waiting for %s", what)
		}
	}
}

func bothModes(t *testing.T, test func(t *testing.T, cfg Config)) {
	for _, mode := range []string{"open", "closed"} {
		t.Run(mode, func(t *testing.T) {
			cfg := testConfig()
			cfg.FailClosed = mode == "closed"
			test(t, cfg)
		})
	}
}

func testConfig() Config {
	return Config{
		Forward: true, First: 100, Workers: 1, Length: 256, Priority: 10,
		InspectKinds: []uint8{253}, ResetsPerSecond: 1000, StuckAfter: longWait,
	}
}

// A rig is a client, a gateway and a server, with a Queue on the gateway.
type rig struct {
	*lab.Chain
	*Queue
	t       *testing.T
	gateway *lab.Host
	// stop ends Run and returns its error.
	stop func() error
}

func newRig(t *testing.T) *rig {
	l := new(lab.Lab)
	t.Cleanup(func() { check(t, l.Close()) })
	chain, err := l.Chain(lab.ChainConfig{})
	if errors.Is(err, lab.ErrNoNamespaces) {
		testenv.Missing(t, "network namespaces")
	}
	check(t, err)
	return &rig{Chain: chain, t: t, gateway: chain.Gateways[0]}
}

type handlerFunc func(*Packet) Verdict

func (f handlerFunc) Handle(p *Packet) Verdict { return f(p) }

func acceptAll(*Packet) Verdict { return Verdict{} }

// tryOpen opens a Queue whose workers all have the same handler.
func (r *rig) tryOpen(cfg Config, handle handlerFunc) (*Queue, error) {
	handlers := make([]Handler, cfg.Workers)
	for i := range handlers {
		handlers[i] = handle
	}
	return r.tryOpenWith(cfg, handlers)
}

func (r *rig) tryOpenWith(cfg Config, handlers []Handler) (q *Queue, err error) {
	err = r.gateway.Do(func() (err error) {
		q, err = Open(cfg, handlers)
		return err
	})
	if err == nil {
		r.t.Cleanup(func() { check(r.t, q.Close()) })
	}
	return q, err
}

func (r *rig) open(cfg Config, handle handlerFunc) *rig {
	r.t.Helper()
	var err error
	r.Queue, err = r.tryOpen(cfg, handle)
	check(r.t, err)
	return r
}

func (r *rig) run() *rig {
	ctx, cancel := context.WithCancel(r.t.Context())
	q, ended := r.Queue, make(chan error, 1)
	go func() { ended <- q.Run(ctx) }()
	stop := sync.OnceValue(func() error {
		cancel()
		select {
		case err := <-ended:
			return err
		case <-time.After(longWait):
			return errors.New("the queue did not stop")
		}
	})
	r.stop = stop
	r.t.Cleanup(func() { check(r.t, stop()) })
	return r
}

// counts returns those of the first worker.
func (r *rig) counts() WorkerStats { return r.Stats().Workers[0] }

func (r *rig) kernel() lab.QueueStats {
	r.t.Helper()
	s, err := r.gateway.QueueStats()
	check(r.t, err)
	return s
}

func (r *rig) nft(args ...string) string {
	r.t.Helper()
	var out []byte
	var complaint strings.Builder
	cmd := exec.Command(testenv.Tool(r.t, "nft"), args...)
	cmd.Stderr = &complaint
	check(r.t, r.gateway.Do(func() (err error) {
		if out, err = cmd.Output(); err != nil {
			return fmt.Errorf("nft %.200q: %w\n%.1000s", args, err, &complaint)
		}
		return nil
	}))
	return string(out)
}

// connect makes a connection between two hosts' kernels.
func (r *rig) connect(from, to *lab.Host, addr netip.Addr, s lab.Socket) (client, server *net.TCPConn) {
	r.t.Helper()
	listener, err := to.Listen(netip.AddrPortFrom(addr, 0), lab.Socket{})
	check(r.t, err)
	defer listener.Close()
	ctx, cancel := context.WithTimeout(r.t.Context(), longWait)
	defer cancel()
	client, err = from.Dial(ctx, listener.Addr().(*net.TCPAddr).AddrPort(), s)
	check(r.t, err)
	r.t.Cleanup(func() { client.Close() })
	deadline := time.Now().Add(longWait)
	check(r.t, listener.SetDeadline(deadline))
	server, err = listener.AcceptTCP()
	check(r.t, err)
	r.t.Cleanup(func() { server.Close() })
	check(r.t, errors.Join(client.SetDeadline(deadline), server.SetDeadline(deadline)))
	return client, server
}

// through makes a connection through the gateway.
func (r *rig) through(f lab.Family) (client, server *net.TCPConn) {
	r.t.Helper()
	return r.connect(r.Client, r.Server, r.Server.Addr(f), lab.Socket{})
}

// say sends text, which must arrive.
func say(t *testing.T, from, to net.Conn, text string) {
	t.Helper()
	written := make(chan error, 1)
	go func() {
		_, err := io.WriteString(from, text)
		written <- err
	}()
	got := make([]byte, len(text))
	_, err := io.ReadFull(to, got)
	check(t, errors.Join(err, <-written))
	if string(got) != text {
		t.Fatalf("%d bytes arrived changed", len(text))
	}
}

const (
	probePort = 9
	probeISN  = 1000
)

// probes sends single segments through the gateway, between silent hosts, and
// tells which have arrived. Each client port is a connection.
type probes struct {
	*rig
	family             lab.Family
	atClient, atServer *lab.Tap
}

func (r *rig) probes(f lab.Family) *probes {
	r.t.Helper()
	check(r.t, r.Server.Mute(probePort))
	atClient, err := r.Client.Ifaces[0].Tap()
	check(r.t, err)
	atServer, err := r.Server.Ifaces[0].Tap()
	check(r.t, err)
	return &probes{r, f, atClient, atServer}
}

func (p *probes) spec(port uint16, flags segment.Flags) *segment.Spec {
	return &segment.Spec{
		Src: netip.AddrPortFrom(p.Client.Addr(p.family), port), Dst: netip.AddrPortFrom(p.Server.Addr(p.family), probePort),
		Seq: probeISN, Flags: flags, Window: 65535,
	}
}

// syns sends a SYN from each port, and returns when the gateway has them all.
func (p *probes) syns(ports ...uint16) {
	p.t.Helper()
	for _, port := range ports {
		check(p.t, p.Client.Ifaces[0].Send(p.spec(port, segment.SYN).Append(nil)))
	}
	check(p.t, p.Push(p.t.Context()))
}

// answer sends the SYN-ACK for a port's SYN, and waits until it is through.
func (p *probes) answer(port uint16) {
	p.t.Helper()
	check(p.t, p.Client.Mute(port))
	s := p.spec(port, segment.SYN|segment.ACK)
	s.Src, s.Dst, s.Seq, s.Ack = s.Dst, s.Src, 0, probeISN+1
	check(p.t, p.Server.Ifaces[0].Send(s.Append(nil)))
	p.arrived()
}

func received(tap *lab.Tap) (segments []*segment.Segment) {
	for _, packet := range tap.Packets() {
		if !packet.Sent {
			segments = append(segments, parse(packet.Data))
		}
	}
	return segments
}

// arrived waits for the queues to empty, and returns the source ports of what has
// reached the server, sorted.
func (p *probes) arrived() (ports []uint16) {
	p.t.Helper()
	ctx, cancel := context.WithTimeout(p.t.Context(), longWait)
	defer cancel()
	check(p.t, p.Settle(ctx))
	for _, s := range received(p.atServer) {
		ports = append(ports, s.Src.Port())
	}
	slices.Sort(ports)
	return ports
}

func (p *probes) expect(ports ...uint16) {
	p.t.Helper()
	if got := p.arrived(); !slices.Equal(got, ports) {
		p.t.Fatalf("segments came from ports %v, want %v", got, ports)
	}
}

func span(first uint16, n int) (ports []uint16) {
	for i := range n {
		ports = append(ports, first+uint16(i))
	}
	return ports
}

// parse reads a packet that must be TCP.
func parse(packet []byte) *segment.Segment {
	var s segment.Segment
	if err := s.Parse(packet); err != nil {
		panic(err)
	}
	return &s
}

func portOf(p *Packet) uint16 { return parse(p.Data).Src.Port() }

// A log collects values from the workers.
type log[T any] struct {
	mu     sync.Mutex
	values []T
}

func (l *log[T]) add(v T) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.values = append(l.values, v)
}

// take returns the values since the last call.
func (l *log[T]) take() (values []T) {
	l.mu.Lock()
	defer l.mu.Unlock()
	values, l.values = l.values, nil
	return values
}
