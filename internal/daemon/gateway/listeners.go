package gateway

import (
	"context"
	"net"
	"net/http"
	"sync"
	"time"

	"aggfw/internal/daemon/admin"
)

// An optionalListener is a socket without which the gateway still enforces. What
// goes wrong with it is a finding, and is tried again every second. A nil one is a
// socket that was not asked for.
type optionalListener struct {
	listen func(context.Context) (net.Listener, error)
	// listenFailed has the check, the start of the message and the cure for an error of listen.
	listenFailed admin.Finding
	// finish, if not nil, is a further step after listen. If it fails, the listener is still
	// served, and finishFailed is reported.
	finish       func(net.Listener) error
	finishFailed admin.Finding

	mu       sync.Mutex
	listener net.Listener
	problems []admin.Finding
}

func newControlListener(opts *Options) *optionalListener {
	path, group, listen := opts.Config.Admin.Socket, opts.Config.Admin.Group, admin.Listen
	if path == "" {
		return nil
	} else if opts.DefaultSocket {
		listen = admin.ListenDefault
	}
	return &optionalListener{
		listen: func(ctx context.Context) (net.Listener, error) { return listen(ctx, path) },
		listenFailed: admin.Finding{
			Check: admin.CheckSocket, Message: "no control socket, so status, flows, watch and reload cannot reach this gateway",
			Cure: "make that path usable, or give another with --socket; aggfw enforces meanwhile, and keeps trying",
		},
		finish: func(l net.Listener) error { return admin.Share(l.Addr().String(), group) },
		finishFailed: admin.Finding{
			Check: admin.CheckSocket, Message: "only root and the gateway's user can open the control socket",
			Cure: "create the group and make the gateway's user a member, or change admin.group; aggfw enforces meanwhile",
		},
	}
}

func newMonitorListener(address string) *optionalListener {
	if address == "" {
		return nil
	}
	return &optionalListener{
		listen: func(ctx context.Context) (net.Listener, error) { return listenMonitor(ctx, address) },
		listenFailed: admin.Finding{
			Check: admin.CheckMetrics, Message: "nothing is served at metrics.listen",
			Cure: "bring that address up or free its port, or change metrics.listen; aggfw enforces meanwhile, and keeps trying",
		},
	}
}

// open runs whichever of listen and finish has not yet succeeded, and returns the listener
// if there is one.
func (o *optionalListener) open(ctx context.Context) net.Listener {
	if o == nil {
		return nil
	}
	listener, finished := o.state()
	var problems []admin.Finding
	var err error
	if listener == nil {
		if listener, err = o.listen(ctx); err != nil {
			problems = withCause(o.listenFailed, err)
		}
	}
	if listener != nil && !finished && o.finish != nil {
		if err = o.finish(listener); err != nil {
			problems = withCause(o.finishFailed, err)
		}
	}
	o.set(listener, problems)
	return listener
}

func withCause(f admin.Finding, err error) []admin.Finding {
	f.Level, f.Message = admin.Problem, f.Message+": "+err.Error()
	return []admin.Finding{f}
}

// serve answers requests whenever it can listen, until ctx ends.
func (o *optionalListener) serve(ctx context.Context, handler http.Handler) {
	if o == nil {
		return
	}
	var serving chan error // nil while nothing is served
	for {
		if listener, _ := o.state(); listener != nil && serving == nil {
			done := make(chan error, 1)
			go func() { done <- admin.Serve(ctx, listener, handler) }()
			serving = done
		}
		select {
		case <-ctx.Done():
			if serving != nil {
				<-serving //nolint:errcheck // the gateway is stopping, however it ended
			}
			return
		case err := <-serving:
			if serving = nil; err != nil {
				o.set(nil, withCause(o.listenFailed, err))
			}
		case <-time.After(time.Second):
			o.open(ctx)
		}
	}
}

func (o *optionalListener) state() (_ net.Listener, finished bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.listener, o.listener != nil && o.problems == nil
}

func (o *optionalListener) set(listener net.Listener, problems []admin.Finding) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.listener, o.problems = listener, problems
}

func (o *optionalListener) findings() []admin.Finding {
	if o == nil {
		return nil
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.problems
}
