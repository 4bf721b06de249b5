package queue

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// maxRoutes bounds each worker's cache.
	maxRoutes = 1 << 12
	// routeCacheLifetime bounds the cache's age, since the kernel sends no event when it
	// learns a path MTU.
	routeCacheLifetime = time.Second
)

// A routeQuery has all the inputs of the kernel's route lookup. Zero fields are not sent.
type routeQuery struct {
	src, dst           netip.AddrPort
	in, out, mark, uid uint32
	tos                uint8
}

// A route is the kernel's answer. The zero value stands for none.
type route struct {
	link uint32
	mtu  int // the route's own, or one that was learnt; otherwise 0
}

// A router asks the kernel for routes, as "ip route get" does, and remembers them.
// It belongs to one worker, and allocates nothing once its cache is full.
type router struct {
	links           *links
	routes, sockets *netlinkSocket

	version uint64
	since   time.Time
	known   map[routeQuery]route
	buffer  [1024]byte
}

func openRouter(l *links) (*router, error) {
	routes, err := openNetlink(unix.NETLINK_ROUTE)
	if err != nil {
		return nil, err
	}
	sockets, _ := openNetlink(unix.NETLINK_SOCK_DIAG) // without it no socket counts as bound
	return &router{links: l, routes: routes, sockets: sockets, known: map[routeQuery]route{}}, nil
}

func (r *router) Close() error {
	if r.sockets == nil {
		return r.routes.Close()
	}
	return errors.Join(r.routes.Close(), r.sockets.Close())
}

func (r *router) get(q routeQuery, now time.Time) route {
	if version := r.links.routeVersion.Load(); version != r.version || now.Sub(r.since) > routeCacheLifetime || len(r.known) == maxRoutes {
		r.version, r.since = version, now
		clear(r.known)
	}
	if !r.links.portRules.Load() {
		q.src, q.dst = netip.AddrPortFrom(q.src.Addr(), 0), netip.AddrPortFrom(q.dst.Addr(), 0)
	}
	found, ok := r.known[q]
	if !ok {
		found = r.fetch(q)
		r.known[q] = found
	}
	return found
}

func (r *router) fetch(q routeQuery) (found route) {
	var value [16]byte
	family, bits := familyOf(q.dst.Addr()), uint8(q.dst.Addr().BitLen())
	// struct rtmsg
	b := append(appendHeader(r.buffer[:0], unix.RTM_GETROUTE, 0), family, bits, uint8(q.src.Addr().BitLen()), q.tos, 0, 0, 0, 0, 0, 0, 0, 0)
	b = appendAttribute(b, unix.RTA_DST, appendAddr(value[:0], q.dst.Addr()))
	if q.src.Addr().IsValid() {
		b = appendAttribute(b, unix.RTA_SRC, appendAddr(value[:0], q.src.Addr()))
		b = appendAttribute(b, unix.RTA_IP_PROTO, append(value[:0], unix.IPPROTO_TCP))
		b = appendAttribute(b, unix.RTA_SPORT, binary.BigEndian.AppendUint16(value[:0], q.src.Port()))
		b = appendAttribute(b, unix.RTA_DPORT, binary.BigEndian.AppendUint16(value[:0], q.dst.Port()))
	}
	for _, a := range [...][2]uint32{{unix.RTA_IIF, q.in}, {unix.RTA_OIF, q.out}, {unix.RTA_MARK, q.mark}, {unix.RTA_UID, q.uid}} {
		if a[1] != 0 || a[0] == unix.RTA_UID { // with no UID the kernel would use the gateway's
			b = appendAttribute(b, uint16(a[0]), binary.NativeEndian.AppendUint32(value[:0], a[1]))
		}
	}
	m := r.routes.exchange(finish(b, 0), r.buffer[:])
	if m == nil || messageKind(m) != unix.RTM_NEWROUTE {
		return route{}
	}
	for kind, value := range attributes(m[unix.NLMSG_HDRLEN+unix.SizeofRtMsg:]) {
		switch kind {
		case unix.RTA_OIF:
			found.link = binary.NativeEndian.Uint32(value)
		case unix.RTA_METRICS:
			for metric, value := range attributes(value) {
				if metric == unix.RTAX_MTU {
					found.mtu = int(binary.NativeEndian.Uint32(value))
				}
			}
		}
	}
	return found
}

// boundTo reports whether the host's socket between two addresses is bound to an
// interface, as with SO_BINDTODEVICE.
func (r *router) boundTo(local, remote netip.AddrPort, link uint32) bool {
	if r.sockets == nil || link == 0 {
		return false
	}
	// struct inet_diag_req_v2, which ends with a struct inet_diag_sockid
	b := append(appendHeader(r.buffer[:0], unix.SOCK_DIAG_BY_FAMILY, 0), familyOf(local.Addr()), unix.IPPROTO_TCP, 0, 0, 0xff, 0xff, 0xff, 0xff)
	b = binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16(b, local.Port()), remote.Port())
	for _, end := range [...]netip.AddrPort{local, remote} {
		var address [16]byte
		appendAddr(address[:0], end.Addr())
		b = append(b, address[:]...)
	}
	const noCookie, linkOffset = 1<<64 - 1, unix.NLMSG_HDRLEN + 40 // in struct inet_diag_msg
	b = binary.NativeEndian.AppendUint64(binary.NativeEndian.AppendUint32(b, link), noCookie)
	m := r.sockets.exchange(finish(b, 0), r.buffer[:])
	return m != nil && messageKind(m) == unix.SOCK_DIAG_BY_FAMILY && binary.NativeEndian.Uint32(m[linkOffset:]) == link
}

func familyOf(addr netip.Addr) uint8 {
	if addr.Is4() {
		return unix.AF_INET
	}
	return unix.AF_INET6
}

func appendAddr(b []byte, addr netip.Addr) []byte {
	all := addr.As16()
	return append(b, all[16-addr.BitLen()/8:]...)
}
