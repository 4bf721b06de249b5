// Package admin is the control socket of a running gateway: the reports that it
// gives, both ends of the protocol, and the reports' form on a terminal.
//
// The protocol is HTTP over a Unix socket. An error is a status other than 200,
// with its text as the body.
//
//	GET  /v1/status   a Status
//	GET  /v1/flows    a FlowList
//	GET  /v1/hosts    a hosts.List
//	GET  /v1/watch    an Event or a loss on each line; the header acknowledges
//	POST /v1/reload   a Reloaded
package admin

import (
	"context"
	"encoding/json"
	"errors"
	"iter"
	"net"
	"net/http"
	"time"

	"aggfw/internal/engine"
	"aggfw/internal/render/filter"
	"aggfw/internal/render/hosts"
	"aggfw/internal/wire/tcpopt"
)

// A Gateway is what the socket gives access to.
type Gateway interface {
	Status() *Status
	Flows(now time.Time) iter.Seq[engine.Flow]
	Hosts() []*hosts.Table
	Catalog() *tcpopt.Catalog
	Reload(context.Context) Reloaded
}

// Handler returns the gateway's end of the protocol.
func Handler(gateway Gateway, hub *Hub) http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /v1/status", func(w http.ResponseWriter, _ *http.Request) { reply(w, gateway.Status()) })
	mux.HandleFunc("POST /v1/reload", func(w http.ResponseWriter, r *http.Request) { reply(w, gateway.Reload(r.Context())) })
	mux.HandleFunc("GET /v1/flows", func(w http.ResponseWriter, r *http.Request) {
		m, limit, err := parseListing(r, gateway.Catalog())
		if err == nil {
			err = m.CheckForFlows()
		}
		if err != nil {
			http.Error(w, err.Error(), http.StatusBadRequest)
			return
		}
		now := time.Now()
		list := listFlows(gateway.Flows(now), m, limit, now)
		list.DryRun = hub.DryRun
		reply(w, list)
	})
	mux.HandleFunc("GET /v1/hosts", func(w http.ResponseWriter, r *http.Request) {
		m, limit, err := parseListing(r, gateway.Catalog())
		if err != nil {
			http.Error(w, err.Error(), http.StatusBadRequest)
			return
		}
		list := hosts.Collect(gateway.Hosts(), m, limit)
		list.DryRun = hub.DryRun
		reply(w, list)
	})
	mux.HandleFunc("GET /v1/watch", func(w http.ResponseWriter, r *http.Request) {
		m, err := filterFrom(r.URL.Query()).Parse(gateway.Catalog())
		if err != nil {
			http.Error(w, err.Error(), http.StatusBadRequest)
			return
		}
		watcher, err := hub.subscribe(m)
		if err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		defer hub.unsubscribe(watcher)
		stream(r.Context(), w, watcher)
	})
	return mux
}

func parseListing(r *http.Request, catalog *tcpopt.Catalog) (m *filter.Matcher, limit int, err error) {
	m, err = filterFrom(r.URL.Query()).Parse(catalog)
	limit, limitErr := parseLimit(r.URL.Query().Get("limit"))
	return m, limit, errors.Join(err, limitErr)
}

func reply[T any](w http.ResponseWriter, report T) {
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(report) // it fails only when the reader has gone
}

// stream writes events until the reader leaves, or ctx ends and none is left.
func stream(ctx context.Context, w http.ResponseWriter, watcher *watcher) {
	w.Header().Set("Content-Type", "application/x-ndjson")
	encoder, control := json.NewEncoder(w), http.NewResponseController(w)
	for control.Flush() == nil && (ctx.Err() == nil || len(watcher.events) != 0) {
		var event *Event
		select {
		case <-ctx.Done():
			continue
		case event = <-watcher.events:
		}
		err := encoder.Encode(event)
		for n := len(watcher.events); n > 0 && err == nil; n-- {
			err = encoder.Encode(<-watcher.events)
		}
		if lost := watcher.lost.Swap(0); lost != 0 && err == nil {
			err = encoder.Encode(lostEvents{lost})
		}
		if err != nil {
			return
		}
	}
}

// lostEvents is a line of the stream that stands for the events that a watcher was too
// slow for.
type lostEvents struct {
	Lost uint64 `json:"lost"`
}

// Serve answers requests on listener until ctx ends, and closes it.
func Serve(ctx context.Context, listener net.Listener, handler http.Handler) error {
	const headerTimeout = 10 * time.Second
	server := &http.Server{
		Handler:           handler,
		BaseContext:       func(net.Listener) context.Context { return ctx },
		ReadHeaderTimeout: headerTimeout,
		IdleTimeout:       10 * headerTimeout,
		MaxHeaderBytes:    64 << 10,
	}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	select {
	case err := <-failed:
		return errors.Join(err, server.Close())
	case <-ctx.Done():
	}
	// A reader that has stopped reading must not hold up a restart.
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), 200*time.Millisecond)
	defer cancel()
	if server.Shutdown(grace) != nil {
		server.Close()
	}
	if err := <-failed; !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}
