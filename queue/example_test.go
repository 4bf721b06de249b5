package queue_test

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"log"
	"net"
	"runtime"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"aggfw/queue"
)

// noTelnet rejects the IPv4 segments that go to port 23, and accepts the rest.
type noTelnet struct{}

func (noTelnet) Handle(p *queue.Packet) queue.Verdict {
	version, headerLen := p.Data[0]>>4, 4*int(p.Data[0]&0x0f)
	if version == 4 && len(p.Data) >= headerLen+4 && binary.BigEndian.Uint16(p.Data[headerLen+2:]) == 23 {
		return queue.Verdict{Action: queue.Reject}
	}
	return queue.Verdict{Action: queue.Accept}
}

// This judges a host's own handshakes. It needs CAP_SYS_ADMIN for a network namespace of
// its own, which leaves the machine's rules alone.
func Example() {
	if err := inNewNamespace(judgeTwoConnections); err != nil {
		log.Fatal(err)
	}
	// Output:
	// 127.0.0.1:23 connects: false
	// 127.0.0.1:80 connects: true
}

func judgeTwoConnections() error {
	cfg := queue.Config{Output: true, FailClosed: true, First: 42600, Workers: 1, Length: 1024, ResetsPerSecond: 100}
	q, err := queue.Open(cfg, []queue.Handler{noTelnet{}})
	if err != nil {
		return err
	}
	ctx, stop := context.WithCancel(context.Background())
	ended := make(chan error)
	go func() { ended <- q.Run(ctx) }()

	err = errors.Join(tryPort("127.0.0.1:23"), tryPort("127.0.0.1:80"))

	// The rules outlive the Queue, and only Cleanup removes them.
	stop()
	return errors.Join(err, <-ended, q.Close(), queue.Cleanup())
}

// tryPort listens at an address, and prints whether a connection gets there.
func tryPort(address string) error {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return err
	}
	conn, err := net.Dial("tcp", address)
	if fmt.Println(address, "connects:", err == nil); err == nil {
		conn.Close()
	}
	return listener.Close()
}

// inNewNamespace runs f on a thread whose network has only loopback, and that ends with f.
func inNewNamespace(f func() error) error {
	result := make(chan error)
	go func() {
		runtime.LockOSThread()
		err := unix.Unshare(unix.CLONE_NEWNET)
		if err == nil {
			err = netlink.LinkSetUp(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: "lo"}})
		}
		if err == nil {
			err = f()
		}
		result <- err
	}()
	return <-result
}
