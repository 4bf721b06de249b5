package queue

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"
)

// paths looks up the interfaces, bridge ports and routes of one worker's packets.
type paths struct {
	*router
	names linkCache
	ports *portFinder
}

func (ps *paths) Close() error { return errors.Join(ps.router.Close(), ps.ports.maps.Close()) }

func openPaths(l *links) (*paths, error) {
	r, err := openRouter(l)
	if err != nil {
		return nil, fmt.Errorf("cannot ask the kernel for routes: %w", err)
	}
	maps, err := openNetlink(unix.NETLINK_NETFILTER)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("cannot talk to netfilter: %w", err), r.Close())
	}
	return &paths{r, linkCache{links: l, known: map[uint32]Link{}}, &portFinder{maps: maps, routes: r.routes}}, nil
}

// describe fills in a packet's interfaces, except for what Packet.LookUpOutPort adds.
func (ps *paths) describe(p *Packet, q *queued) {
	switch q.hook {
	case unix.NF_INET_PRE_ROUTING: // only frames that stay on their bridge are queued there
		q.out, p.outPortPending = q.in, true
	case unix.NF_INET_LOCAL_OUT:
		q.out = ps.localOutInterface(q, p.Time)
	}
	p.In, p.Out = ps.names.get(q.in), ps.names.get(q.out)
	p.InPort, p.OutPort = ps.names.get(q.inPort).Name, ps.names.get(q.outPort).Name
	p.Local = q.hook == unix.NF_INET_LOCAL_OUT || q.in == loopbackIndex
	p.Routed = q.hook == unix.NF_INET_FORWARD && !q.bridged()
	p.paths, p.queued = ps, q
}

// bridged reports whether a packet goes from one port of a bridge to another.
func (q *queued) bridged() bool { return q.hook == unix.NF_INET_PRE_ROUTING || q.outPort != 0 }

// localOutInterface returns the interface by which a locally sent packet will really
// leave. The output hook reports the one that was chosen before an earlier chain changed
// the packet's mark or destination.
func (ps *paths) localOutInterface(q *queued, now time.Time) uint32 {
	query, ok := routeQueryFor(q)
	if !ok {
		return q.out
	}
	link := ps.get(query, now).link
	if link == 0 || link == q.out ||
		ps.boundTo(query.src, query.dst, q.out) || ps.boundTo(query.src, query.dst, (*ps.links.masters.Load())[q.out]) {
		return q.out
	}
	return link
}

// routeQueryFor returns the query that finds a packet's route.
func routeQueryFor(q *queued) (_ routeQuery, ok bool) {
	if !q.parsed {
		return routeQuery{}, false
	}
	s, tos := &q.segment, q.data[1]
	if s.Src.Addr().Is6() {
		tos = uint8(binary.BigEndian.Uint16(q.data) >> 4)
	}
	const ecn = 3
	return routeQuery{src: s.Src, dst: s.NextDst(), in: q.in, mark: q.mark, uid: q.uid, tos: tos &^ ecn}, true
}

// mtu returns the MTU that the kernel's own MSS clamp uses (tcpmss_reverse_mtu in
// xt_TCPMSS.c): the smaller of that of the packet's route, and that of the route to its
// source, looked up by address alone.
func (ps *paths) mtu(q *queued, now time.Time) int {
	query, ok := routeQueryFor(q)
	if !ok {
		return 0
	}
	source, onward := query.src.Addr(), 0
	if q.bridged() {
		onward = ps.names.get(q.out).MTU
	} else if q.out != 0 {
		found := ps.get(query, now)
		if found.link != q.out { // one of several next hops, a bound socket, or a mark set since
			if query.in != 0 { // the query becomes an output lookup, which refuses a foreign source
				query.src = netip.AddrPort{}
			}
			query.in, query.out = 0, q.out
			found = ps.get(query, now)
		}
		onward = cmp.Or(found.mtu, ps.names.get(q.out).MTU)
	}
	back := ps.get(routeQuery{dst: netip.AddrPortFrom(source, 0)}, now)
	backward := cmp.Or(back.mtu, ps.names.get(back.link).MTU)
	return min(cmp.Or(onward, backward), cmp.Or(backward, onward))
}
