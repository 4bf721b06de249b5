package demo

import (
	"context"
	"errors"
	"io"
	"net/netip"
	"time"

	"golang.org/x/sync/errgroup"

	"aggfw/internal/daemon/config"
	"aggfw/internal/daemon/gateway"
	"aggfw/internal/engine"
	"aggfw/internal/testbed/lab"
	"aggfw/policy"
)

// attemptTimeout bounds a connection that neither works nor fails.
const attemptTimeout = 10 * time.Second

// A network is a client and a server with running gateways between them.
type network struct {
	*lab.Chain
	lab      lab.Lab
	recorder recorder
	gateways errgroup.Group
	stop     context.CancelFunc
	// resends is for a kernel that takes no edits.
	resends bool
}

// build must be followed by close, even if it fails.
func (n *network) build(ctx context.Context, policies []*policy.Policy) (err error) {
	ctx, n.stop = context.WithCancel(ctx)
	if n.Chain, err = n.lab.Chain(lab.ChainConfig{TwoGateways: len(policies) == 2}); err != nil {
		return err
	}
	if err := n.recorder.tap(n.Links()); err != nil {
		return err
	}
	cfg := config.Default()
	cfg.Queue.Workers, cfg.Admin.Socket, cfg.Policy.Watch = 1, "", false
	for i, host := range n.Gateways[:len(policies)] {
		var g *gateway.Gateway
		err := host.Do(func() (err error) {
			g, err = gateway.Open(ctx, gateway.Options{
				Config: cfg, Policy: policies[i], Log: io.Discard,
				Observe: func(p *engine.Packet, r *engine.Result) {
					if n.recorder.observe(i, p, r); n.resends {
						resend(host, p, r)
					}
				},
			})
			return err
		})
		if err != nil {
			return err
		}
		n.gateways.Go(func() error { return g.Run(ctx) })
	}
	return nil
}

func (n *network) close() error {
	n.stop()
	return errors.Join(n.gateways.Wait(), n.lab.Close())
}

func (n *network) clientAddr() netip.Addr { return n.Client.Addr(lab.IPv4) }
func (n *network) serverAddr() netip.Addr { return n.Server.Addr(lab.IPv4) }

// A connectionError is what became of a connection, as against a fault of the network.
type connectionError struct{ error }

var (
	// errDropped saves the seconds that retransmissions would take.
	errDropped = errors.New("a segment was dropped, and the demo stopped there")
	errStalled = errors.New("it did not finish in " + attemptTimeout.String())
)

// A recording is all that was seen of one attempt to connect.
type recording struct {
	traces []trace
	// outcome tells what the two ends made of it.
	outcome string
}

// An attempt makes a connection and uses it, until ctx ends at the latest. It
// leaves its sockets to cleanup, so that their resets stay out of the picture.
type attempt func(ctx context.Context, cleanup func(func())) (outcome string, err error)

// record runs an attempt. After a connectionError the recording is still good.
func (n *network) record(ctx context.Context, try attempt) (recording, error) {
	bounded, cancel := context.WithTimeoutCause(ctx, attemptTimeout, errStalled)
	defer cancel()
	attemptCtx, abort := context.WithCancelCause(bounded)
	defer abort(nil)
	var cleanups []func()
	defer func() {
		for _, f := range cleanups {
			f()
		}
	}()

	// A drop of what an earlier attempt left must not end this one.
	if err := n.Settle(ctx); err != nil {
		return recording{}, err
	}
	n.recorder.start(func() { abort(errDropped) })
	outcome, err := try(attemptCtx, func(f func()) { cleanups = append(cleanups, f) })
	if failed, ok := errors.AsType[connectionError](err); ok {
		if attemptCtx.Err() != nil {
			failed.error = context.Cause(attemptCtx)
		}
		outcome, err = "The connection failed: "+failed.Error()+".", failed
	}
	if err := n.Settle(ctx); err != nil {
		return recording{}, err
	}
	return recording{n.recorder.traces(), outcome}, err
}
