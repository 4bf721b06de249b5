//go:build bench

package integration

// The load shares its cores with what it measures, so it makes bare system calls.

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"aggfw/internal/testbed/lab"
	"aggfw/internal/testbed/testenv"
	"aggfw/internal/wire/segment"
)

const benchClients = 16

// uninterrupted repeats a call that one of the Go runtime's signals cut short.
func uninterrupted(call func() error) error {
	for {
		if err := call(); !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}

func (p *benchPath) serverAddr(port int) *unix.SockaddrInet4 {
	return &unix.SockaddrInet4{Addr: p.Server.Addr(lab.IPv4).As4(), Port: port}
}

// A benchClient has a listener to itself, and does the server's part too: a thread
// for that would fall behind, and a full backlog costs a client a whole second.
type benchClient struct {
	to       *unix.SockaddrInet4
	listener int
}

func (p *benchPath) addClients() {
	for i := range benchClients {
		c := benchClient{to: p.serverAddr(benchPort + i)}
		check(p.tb, p.Server.Do(func() (err error) {
			c.listener, err = unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
			return errors.Join(err, unix.Bind(c.listener, c.to), unix.Listen(c.listener, 16),
				unix.SetsockoptTimeval(c.listener, unix.SOL_SOCKET, unix.SO_RCVTIMEO, &unix.Timeval{Sec: 10}))
		}))
		p.tb.Cleanup(func() { unix.Close(c.listener) })
		p.clients = append(p.clients, c)
	}
}

// connectOnce connects, checks what was negotiated, and resets. Its thread must
// be on the client.
func (p *benchPath) connectOnce(c benchClient) (time.Duration, error) {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, err
	}
	start := time.Now()
	err = uninterrupted(func() error { return unix.Connect(fd, c.to) })
	took := time.Since(start)
	var accepted int
	if err == nil {
		err = uninterrupted(func() (err error) { accepted, _, err = unix.Accept(c.listener); return err })
	}
	if err == nil {
		defer unix.Close(accepted)
		err = p.want.check(accepted)
	}
	if err = errors.Join(err, unix.SetsockoptLinger(fd, unix.SOL_SOCKET, unix.SO_LINGER, &unix.Linger{Onoff: 1}), unix.Close(fd)); err != nil {
		return 0, fmt.Errorf("%s: %w", p.name, err)
	}
	return took, nil
}

func (want benchOutcome) check(fd int) error {
	info, err := unix.GetsockoptTCPInfo(fd, unix.IPPROTO_TCP, unix.TCP_INFO)
	if err != nil {
		return err
	}
	const timestamps, sack = 1, 2
	if got := (benchOutcome{info.Options&sack != 0, info.Options&timestamps != 0, info.Snd_mss <= benchClamp}); got != want {
		return fmt.Errorf("a connection shows %+v, want %+v", got, want)
	}
	return nil
}

func (p *benchPath) connectionRate(length time.Duration) float64 {
	var made atomic.Int64
	var clients errgroup.Group
	start := time.Now()
	for _, c := range p.clients {
		clients.Go(func() error {
			return p.Client.Do(func() error {
				for ; time.Since(start) < length; made.Add(1) {
					if _, err := p.connectOnce(c); err != nil {
						return err
					}
				}
				return nil
			})
		})
	}
	check(p.tb, clients.Wait())
	return float64(made.Load()) / time.Since(start).Seconds()
}

// connectTimes returns the µs that each of n connections took.
func (p *benchPath) connectTimes(n int) (times []float64) {
	check(p.tb, p.Client.Do(func() error {
		for len(times) < n {
			took, err := p.connectOnce(p.clients[0])
			if err != nil {
				return err
			}
			times = append(times, float64(took.Nanoseconds())/1e3)
		}
		return nil
	}))
	return times
}

// throughput returns the Gbit/s of an upload. One thread writes and reads in turn. With
// two, the result says more about the cores that they landed on than about the path.
func (p *benchPath) throughput() float64 {
	// A first upload is not timed. It outlasts slow start, and what the handshake woke in a daemon.
	const size = 32 << 20
	// Every path gets the same options, so that only the forwarding differs.
	check(p.tb, p.Server.Sysctl("net.ipv4.tcp_sack=0", "net.ipv4.tcp_timestamps=0"))
	c := p.connect(lab.IPv4, lab.Socket{})
	check(p.tb, p.Server.Sysctl("net.ipv4.tcp_sack=1", "net.ipv4.tcp_timestamps=1"))
	// Go's poller would wake another thread for each segment.
	from, to := unpolled(p.tb, c.Client), unpolled(p.tb, c.Server)
	defer unix.Close(from)
	defer unix.Close(to)
	upload := func() {
		for sent, received, start := 0, 0, time.Now(); received < size; {
			sent += moved(p.tb, unix.Write, from, benchBlock[:min(len(benchBlock), size-sent)])
			if received += moved(p.tb, unix.Read, to, benchBlock); time.Since(start) > patience {
				p.tb.Fatalf("%s: only %d of %d bytes arrived", p.name, received, size)
			}
		}
	}
	upload()
	start := time.Now()
	upload()
	return 8 * size / float64(time.Since(start).Nanoseconds())
}

var benchBlock = make([]byte, 256<<10)

// unpolled closes c, and returns another descriptor of its socket.
func unpolled(tb testing.TB, c *net.TCPConn) (fd int) {
	raw, err := c.SyscallConn()
	check(tb, err)
	check(tb, raw.Control(func(polled uintptr) { fd, err = unix.FcntlInt(polled, unix.F_DUPFD_CLOEXEC, 0) }))
	check(tb, errors.Join(err, c.Close()))
	return fd
}

// moved returns the bytes that a read or a write moved without waiting.
func moved(tb testing.TB, call func(int, []byte) (int, error), fd int, block []byte) int {
	n, err := call(fd, block)
	if !errors.Is(err, unix.EAGAIN) {
		check(tb, err)
	}
	return max(n, 0)
}

// A benchSYNs sends SYNs from the client's link and reads them on the server's.
type benchSYNs struct {
	*benchPath
	out, in int
	sent    int
}

func (p *benchPath) synSource() *benchSYNs {
	s := &benchSYNs{benchPath: p}
	check(p.tb, p.Server.Mute(benchPort))
	check(p.tb, p.Gateway.Route(netip.MustParsePrefix("10.0.0.0/8"), p.Client.Addr(lab.IPv4)))
	check(p.tb, p.Client.Do(func() (err error) {
		s.out, err = unix.Socket(unix.AF_INET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.IPPROTO_RAW)
		return err
	}))
	check(p.tb, p.Server.Do(func() (err error) {
		ipv4 := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_IP))
		s.in, err = unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, int(ipv4))
		return errors.Join(err, unix.SetsockoptTimeval(s.in, unix.SOL_SOCKET, unix.SO_RCVTIMEO, &unix.Timeval{Sec: 60}))
	}))
	p.tb.Cleanup(func() { unix.Close(s.out); unix.Close(s.in) })
	return s
}

// rate sends n SYNs from so many addresses, and returns how many a second came
// through. It keeps few enough under way that none is lost.
func (s *benchSYNs) rate(n, addresses int) float64 {
	const underWay, stride = 128, 7919 // a prime, so that neighbours do not follow each other
	const stamps = "080a 00000001 00000000"
	offer := testenv.Hex("020405b4 0402", stamps, "01 030307")
	want := map[bool][]byte{
		false: testenv.Hex("02040578 0101", stamps, "01 030307"),
		true:  testenv.Hex("02040578 0101 01010101010101010101 01 030307"),
	}
	spec := segment.Spec{Dst: netip.AddrPortFrom(s.Server.Addr(lab.IPv4), benchPort), Flags: segment.SYN, Options: offer}
	to, packet, arrived := s.serverAddr(benchPort), []byte{}, make([]byte, 128)
	start := time.Now()
	for sent, received := 0, 0; received < n; {
		if sent < n && sent-received < underWay {
			spec.Src = netip.AddrPortFrom(benchSource(sent*stride%addresses), uint16(1024+sent%64000))
			spec.Seq = uint32(s.sent)
			packet = spec.Append(packet[:0])
			check(s.tb, uninterrupted(func() error { return unix.Sendto(s.out, packet, 0, to) }))
			sent, s.sent = sent+1, s.sent+1
			continue
		}
		var size int
		check(s.tb, uninterrupted(func() (err error) { size, err = unix.Read(s.in, arrived); return err }))
		source := int(binary.BigEndian.Uint32(arrived[12:]) & 0xFFFFFF)
		if !bytes.Equal(arrived[40:size], want[benchIsGuest(source)]) {
			s.tb.Fatalf("the policy was not enforced on %x", arrived[:size])
		}
		received++
	}
	return float64(n) / time.Since(start).Seconds()
}
