package queue

import (
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"time"

	"github.com/mdlayher/netlink"
	"github.com/mdlayher/socket"
	rtnetlink "github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
	"golang.org/x/time/rate"

	"aggfw/internal/netfilter/conntrack"
	"aggfw/internal/wire/segment"
)

// Workers may spend 1/searchShare of the time on searches of conntrack's whole table, in
// bursts of up to searchBurst.
const searchShare, searchBurst = 20, 250 * time.Millisecond

// A senderReset is the answer to a rejected segment.
type senderReset struct {
	segment.Spec
	// link is the interface on which the rejected segment arrived, or 0 if this host sent
	// it. senderMAC is the source address of its frame.
	link      uint32
	senderMAC string
}

// A resetter limits the rate of rejections, and sends the resets that the kernel cannot.
// All workers share it.
type resetter struct {
	limit          *rate.Limiter
	editsDiscarded bool

	mu         sync.Mutex
	searchTime *rate.Limiter // in microseconds
	conntrack  *netlink.Conn
	routes     *rtnetlink.Handle
	v4, v6     *socket.Conn // raw sockets; nil if they could not be opened
}

func openResetter(cfg Config) (*resetter, error) {
	r := &resetter{
		limit: rate.NewLimiter(rate.Limit(cfg.ResetsPerSecond), cfg.ResetsPerSecond), editsDiscarded: MayDiscardEdits(),
		searchTime: rate.NewLimiter(1e6/searchShare, int(searchBurst.Microseconds())),
	}
	var err, err4, err6 error
	if r.conntrack, err = netlink.Dial(unix.NETLINK_NETFILTER, nil); err != nil {
		return nil, fmt.Errorf("cannot talk to conntrack: %w", err)
	}
	if r.routes, err = rtnetlink.NewHandle(unix.NETLINK_ROUTE); err != nil {
		return nil, errors.Join(fmt.Errorf("cannot ask the kernel for routes: %w", err), r.conntrack.Close())
	}
	r.v4, err4 = openRaw(unix.AF_INET)
	r.v6, err6 = openRaw(unix.AF_INET6)
	switch err := errors.Join(err4, err6); {
	case errors.Is(err, unix.EPERM):
		cfg.Logger.Warn("without CAP_NET_RAW a reject after the handshake resets the segment's sender only when that speaks again")
	case err != nil:
		r.Close()
		return nil, fmt.Errorf("cannot open a raw socket for resets: %w", err)
	}
	return r, nil
}

func openRaw(family int) (*socket.Conn, error) {
	// IPPROTO_RAW takes whole IP packets, and receives nothing.
	c, err := socket.Socket(family, unix.SOCK_RAW, unix.IPPROTO_RAW, "raw", nil)
	if errors.Is(err, unix.EAFNOSUPPORT) {
		return nil, nil
	} else if err != nil || family == unix.AF_INET {
		return c, err
	}
	// Allow a source address that is not the host's. IPv4 needs no option for that.
	if err := c.SetsockoptInt(unix.SOL_IPV6, unix.IPV6_FREEBIND, 1); err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return c, nil
}

func (r *resetter) Close() error {
	r.routes.Close()
	err := r.conntrack.Close()
	for _, c := range []*socket.Conn{r.v4, r.v6} {
		if c != nil {
			err = errors.Join(err, c.Close())
		}
	}
	return err
}

// errSearchBudgetSpent says that searches have used up their share of the time.
var errSearchBudgetSpent = errors.New("no time to search conntrack's table")

// addressOf returns the sender's address as the rejected segment's receiver sees it, after
// NAT, and whether conntrack knows the connection. With search, a failed hash lookup is
// followed by a search of the whole table.
func (r *resetter) addressOf(reset segment.Spec, search bool) (_ netip.AddrPort, tracked bool, _ error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	address, tracked := conntrack.AddressOf(r.conntrack, reset.Dst, reset.Src)
	if tracked || !search {
		return address, tracked, nil
	} else if r.searchTime.Tokens() <= 0 {
		return address, false, errSearchBudgetSpent
	}
	started := time.Now()
	address, tracked = conntrack.SearchAddressOf(r.conntrack, reset.Dst, reset.Src)
	r.searchTime.ReserveN(time.Now(), int(min(time.Since(started), searchBurst).Microseconds()))
	return address, tracked, nil
}

// nextHopToSender returns the address by which to route a reset. That is the sender's own,
// if the host has a route to it on the interface where its segment arrived. If only
// forwarded or marked packets have such a route, as with a second uplink, it is the
// address of the neighbour that delivered the segment.
func (r *resetter) nextHopToSender(reset senderReset) netip.Addr {
	sender := reset.Dst.Addr()
	if reset.senderMAC == "" || reset.link == 0 {
		return sender
	}
	routes, _ := r.routes.RouteGetWithOptions(sender.AsSlice(), &rtnetlink.RouteGetOptions{OifIndex: int(reset.link), FIBMatch: true})
	if len(routes) != 0 {
		return sender
	}
	neighbours, _ := r.routes.NeighList(int(reset.link), int(familyOf(sender)))
	for _, n := range neighbours {
		if addr, ok := netip.AddrFromSlice(n.IP); ok && string(n.HardwareAddr) == reset.senderMAC {
			return addr.Unmap()
		}
	}
	return sender
}

// send sends a reset as if the rejected segment's receiver had sent it to address. So
// conntrack matches it, undoes the NAT and closes the connection, and source routing rules
// see the receiver's address. The reset can leave only by the interface on which the
// segment arrived.
func (r *resetter) send(reset senderReset, address netip.AddrPort) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if reset.link == loopbackIndex { // routes to the host's own addresses do not name loopback
		reset.link = 0
	}
	// The address given to sendmsg chooses the route, whatever the header says.
	source, via := reset.Src.Addr(), r.nextHopToSender(reset)
	conn, to, from := r.v6, unix.Sockaddr(nil), []byte(nil)
	if via.Is4() {
		conn, to, from = r.v4, &unix.SockaddrInet4{Addr: via.As4()}, unix.PktInfo4(&unix.Inet4Pktinfo{Spec_dst: source.As4()})
	} else {
		to, from = &unix.SockaddrInet6{Addr: via.As16()}, unix.PktInfo6(&unix.Inet6Pktinfo{Addr: source.As16()})
	}
	if conn == nil {
		return unix.EPERM
	}
	raw, err := conn.SyscallConn()
	if err = errors.Join(err, conn.SetsockoptInt(unix.SOL_SOCKET, unix.SO_BINDTOIFINDEX, int(reset.link))); err != nil {
		return err
	}
	reset.Dst = address
	closed := raw.Control(func(fd uintptr) { err = unix.Sendmsg(int(fd), reset.Append(nil), from, to, unix.MSG_DONTWAIT) })
	return errors.Join(closed, err)
}
