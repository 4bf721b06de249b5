package program

import (
	"encoding/binary"
	"net/netip"

	"aggfw/internal/engine"
	"aggfw/internal/wire/segment"
	"aggfw/internal/wire/tcpopt"
)

// A Connection names the ends of a handshake, and their initial sequence numbers.
type Connection struct {
	Client, Server netip.AddrPort
	ISN, ServerISN uint32
	// Timestamp, unless it is 0, is the TSval of the SYN.
	Timestamp uint32
}

// connection returns made-up ends that are in a point's classes.
func (sp *space) connection(at *point) Connection {
	end := func(network, port Field) netip.AddrPort {
		return netip.AddrPortFrom(sp.networks[network.side()].sample(at[network]), uint16(at[port]))
	}
	return Connection{end(ClientNetwork, ClientPort), end(ServerNetwork, ServerPort), 1, 2, 0}
}

// build makes p a segment of a connection, with the other fields of a point.
func (sp *space) build(p *engine.Packet, phase tcpopt.Phase, c Connection, at *point) {
	var buffer [segment.MaxOptionsLen]byte
	layout := sp.groups[at[Group]]
	options := append(buffer[:0], layout.Sample...)
	if i := layout.offset(KindMSS); i >= 0 {
		binary.BigEndian.PutUint16(options[i+2:], uint16(at[MSS]))
	}
	if i := layout.offset(KindScale); i >= 0 {
		options[i+2] = byte(at[Scale])
	}
	if i := layout.offset(KindTimestamps); i >= 0 && c.Timestamp != 0 && layout.Mask[i+2] == 0 {
		binary.BigEndian.PutUint32(options[i+2:], c.Timestamp)
	}
	spec := segment.Spec{Src: c.Client, Dst: c.Server, Seq: c.ISN, Flags: segment.SYN | segment.Flags(at[ECN]<<6), Window: uint16(at[Window]), Options: options}
	in, out := sp.ifaces[at[ClientIface]], sp.ifaces[at[ServerIface]]
	if phase == tcpopt.PhaseSYNACK {
		spec.Src, spec.Dst, spec.Seq, spec.Ack, spec.Flags = c.Server, c.Client, c.ServerISN, c.ISN+1, spec.Flags|segment.ACK
		in, out = out, in
	}
	switch at[Hook] {
	case Input:
		out = ""
	case Output:
		in = ""
	}
	// The engine does not verify checksums, so these fields are simply overwritten.
	data := spec.Append(p.Data[:0])
	if at[Family] == 4 {
		data[6], data[8] = byte(at[DontFragment]<<6), byte(at[TTL])
	} else {
		data[7] = byte(at[TTL])
	}
	data[headersLen(at[Family])-segment.HeaderLen+12] |= byte(at[ECN] >> 2)
	*p = engine.Packet{
		Data: data, In: engine.Link{Name: in}, Out: engine.Link{Name: out},
		PathMTU: int(at[PathMSS]) + headersLen(at[Family]), Routed: at[Hook] == Forward, Local: at[Hook] == Output,
	}
}

// Example returns a made-up segment of c that reaches a leaf, if there can be one. An
// engine that judges it ends up in the same state as after the real segment. pathMTU is
// the connection's, or 0.
func (p *Program) Example(l *Leaf, c Connection, pathMTU int) (packet engine.Packet, ok bool) {
	at := p.space.usual
	if at[Family] = 6; c.Client.Addr().Is4() {
		at[Family] = 4
	}
	at[ClientNetwork], at[ClientPort] = p.space.networks[tcpopt.Client].classOf(c.Client.Addr()), uint32(c.Client.Port())
	at[ServerNetwork], at[ServerPort] = p.space.networks[tcpopt.Server].classOf(c.Server.Addr()), uint32(c.Server.Port())
	if !p.Roots[l.Phase].findPathTo(&at, l, map[*Node]bool{}) {
		return packet, false
	}
	p.space.build(&packet, l.Phase, c, &at)
	if l.ToPath && pathMTU != 0 {
		packet.PathMTU = pathMTU
	}
	return packet, true
}
