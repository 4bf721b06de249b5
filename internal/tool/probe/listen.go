package probe

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"strings"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"aggfw/internal/testbed/peer"
	"aggfw/internal/wire/tcpopt"
)

// connectionTimeout bounds how long anyone can hold one of a listener's connections.
const connectionTimeout = 30 * time.Second

// A Visit is one connection to a listener.
type Visit struct {
	Client string `json:"client"`
	// Upgraded says that it opened with an Inner Space SYN-U.
	Upgraded bool    `json:"upgraded,omitempty"`
	Options  []Entry `json:"options"`
}

// Text returns the visit as one line.
func (v Visit) Text() string {
	words := []string{v.Client}
	if v.Upgraded {
		words = append(words, tcpopt.InnerSpace.String())
	}
	for _, e := range v.Options {
		if e.Form != tcpopt.Plain.String() {
			e.Name += "(" + e.Form + ")"
		}
		words = append(words, e.Name)
	}
	return strings.Join(words, " ") + "\n"
}

// A Listener is the far end of probes. It agrees to all that it knows.
type Listener struct {
	catalog *tcpopt.Catalog
	ports   []*peer.Listener
}

// Listen claims a port. With no address it listens in each family that the host has.
func Listen(at netip.AddrPort, catalog *tcpopt.Catalog) (*Listener, error) {
	cfg := peer.Config{Catalog: catalog, EDO: peer.EDOChecked, InnerSpace: peer.Single, Retries: 5}
	_, cfg.EDOAsBit = catalog.Bits.ByName(tcpopt.EDO.String())
	for _, s := range samples(catalog) {
		answer := peer.Plain(s.answer)
		if _, ok := catalog.Bits.ByName(s.feature.String()); ok {
			answer.Form = tcpopt.Bit
		}
		cfg.Options = append(cfg.Options, answer)
	}
	addrs := []netip.Addr{at.Addr()}
	if !at.Addr().IsValid() {
		addrs = []netip.Addr{netip.IPv4Unspecified(), netip.IPv6Unspecified()}
	}
	l := &Listener{catalog: catalog}
	for i, addr := range addrs {
		port, err := peer.Listen(netip.AddrPortFrom(addr, at.Port()), cfg)
		if i > 0 && errors.Is(err, syscall.EAFNOSUPPORT) {
			break
		} else if err != nil {
			l.close()
			return nil, err
		}
		l.ports = append(l.ports, port)
	}
	return l, nil
}

// Addrs returns where the listener is.
func (l *Listener) Addrs() (addrs []string) {
	for _, port := range l.ports {
		addrs = append(addrs, port.Addr().String())
	}
	return addrs
}

func (l *Listener) close() {
	for _, port := range l.ports {
		port.Close()
	}
}

// Serve answers probes until ctx ends, and then frees the port. It calls visited
// for one connection at a time.
func (l *Listener) Serve(ctx context.Context, visited func(Visit)) error {
	var visits sync.WaitGroup
	var mu sync.Mutex
	g, serving := errgroup.WithContext(ctx)
	for _, port := range l.ports {
		g.Go(func() error {
			for {
				c, err := port.Accept(serving)
				if err != nil {
					return err
				}
				visits.Go(func() {
					defer c.Abort()
					v := l.answer(c)
					mu.Lock()
					defer mu.Unlock()
					visited(v)
				})
			}
		})
	}
	err := g.Wait()
	l.close()
	visits.Wait()
	if ctx.Err() == nil {
		return err
	}
	return nil
}

// answer runs the listener's end of a conversation. A failure is the prober's to report.
func (l *Listener) answer(c *peer.Conn) Visit {
	err := c.SetDeadline(time.Now().Add(connectionTimeout))
	if err == nil {
		_, err = fmt.Fprintln(c, greeting(l.catalog))
	}
	request := make([]byte, len(viewRequest))
	if err == nil {
		_, err = io.ReadFull(c, request)
	}
	view, h := listenerView{Received: []Entry{}}, c.Handshake()
	for _, s := range c.Sightings() {
		if s.Phase == tcpopt.PhaseSYN || s.Form != tcpopt.Plain {
			view.Received = append(view.Received, entryOf(s.Option))
		}
	}
	for _, o := range h.Sent {
		view.Sent = append(view.Sent, entryOf(o))
	}
	if err == nil && string(request) == viewRequest && json.NewEncoder(c).Encode(view) == nil {
		_ = c.Flush()
	}
	return Visit{Client: c.RemoteAddr().String(), Upgraded: h.Upgraded, Options: view.Received}
}
