package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"aggfw/internal/testbed/lab"
	"aggfw/internal/testbed/peer"
	"aggfw/internal/wire/tcpopt"
)

const request = "GET / HTTP/1.0\r\n\r\n"

// exchangeData sends the request and a reply, and compares what arrives.
func exchangeData[C net.Conn](ctx context.Context, client C, accept func(context.Context) (C, error)) (server C, err error) {
	reply := strings.Repeat("0123456789", 500)
	ends, ctx := errgroup.WithContext(ctx)
	ends.Go(func() error {
		abortWhenDone(ctx, client)
		if _, err := io.WriteString(client, request); err != nil {
			return asConnectionError(err)
		}
		return expect(client, reply)
	})
	ends.Go(func() (err error) {
		if server, err = accept(ctx); err != nil {
			return asConnectionError(err)
		}
		abortWhenDone(ctx, server)
		if err := expect(server, request); err != nil {
			return err
		}
		if _, err := io.WriteString(server, reply); err != nil {
			return asConnectionError(err)
		}
		return nil
	})
	err = ends.Wait()
	return server, err
}

// abortWhenDone makes a socket give up when ctx ends.
func abortWhenDone(ctx context.Context, socket interface{ SetDeadline(time.Time) error }) {
	context.AfterFunc(ctx, func() { _ = socket.SetDeadline(time.Unix(1, 0)) })
}

func expect(c net.Conn, want string) error {
	got := make([]byte, len(want))
	if _, err := io.ReadFull(c, got); err != nil {
		return asConnectionError(err)
	}
	if string(got) != want {
		return connectionError{errors.New("the data that arrived is not what was sent")}
	}
	return nil
}

// asConnectionError leaves out the addresses and the system call.
func asConnectionError(err error) error {
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		return connectionError{errno}
	}
	return connectionError{err}
}

// betweenKernels returns an attempt to connect from the client's kernel to the
// server's. describe puts the two sockets' own views into words.
func (n *network) betweenKernels(port uint16, socket lab.Socket, describe func(client, server lab.Info) string) attempt {
	return func(ctx context.Context, cleanup func(func())) (string, error) {
		addr := netip.AddrPortFrom(n.serverAddr(), port)
		listener, err := n.Server.Listen(addr, socket)
		if err != nil {
			return "", err
		}
		cleanup(func() { listener.Close() })
		abortLater := func(c *net.TCPConn, err error) (*net.TCPConn, error) {
			if err == nil {
				cleanup(func() { _ = errors.Join(c.SetLinger(0), c.Close()) })
			}
			return c, err
		}
		client, err := abortLater(n.Client.Dial(ctx, addr, socket))
		if err != nil {
			return "", asConnectionError(err)
		}
		server, err := exchangeData(ctx, client, func(ctx context.Context) (*net.TCPConn, error) {
			abortWhenDone(ctx, listener)
			return abortLater(listener.AcceptTCP())
		})
		if err != nil {
			return "", err
		}
		clientInfo, clientErr := lab.InfoOf(client)
		serverInfo, serverErr := lab.InfoOf(server)
		return describe(clientInfo, serverInfo), errors.Join(clientErr, serverErr)
	}
}

// betweenPeers returns an attempt between two of the endpoints that speak the drafts.
func (n *network) betweenPeers(port uint16, initiator, responder peer.Config, describe func(client, server *peer.Conn) string) attempt {
	// On a busy machine a retransmission would only clutter the picture.
	initiator.RTO, responder.RTO = attemptTimeout/4, attemptTimeout/4
	return func(ctx context.Context, cleanup func(func())) (string, error) {
		addr := netip.AddrPortFrom(n.serverAddr(), port)
		var listener *peer.Listener
		err := n.Server.Do(func() (err error) {
			listener, err = peer.Listen(addr, responder)
			return err
		})
		if err != nil {
			return "", err
		}
		cleanup(func() { listener.Close() })
		var client *peer.Conn
		err = n.Client.Do(func() (err error) {
			client, err = peer.Dial(ctx, addr, initiator)
			return err
		})
		if err != nil {
			return "", asConnectionError(err)
		}
		cleanup(client.Abort)
		server, err := exchangeData(ctx, client, listener.Accept)
		if err != nil {
			return "", err
		}
		return describe(client, server), nil
	}
}

// featuresOf returns what a kernel says that it has turned on.
func featuresOf(i lab.Info) (features tcpopt.Set) {
	for f, on := range map[tcpopt.Feature]bool{
		tcpopt.SACKPermitted: i.SACK, tcpopt.Timestamps: i.Timestamps, tcpopt.WindowScale: i.WindowScale, tcpopt.MPTCP: i.MPTCP,
	} {
		if on {
			features.Add(f)
		}
	}
	return features
}

// describeFeatures tells what the two ends, which are of one kind, have turned on.
func describeFeatures(kind string, client, server tcpopt.Set) string {
	list := func(s tcpopt.Set) string {
		if s == 0 {
			return "no option"
		}
		return strings.Join(s.Names(), ", ")
	}
	if client != server {
		return fmt.Sprintf("The client uses %s; the server uses %s.", list(client), list(server))
	}
	return fmt.Sprintf("Both %s use %s.", kind, list(client))
}
