package peer

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"aggfw/aggopt"
	"aggfw/internal/scheme/schemes"
	"aggfw/internal/testbed/testenv"
	"aggfw/internal/wire/segment"
	"aggfw/internal/wire/tcpopt"
)

var serverAddr = netip.MustParseAddrPort("198.51.100.20:80")

// A path joins ports in memory, on a bubble's clock. It keeps a trace of lines like
//
//	1> S fda660 | data
//
// with the connection's number, > from the client, the flags, the options and
// the TCP Data in hexadecimal.
type path struct {
	*testing.T
	// meddle returns the copies of a segment that arrive.
	meddle func(n int, s segment.Spec) []segment.Spec

	mu    sync.Mutex
	ports map[netip.AddrPort]*memoryPort
	dials uint16
	trace []string
	conns []*Conn
}

func onPath(t *testing.T, name string, test func(p *path)) {
	t.Run(name, func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			p := &path{T: t, ports: map[netip.AddrPort]*memoryPort{}}
			defer func() {
				for _, c := range p.conns {
					c.Abort()
				}
			}()
			test(p)
		})
	})
}

type memoryPort struct {
	path   *path
	addr   netip.AddrPort
	in     chan flight
	closed chan struct{}
	once   sync.Once
}

type flight struct {
	packet []byte
	due    time.Time
}

func (p *path) open(local netip.AddrPort, _ netip.Addr) (Port, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !local.IsValid() {
		p.dials++
		local = netip.AddrPortFrom(netip.MustParseAddr("192.0.2.10"), p.dials)
	}
	p.ports[local] = &memoryPort{path: p, addr: local, in: make(chan flight, 1024), closed: make(chan struct{})}
	return p.ports[local], nil
}

func (m *memoryPort) Addr() netip.AddrPort { return m.addr }

func (m *memoryPort) Close() error {
	m.once.Do(func() { close(m.closed) })
	return nil
}

func (m *memoryPort) Receive([]byte) ([]byte, error) {
	select {
	case f := <-m.in:
		time.Sleep(time.Until(f.due))
		return f.packet, nil
	case <-m.closed:
		return nil, net.ErrClosed
	}
}

func (m *memoryPort) Send(packet []byte) error {
	var s segment.Segment
	if err := s.Parse(packet); err != nil {
		return err
	}
	p := m.path
	p.mu.Lock()
	defer p.mu.Unlock()
	line, client := "<", s.Dst.Port()
	if s.Dst == serverAddr {
		line, client = ">", s.Src.Port()
	}
	for i, letter := range "FSRPA" {
		if s.Flags&(1<<i) != 0 {
			line += string(letter)
		}
	}
	line = fmt.Sprintf("%d%s %x", client, line, s.Options())
	if len(s.Data()) > 0 {
		line += fmt.Sprintf("|%x", s.Data()[:min(len(s.Data()), 100)])
	}
	p.trace = append(p.trace, line)
	copies := []segment.Spec{{Src: s.Src, Dst: s.Dst, Seq: s.Seq, Ack: s.Ack, Flags: s.Flags, Window: s.Window(), Options: s.Options(), Data: s.Data()}}
	if p.meddle != nil {
		copies = p.meddle(len(p.trace)-1, copies[0])
	}
	for _, c := range copies {
		if to := p.ports[c.Dst]; to != nil {
			select {
			// The client's port orders the segments of two connections.
			case to.in <- flight{c.Append(nil), time.Now().Add(time.Millisecond + time.Duration(client)*time.Microsecond)}:
			default:
			}
		}
	}
	return nil
}

// change has the path alter the segments that have exactly these flags, or lose
// them if edit returns false.
func (p *path) change(flags segment.Flags, edit func(*segment.Spec) bool) {
	p.meddle = func(_ int, s segment.Spec) []segment.Spec {
		if s.Flags == flags && !edit(&s) {
			return nil
		}
		return []segment.Spec{s}
	}
}

// changeNextACK edits only the first segment after skip.
func (p *path) changeNextACK(edit func(*segment.Spec)) {
	p.change(segment.ACK, func(s *segment.Spec) bool {
		if len(p.trace) == 1 {
			edit(s)
		}
		return true
	})
}

// lose has the path lose the segments with these places in the trace.
func (p *path) lose(places ...int) {
	p.meddle = func(n int, s segment.Spec) []segment.Spec {
		if slices.Contains(places, n) {
			return nil
		}
		return []segment.Spec{s}
	}
}

func (p *path) check(err error) {
	p.Helper()
	if err != nil {
		p.Fatalf("%v after\n%s", err, strings.Join(p.trace[:min(len(p.trace), 40)], "\n"))
	}
}

func (p *path) listen(cfg Config) *Listener {
	cfg.Open = p.open
	l, err := Listen(serverAddr, cfg)
	p.check(err)
	p.Cleanup(func() { l.Close() })
	return l
}

func (p *path) dial(cfg Config) (*Conn, error) {
	cfg.Open = p.open
	c, err := Dial(p.Context(), serverAddr, cfg)
	if err == nil {
		p.conns = append(p.conns, c)
	}
	return c, err
}

func (p *path) connect(initiator, responder Config) (client, server *Conn) {
	p.Helper()
	l := p.listen(responder)
	client, err := p.dial(initiator)
	p.check(err)
	server, err = l.Accept(p.Context())
	p.check(err)
	return client, server
}

// expect lets every timer run out, and compares the segments since its last call.
func (p *path) expect(lines ...string) {
	p.Helper()
	time.Sleep(time.Minute)
	p.mu.Lock()
	defer p.mu.Unlock()
	squeeze := func(lines []string) string { return strings.ReplaceAll(strings.Join(lines, "\n"), " ", "") }
	if squeeze(p.trace) != squeeze(lines) {
		p.Fatalf("the segments were\n%s\nwant\n%s", strings.Join(p.trace, "\n"), strings.Join(lines, "\n"))
	}
	p.trace = nil
}

// skip is expect with no comparison.
func (p *path) skip() {
	time.Sleep(time.Minute)
	p.mu.Lock()
	defer p.mu.Unlock()
	p.trace = nil
}

func (p *path) agree(want string, ends ...*Conn) {
	p.Helper()
	for _, c := range ends {
		if got := strings.Join(c.Agreed().Names(), " "); got != want {
			p.Errorf("%v has agreed to %q, want %q", c.LocalAddr(), got, want)
		}
	}
}

func (p *path) write(c *Conn, text string, options ...Option) {
	p.Helper()
	p.check(c.Attach(options...))
	_, err := io.WriteString(c, text)
	p.check(err)
}

func (p *path) read(c *Conn, want string) {
	p.Helper()
	got := make([]byte, len(want))
	_, err := io.ReadFull(c, got)
	p.check(err)
	if string(got) != want {
		p.Fatalf("read %q, want %q", got, want)
	}
}

// carry sends size bytes and a FIN, and nothing else may arrive.
func (p *path) carry(from, to *Conn, size int) {
	p.Helper()
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	closed := make(chan error, 1)
	go func() {
		_, err := from.Write(data)
		if err == nil {
			err = from.Close()
		}
		closed <- err
	}()
	got, err := io.ReadAll(to)
	p.check(err)
	p.check(<-closed)
	if !bytes.Equal(got, data) {
		p.Fatalf("%d bytes arrived, which are not the %d that were sent", len(got), size)
	}
}

func (p *path) saw(c *Conn, want string) {
	p.Helper()
	if !slices.ContainsFunc(c.Sightings(), func(s Sighting) bool { return s.String() == want }) {
		p.Errorf("%v saw %v, want %s among them", c.LocalAddr(), c.Sightings(), want)
	}
}

// catalog returns the default one after a change.
func catalog(change func(*tcpopt.Codes)) *tcpopt.Catalog {
	codes := schemes.DefaultCodes()
	change(&codes)
	c, err := schemes.NewCatalog(codes)
	if err != nil {
		panic(err)
	}
	return c
}

var (
	rev00 = catalog(func(c *tcpopt.Codes) { c.Aggregated.Revision = aggopt.Rev00 })
	hex   = testenv.Hex
)

func options(o ...Option) []Option { return o }
