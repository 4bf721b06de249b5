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
	// resends is for a kernel that discards edited packets: see resend.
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

// A connectionError is a connection's failure, which is a result to show. Any other error
// is a fault of the demo.
type connectionError struct{ error }

var (
	// errDropped ends an attempt at its first dropped segment, without waiting for
	// retransmissions.
	errDropped = errors.New("a segment was dropped, and the demo stopped there")
	errStalled = errors.New("it did not finish in " + attemptTimeout.String())
)

// A recording is all that was seen of one attempt to connect.
type recording struct {
	traces []trace
	// outcome says in words how it went for the two ends.
	outcome string
}

// An attempt makes a connection and uses it, until ctx ends at the latest. It leaves its
// sockets to cleanup, so that their resets are not in the diagram.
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
