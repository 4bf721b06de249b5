package queue

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"syscall"

	"github.com/mdlayher/netlink"
	rtnetlink "github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// links follows the host's interfaces, routes and routing rules, for the workers'
// caches and for the table.
type links struct {
	events *netlink.Conn
	raw    syscall.RawConn
	handle *rtnetlink.Handle
	table  *table

	// linkVersion counts the changes of interfaces, and routeVersion all changes.
	linkVersion, routeVersion atomic.Uint64
	// portRules says that a routing rule looks at ports.
	portRules atomic.Bool
	// masters has the VRF, bridge or bond of each interface that is in one.
	masters atomic.Pointer[map[uint32]uint32]
}

func openLinks(t *table) (_ *links, err error) {
	l := &links{table: t}
	l.events, err = subscribe(unix.RTNLGRP_LINK,
		unix.RTNLGRP_IPV4_ROUTE, unix.RTNLGRP_IPV4_RULE, unix.RTNLGRP_IPV6_ROUTE, unix.RTNLGRP_IPV6_RULE, unix.RTNLGRP_NEXTHOP)
	if err != nil {
		return nil, fmt.Errorf("cannot listen for changes to interfaces: %w", err)
	}
	if l.handle, err = rtnetlink.NewHandle(unix.NETLINK_ROUTE); err != nil {
		return nil, errors.Join(fmt.Errorf("cannot list the interfaces: %w", err), l.events.Close())
	}
	if l.raw, err = l.events.SyscallConn(); err == nil {
		err = l.listLinks()
	}
	if err != nil {
		return nil, errors.Join(err, l.Close())
	}
	l.listRules()
	return l, nil
}

// subscribe returns a socket that has joined some of rtnetlink's multicast groups.
func subscribe(groups ...uint32) (*netlink.Conn, error) {
	var mask uint32
	for _, group := range groups {
		mask |= 1 << (group - 1)
	}
	return netlink.Dial(unix.NETLINK_ROUTE, &netlink.Config{Groups: mask})
}

func (l *links) Close() error {
	l.handle.Close()
	return l.events.Close()
}

func (l *links) follow(ctx context.Context) error {
	defer context.AfterFunc(ctx, func() { l.events.Close() })()
	for {
		events, err := l.events.Receive()
		overrun := errors.Is(err, unix.ENOBUFS)
		switch {
		case ctx.Err() != nil:
			return nil // stopping closed the socket
		case overrun:
			discardUnread(l.events)
		case err != nil:
			return fmt.Errorf("listening for changes to interfaces: %w", err)
		}
		has := func(kinds ...netlink.HeaderType) bool {
			return overrun || slices.ContainsFunc(events, func(m netlink.Message) bool { return slices.Contains(kinds, m.Header.Type) })
		}
		if has(unix.RTM_NEWRULE, unix.RTM_DELRULE) {
			l.listRules()
		}
		l.routeVersion.Add(1)
		if has(unix.RTM_NEWLINK, unix.RTM_DELLINK) {
			l.linkVersion.Add(1)
			if err := l.listLinks(); err != nil {
				l.table.cfg.Logger.Warn("cannot bring the rules up to date with the host's bridges", "error", err)
			}
		}
	}
}

func (l *links) listLinks() error {
	all, err := l.handle.LinkList()
	if err != nil && !errors.Is(err, rtnetlink.ErrDumpInterrupted) { // that change has an event of its own
		return fmt.Errorf("cannot list the interfaces: %w", err)
	}
	var bridged bool
	var own []string
	masters := map[uint32]uint32{}
	for _, link := range all {
		a := link.Attrs()
		bridged = bridged || link.Type() == "bridge"
		if a.MasterIndex != 0 {
			masters[uint32(a.Index)] = uint32(a.MasterIndex)
		}
		// A frame is for this host if it is for a bridge or for a device on top of one.
		// A veth's parent is only its peer.
		if len(a.HardwareAddr) == 6 && (link.Type() == "bridge" || a.ParentIndex != 0 && link.Type() != "veth") {
			own = append(own, string(a.HardwareAddr))
		}
	}
	l.masters.Store(&masters)
	slices.Sort(own)
	return l.table.setBridges(bridged, slices.Compact(own))
}

func (l *links) listRules() {
	rules, _ := l.handle.RuleList(unix.AF_UNSPEC) // a kernel with no policy routing has none
	l.portRules.Store(slices.ContainsFunc(rules, func(r rtnetlink.Rule) bool { return r.Sport != nil || r.Dport != nil }))
}

// fetch gets an interface from the kernel, by ioctls that work on any socket. So a new
// interface has a name even if its first packet arrives before its netlink event.
func (l *links) fetch(index uint32) (link Link, ok bool) {
	var request unix.Ifreq
	request.SetUint32(index)
	err := l.raw.Control(func(fd uintptr) {
		ok = unix.IoctlIfreq(int(fd), unix.SIOCGIFNAME, &request) == nil && unix.IoctlIfreq(int(fd), unix.SIOCGIFMTU, &request) == nil
	})
	if err != nil || !ok {
		return Link{}, false
	}
	return Link{Name: request.Name(), MTU: int(request.Uint32())}, true
}

// A linkCache is one worker's view of the interfaces.
type linkCache struct {
	links   *links
	version uint64
	known   map[uint32]Link
}

func (c *linkCache) get(index uint32) Link {
	if index == 0 {
		return Link{}
	}
	if version := c.links.linkVersion.Load(); version != c.version {
		c.version = version
		clear(c.known)
	}
	link, ok := c.known[index]
	if !ok {
		if link, ok = c.links.fetch(index); ok {
			c.known[index] = link
		}
	}
	return link
}
