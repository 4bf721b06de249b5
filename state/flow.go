// Package state remembers what the two ends of each connection negotiate, in a
// bounded table. It reads no clock and starts no goroutine.
//
//	       SYN              SYN-ACK             a later segment
//	new ────────▶ Offered ───────────▶ Answered ───────────────▶ Established
//	 │               │                     │                          │
//	 └───────────────┴──────────┬──────────┴──────────────────────────┤
//	          dropped, rejected ▼                     RST, both FINs  ▼
//	                         Blocked                               Closed
//
// The later segments of an ordinary connection are never seen, so it stays
// Answered until it times out.
package state

import (
	"net/netip"
	"time"

	"aggfw/aggopt"
	"aggfw/internal/tcpopt"
)

// A Key names a connection. IPv4 addresses are stored in their mapped form.
type Key struct {
	addr [2][16]byte
	port [2]uint16
	ipv4 bool
}

// NewKey returns the key of the connection that client opens to server.
func NewKey(client, server netip.AddrPort) Key {
	return Key{
		addr: [2][16]byte{client.Addr().As16(), server.Addr().As16()},
		port: [2]uint16{client.Port(), server.Port()},
		ipv4: client.Addr().Is4(),
	}
}

// End returns the address of one side.
func (k *Key) End(side tcpopt.Side) netip.AddrPort {
	addr := netip.AddrFrom16(k.addr[side])
	if k.ipv4 {
		addr = addr.Unmap()
	}
	return netip.AddrPortFrom(addr, k.port[side])
}

func (k *Key) reverse() Key {
	return Key{[2][16]byte{k.addr[1], k.addr[0]}, [2]uint16{k.port[1], k.port[0]}, k.ipv4}
}

// A Stage is how far a connection has come.
type Stage uint8

// The stages.
const (
	Offered Stage = iota
	Answered
	Established
	Closed
	Blocked
)

func (s Stage) String() string {
	return [...]string{"offered", "answered", "established", "closed", "blocked"}[s]
}

// A Flow is the state of one connection. It holds no pointer, so the garbage
// collector does not scan the table.
type Flow struct {
	Key   Key
	Stage Stage
	// Upgraded marks a connection that opened with an Inner Space SYN-U.
	Upgraded bool
	// Watched says that every segment of the connection is queued.
	Watched bool
	// ISN is the client's initial sequence number.
	ISN uint32

	// Offered is what the client put in any of its SYNs, Forwarded what the
	// server was sent, and Agreed what both ends will use.
	Offered, Forwarded, Agreed tcpopt.Set

	_ aggopt.Bits

	started, seen int64
}

// Started returns the time of the first SYN.
func (f *Flow) Started() time.Time { return time.Unix(0, f.started) }

// Seen returns the time of the latest segment.
func (f *Flow) Seen() time.Time { return time.Unix(0, f.seen) }

// Twin reports whether ordinary could be the other half of the Inner Space
// dual handshake of upgraded: the same addresses and server port, another
// client port, and SYNs close in time (draft section 2.1.1).
func Twin(upgraded, ordinary *Flow) bool {
	const window = 3 * time.Second
	u, o := &upgraded.Key, &ordinary.Key
	return upgraded.Upgraded && !ordinary.Upgraded &&
		u.addr == o.addr && u.port[tcpopt.Server] == o.port[tcpopt.Server] && u.port != o.port &&
		time.Duration(upgraded.started-ordinary.started).Abs() <= window
}

// Limits bound a Table.
type Limits struct {
	// Handshakes is the most connections remembered for their handshake's
	// sake, each until it has been quiet for HandshakeTimeout.
	Handshakes       int
	HandshakeTimeout time.Duration
	// Connections is the most connections followed beyond their handshake,
	// each until it closes or has been quiet for ConnectionTimeout.
	Connections       int
	ConnectionTimeout time.Duration
}

// Stats describe a Table.
type Stats struct {
	// Handshakes and Connections are the numbers held now.
	Handshakes, Connections int
	// Evicted counts the handshakes forgotten early, for want of room.
	Evicted uint64
}
