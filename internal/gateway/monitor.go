package gateway

import (
	"context"
	"fmt"
	"net"
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"aggfw/internal/admin"
	"aggfw/internal/ladder"
)

func listenMonitor(ctx context.Context, address string) (net.Listener, error) {
	var config net.ListenConfig
	config.SetMultipathTCP(false)
	return config.Listen(ctx, "tcp", address)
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
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 8}))
	// These two do without Status, which takes locks that a stuck worker may hold.
	mux.Handle("GET /healthz", probe(g.health))
	mux.Handle("GET /readyz", probe(g.readiness))
	return mux
}

func probe(problem func() error) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		if err := problem(); err != nil {
			http.Error(w, ladder.Safe(err.Error()), http.StatusServiceUnavailable)
			return
		}
		fmt.Fprintln(w, "ok")
	}
}
