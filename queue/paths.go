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

// paths tells one worker by which way a packet came, and by which it will go.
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
		q.out = ps.localWayOut(q, p.Time)
	}
	p.In, p.Out = ps.names.get(q.in), ps.names.get(q.out)
	p.InPort, p.OutPort = ps.names.get(q.inPort).Name, ps.names.get(q.outPort).Name
	p.Local = q.hook == unix.NF_INET_LOCAL_OUT || q.in == loopbackIndex
	p.Routed = q.hook == unix.NF_INET_FORWARD && !q.bridged()
	p.paths, p.queued = ps, q
}

// bridged reports whether a packet goes from one port of a bridge to another.
func (q *queued) bridged() bool { return q.hook == unix.NF_INET_PRE_ROUTING || q.outPort != 0 }

// localWayOut corrects the interface of the host's own packet. The hook names the one
// that was chosen before an earlier chain changed the packet's mark or destination.
func (ps *paths) localWayOut(q *queued, now time.Time) uint32 {
	query, ok := queryFor(q)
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

// queryFor returns the question to which a packet's route is the answer.
func queryFor(q *queued) (_ routeQuery, ok bool) {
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

// mtu returns what the kernel's own clamp goes by (tcpmss_reverse_mtu in
// xt_TCPMSS.c): the smaller MTU of the packet's route, and of the route to its source
// when nothing else is known of the packet.
func (ps *paths) mtu(q *queued, now time.Time) int {
	query, ok := queryFor(q)
	if !ok {
		return 0
	}
	source, onward := query.src.Addr(), 0
	if q.bridged() {
		onward = ps.names.get(q.out).MTU
	} else if q.out != 0 {
		found := ps.get(query, now)
		if found.link != q.out { // one of several next hops, a bound socket, or a mark set since
			if query.in != 0 { // which the kernel would not take for the host's own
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
