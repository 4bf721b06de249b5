// Package probe finds out which options and schemes survive the way to a host,
// with one handshake for each.
package probe

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"golang.org/x/sync/errgroup"

	"aggfw/internal/testbed/peer"
	"aggfw/internal/wire/tcpopt"
)

const (
	// A SYN is sent three times, and waits for one, two and four parts of the timeout.
	retries      = 2
	timeoutParts = 7
	// maxConcurrent keeps a probe from looking like a flood.
	maxConcurrent = 4
)

// A Prober holds what the handshakes of one probe share.
type Prober struct {
	Target  netip.AddrPort
	Catalog *tcpopt.Catalog
	// Timeout is how long a SYN may stay unanswered.
	Timeout time.Duration
}

// An observation is all that was learnt from one trial.
type observation struct {
	peer.Handshake
	// err is why there was no handshake, and dataErr why one carried no data.
	err, dataErr error
	// atListener is the listener's side of it, or nil.
	atListener *peer.Handshake
}

// Run probes the target. It fails if not even an ordinary SYN is answered.
func (p *Prober) Run(ctx context.Context) (*Report, error) {
	first, listener, err := p.firstTrial(ctx)
	if err != nil {
		return nil, err
	}
	all := trials(p.Catalog, listener)
	seen := make([]observation, len(all))
	seen[0] = first
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(maxConcurrent)
	for i := 1; i < len(all); i++ {
		g.Go(func() (err error) {
			seen[i], err = p.try(ctx, &all[i], listener)
			return err
		})
	}
	if err := g.Wait(); err != nil {
		return nil, err
	}
	return &Report{
		Target: p.Target, Listener: listener, Revision: p.Catalog.Aggregated.Revision.String(),
		Results: judgeAll(all, seen, listener),
	}, nil
}

func (p *Prober) config(t *trial) peer.Config {
	cfg := t.config
	// A retransmitted SYN must carry the same options.
	cfg.Catalog, cfg.Known, cfg.RTO, cfg.Retries = p.Catalog, true, p.Timeout/timeoutParts, retries
	return cfg
}

// firstTrial makes the first trial. It completes the handshake, to see whether a listener
// sends its greeting. A server that is no listener gets no data, and no other completed
// connection.
func (p *Prober) firstTrial(ctx context.Context) (o observation, listener bool, err error) {
	t := &trials(p.Catalog, false)[0]
	c, err := peer.Dial(ctx, p.Target, p.config(t))
	switch {
	case errors.Is(err, peer.ErrReset):
		return o, false, fmt.Errorf("%v refuses connections: name a port on which something listens", p.Target)
	case errors.Is(err, peer.ErrTimeout):
		return o, false, fmt.Errorf("%v does not answer an ordinary SYN within %v", p.Target, p.Timeout)
	case err != nil:
		return o, false, err
	}
	defer c.Abort()
	defer context.AfterFunc(ctx, c.Abort)()
	o.Handshake = c.Handshake()
	conv := newConversation(c)
	theirs, listener := conv.readGreeting(p.Timeout / 2)
	if !listener {
		return o, false, ctx.Err()
	} else if ours := greeting(p.Catalog); theirs != ours {
		return o, true, fmt.Errorf("the listener at %v has other settings (%q, here %q): give both ends the same --config", p.Target, theirs, ours)
	}
	o.atListener, o.dataErr = conv.requestView(nil, p.Timeout)
	return o, true, ctx.Err()
}

// try makes one handshake. It fails only for a cause on this host.
func (p *Prober) try(ctx context.Context, t *trial, listener bool) (o observation, err error) {
	if err := ctx.Err(); err != nil {
		return o, err
	}
	var c *peer.Conn
	if !listener {
		o.Handshake, o.err = peer.Knock(ctx, p.Target, p.config(t))
	} else if c, o.err = peer.Dial(ctx, p.Target, p.config(t)); o.err == nil {
		defer c.Abort()
		defer context.AfterFunc(ctx, c.Abort)()
		o.Handshake, o.dataErr = c.Handshake(), errNoGreeting
		conv := newConversation(c)
		if _, ok := conv.readGreeting(p.Timeout); ok {
			o.atListener, o.dataErr = conv.requestView(t.later, p.Timeout)
		}
	}
	if o.err == nil || errors.Is(o.err, peer.ErrReset) || errors.Is(o.err, peer.ErrTimeout) || errors.Is(o.err, peer.ErrLegacy) {
		return o, ctx.Err()
	}
	return o, fmt.Errorf("trying %v as %v: %w", t.feature, t.form, o.err)
}
