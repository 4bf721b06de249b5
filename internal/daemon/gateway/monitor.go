package gateway

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/net/netutil"

	"aggfw/internal/daemon/admin"
	"aggfw/internal/render/ladder"
)

// The bounds on metrics.listen, which anyone may be able to reach.
const (
	maxMonitorConnections = 128
	maxScrapes            = 8
)

func listenMonitor(ctx context.Context, address string) (net.Listener, error) {
	var config net.ListenConfig
	config.SetMultipathTCP(false) // Go's default would have the gateway offer an option of its own
	// At boot a name may find no resolver, and systemd holds the network meanwhile.
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	listener, err := config.Listen(ctx, "tcp", address)
	if lookup, ok := errors.AsType[*net.DNSError](err); ok {
		// Its own text names a new port each time, so each retry would be logged.
		return nil, fmt.Errorf("cannot resolve %s", lookup.Name)
	} else if err != nil {
		return nil, err
	}
	return netutil.LimitListener(listener, maxMonitorConnections), nil
}

// CheckMonitor reports whether this machine has the host of metrics.listen. It
// leaves the port alone, which a running gateway may hold.
func CheckMonitor(ctx context.Context, address string) error {
	host, _, err := net.SplitHostPort(address)
	if err != nil {
		return err
	}
	listener, err := listenMonitor(ctx, net.JoinHostPort(host, "0"))
	if err != nil {
		return err
	}
	return listener.Close()
}

type monitored interface {
	Status() *admin.Status
	health() error
	readiness() error
}

// monitorHandler serves metrics.listen. It tells nothing about connections, and
// changes nothing.
func monitorHandler(g monitored) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector(g.Status), collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: maxScrapes}))
	// These two do without Status, which takes locks that a stuck worker may hold.
	mux.Handle("GET /healthz", healthHandler(g.health))
	mux.Handle("GET /readyz", healthHandler(g.readiness))
	return mux
}

func healthHandler(problem func() error) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		if err := problem(); err != nil {
			http.Error(w, ladder.Safe(err.Error()), http.StatusServiceUnavailable)
			return
		}
		fmt.Fprintln(w, "ok")
	}
}
