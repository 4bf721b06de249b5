package queue

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"syscall"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// links tells the workers' caches when any interface has changed.
type links struct {
	events  *netlink.Conn
	raw     syscall.RawConn
	version atomic.Uint64
}

func openLinks() (*links, error) {
	events, err := subscribe(unix.NETLINK_ROUTE, unix.RTNLGRP_LINK)
	if err != nil {
		return nil, fmt.Errorf("cannot listen for changes to interfaces: %w", err)
	}
	raw, err := events.SyscallConn()
	if err != nil {
		return nil, errors.Join(err, events.Close())
	}
	return &links{events: events, raw: raw}, nil
}

func (l *links) Close() error { return l.events.Close() }

func (l *links) follow(ctx context.Context) error {
	defer context.AfterFunc(ctx, func() { l.events.Close() })()
	for {
		_, err := l.events.Receive()
		if ctx.Err() != nil {
			return nil // stopping closed the socket
		} else if err != nil && !errors.Is(err, unix.ENOBUFS) {
			return fmt.Errorf("listening for changes to interfaces: %w", err)
		}
		l.version.Add(1)
	}
}

// ask gets an interface from the kernel, by ioctls that any socket answers. So a
// packet that outruns the event for its new interface still has a name for it.
func (l *links) ask(index uint32) (link Link, ok bool) {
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

func (c *linkCache) get(index *uint32) Link {
	if index == nil {
		return Link{}
	}
	if version := c.links.version.Load(); version != c.version {
		c.version = version
		clear(c.known)
	}
	link, ok := c.known[*index]
	if !ok {
		if link, ok = c.links.ask(*index); ok {
			c.known[*index] = link
		}
	}
	return link
}
