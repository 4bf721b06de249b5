package admin

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"net/url"
	"strings"
	"syscall"
	"time"

	"aggfw/internal/render/hosts"
)

// AnswerTimeout leaves room for a reload of the largest policy.
const AnswerTimeout = 2 * time.Minute

// ErrNoGateway is in the error of a request to a socket that is absent or dead.
var ErrNoGateway = errors.New("no gateway is listening")

// A Client talks to the gateway behind one socket.
type Client struct {
	socket    string
	transport *http.Transport
}

// NewClient returns a client. It connects anew for each request.
func NewClient(socket string) *Client {
	return &Client{socket, &http.Transport{
		DisableKeepAlives:     true,
		ResponseHeaderTimeout: AnswerTimeout,
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "unix", socket)
		},
	}}
}

// Status asks for the gateway's state and counters.
func (c *Client) Status(ctx context.Context) (*Status, error) {
	return requestJSON[Status](ctx, c, http.MethodGet, "status", nil)
}

// Flows asks for the latest negotiations that match, at most limit of them.
func (c *Client) Flows(ctx context.Context, filter Filter, limit int) (*FlowList, error) {
	return requestJSON[FlowList](ctx, c, http.MethodGet, "flows", limitedQueryOf(filter, limit))
}

// Hosts asks for the busiest hosts that match, at most limit of them.
func (c *Client) Hosts(ctx context.Context, filter Filter, limit int) (*hosts.List, error) {
	return requestJSON[hosts.List](ctx, c, http.MethodGet, "hosts", limitedQueryOf(filter, limit))
}

// Reload has the gateway load its policy again. A policy that the gateway
// refuses is not an error here: see Reloaded.Error.
func (c *Client) Reload(ctx context.Context) (*Reloaded, error) {
	return requestJSON[Reloaded](ctx, c, http.MethodPost, "reload", nil)
}

// Watch subscribes to the gateway's judgements, until ctx ends. The stream has
// every matching segment that is judged after Watch returns.
func (c *Client) Watch(ctx context.Context, filter Filter) (*Stream, error) {
	body, err := c.open(ctx, http.MethodGet, "watch", queryOf(filter))
	if err != nil {
		return nil, err
	}
	return &Stream{body, json.NewDecoder(body)}, nil
}

// A Stream is a subscription.
type Stream struct {
	body    io.Closer
	decoder *json.Decoder
}

// Lost is the error of a reader that was too slow for this many events. The
// stream goes on.
type Lost uint64

func (n Lost) Error() string { return fmt.Sprintf("%d decisions were lost: the reader is too slow", n) }

// Next waits for an event. Its error is a Lost, or io.EOF once the gateway has
// stopped, or what broke the stream.
func (s *Stream) Next() (*Event, error) {
	var line struct {
		Event
		lostEvents
	}
	switch err := s.decoder.Decode(&line); {
	case errors.Is(err, io.ErrUnexpectedEOF):
		return nil, io.EOF
	case err != nil:
		return nil, err
	case line.Lost != 0:
		return nil, Lost(line.Lost)
	}
	return &line.Event, nil
}

// Close ends the subscription.
func (s *Stream) Close() error { return s.body.Close() }

func requestJSON[T any](ctx context.Context, c *Client, method, name string, query url.Values) (*T, error) {
	body, err := c.open(ctx, method, name, query)
	if err != nil {
		return nil, err
	}
	defer body.Close()
	report := new(T)
	if err := json.NewDecoder(body).Decode(report); err != nil {
		return nil, fmt.Errorf("%s did not answer as a gateway does: %w", c.socket, err)
	}
	return report, nil
}

func (c *Client) open(ctx context.Context, method, name string, query url.Values) (io.ReadCloser, error) {
	if err := CheckPath(c.socket); err != nil {
		return nil, err
	}
	request, err := http.NewRequestWithContext(ctx, method, "http://aggfw/v1/"+name+"?"+query.Encode(), nil)
	if err != nil {
		return nil, err
	}
	response, err := c.transport.RoundTrip(request)
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ECONNREFUSED):
		return nil, fmt.Errorf("%w on %s; start one, or name its socket with --socket", ErrNoGateway, c.socket)
	case errors.Is(err, fs.ErrPermission):
		return nil, fmt.Errorf("cannot open %s: permission denied; it is for root and the gateway's group", c.socket)
	case err != nil:
		return nil, fmt.Errorf("no answer on %s: %w", c.socket, err)
	case response.StatusCode == http.StatusOK:
		return response.Body, nil
	}
	defer response.Body.Close()
	body, _ := io.ReadAll(io.LimitReader(response.Body, 4<<10))
	text := strings.TrimSpace(string(body))
	if response.StatusCode == http.StatusBadRequest {
		return nil, FilterError(text)
	}
	return nil, fmt.Errorf("%s answered %s: %s", c.socket, response.Status, text)
}
