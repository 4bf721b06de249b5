package capture

import (
	"slices"

	"github.com/google/gopacket/layers"

	"aggfw/internal/wire/segment"
)

// A Tunnel is a way to carry a packet or a frame inside an IP packet. The formats
// in which switches and clouds mirror traffic are among them.
type Tunnel uint8

// The tunnels. A packet is in the first that recognizes it.
const (
	noTunnel Tunnel = iota
	ipInIP
	erspan
	pptp
	gre
	etherIP
	ethernetInIP
	mplsInIP
	ipsecAH
	vxlanGPE
	vxlan
	geneve
	gtpU
	l2tpV2
	l2tpV3
	capwap
	tzsp
	lisp
	gue
	ipInUDP

	numTunnels = iota
)

// maxNesting bounds the tunnels around one packet.
const maxNesting = 8

// Tunnels are those that a packet came in.
type Tunnels struct {
	list  [maxNesting]Tunnel
	count uint8
}

// All returns them, the outermost first.
func (t *Tunnels) All() []Tunnel { return t.list[:t.count] }

func (t Tunnel) String() string { return tunnels[t].name }

var tunnels = [numTunnels]struct {
	name       string
	recognizes func(*outerPacket) bool
	// open steps over the tunnel's header, and on to the inner IP header.
	open func(*unwrapper) Skip
}{
	ipInIP: {"IP-in-IP", func(o *outerPacket) bool { return isIP(o.protocol) }, (*unwrapper).bareIP},
	erspan: {"ERSPAN", func(o *outerPacket) bool { return o.isGRE(greERSPAN, greERSPANIII) }, (*unwrapper).gre},
	pptp:   {"PPTP", func(o *outerPacket) bool { return o.isGRE(grePPP) }, (*unwrapper).gre},
	gre:    {"GRE", func(o *outerPacket) bool { return o.isGRE() }, (*unwrapper).gre},

	etherIP:      {"EtherIP", func(o *outerPacket) bool { return o.protocol == protoEtherIP }, (*unwrapper).etherIP},
	ethernetInIP: {"SRv6", func(o *outerPacket) bool { return o.protocol == protoEthernet }, (*unwrapper).ethernet},
	mplsInIP:     {"MPLS-in-IP", func(o *outerPacket) bool { return o.protocol == protoMPLS || o.to == portMPLS }, (*unwrapper).mpls},
	ipsecAH:      {"IPsec AH", func(o *outerPacket) bool { return o.protocol == protoAH && isIP(o.head[0]) }, (*unwrapper).authenticationHeader},

	vxlanGPE: {"VXLAN-GPE", (*outerPacket).isVXLANGPE, (*unwrapper).vxlan},
	vxlan:    {"VXLAN", (*outerPacket).isVXLAN, (*unwrapper).vxlan},
	geneve:   {"Geneve", func(o *outerPacket) bool { return o.to == portGeneve && o.head[0]>>6 == 0 }, (*unwrapper).geneve},
	gtpU:     {"GTP-U", func(o *outerPacket) bool { return o.uses(portGTPU) && o.head[0]>>4 == 3 }, (*unwrapper).gtpU},
	l2tpV2:   {"L2TP", func(o *outerPacket) bool { return o.uses(portL2TP) && o.head[1] == 2 }, (*unwrapper).l2tpV2},
	l2tpV3:   {"L2TPv3", func(o *outerPacket) bool { return o.protocol == protoL2TP || o.uses(portL2TP) && o.head[1] == 3 }, (*unwrapper).l2tpV3},
	capwap:   {"CAPWAP", func(o *outerPacket) bool { return o.uses(portCAPWAP) && o.head[0] == 0 && o.head[1]>>3 >= 2 }, (*unwrapper).capwap},
	tzsp: {"TZSP", func(o *outerPacket) bool {
		return o.to == portTZSP && o.head[0] == 1 && o.head[1] <= 1 && o.head[2] == 0
	}, (*unwrapper).tzsp},
	lisp:    {"LISP", func(o *outerPacket) bool { return o.to == portLISP && startsAsIP(o.head[8]) }, (*unwrapper).lisp},
	gue:     {"GUE", func(o *outerPacket) bool { return o.to == portGUE && o.head[0]>>5 == 0 && isIP(o.head[1]) }, (*unwrapper).gue},
	ipInUDP: {"IP-in-UDP", (*outerPacket).isIPInUDP, (*unwrapper).bareIP},
}

// The UDP ports.
const (
	portL2TP       = 1701
	portGTPU       = 2152
	portLISP       = 4341
	portESP        = 4500
	portGRE        = 4754
	portVXLAN      = 4789
	portVXLANGPE   = 4790
	portCAPWAP     = 5247
	portGUE        = 6080
	portGeneve     = 6081
	portMPLS       = 6635
	portSFlow      = 6343
	portLinuxVXLAN = 8472
	portTZSP       = 37008
	portWireGuard  = 51820
)

const udpHeaderLen = 8

// An outerPacket is as much of an IP packet as tells which tunnel it is.
type outerPacket struct {
	protocol byte
	// from and to are UDP's ports, or 0.
	from, to uint16
	// head is the start of the payload, which is length bytes long. It is filled
	// up with zeros.
	head   [24]byte
	length int
}

func (o *outerPacket) set(d *datagram) {
	*o = outerPacket{protocol: d.protocol, length: d.length - d.payload}
	if d.offset != 0 { // a later fragment has no header
		return
	}
	payload := d.data[d.payload:]
	if d.protocol == protoUDP && len(payload) >= udpHeaderLen {
		o.from, o.to = be.Uint16(payload), be.Uint16(payload[2:])
		payload, o.length = payload[udpHeaderLen:], int(be.Uint16(payload[4:]))-udpHeaderLen
	}
	copy(o.head[:], payload)
}

func isIP(protocol byte) bool    { return protocol == protoIPv4 || protocol == protoIPv6 }
func startsAsIP(first byte) bool { return first>>4 == 4 || first>>4 == 6 }

// startsAsEthernet guesses, for a format that does not say where its frame is.
func startsAsEthernet(b []byte) bool {
	if len(b) <= ethernetHeaderLen {
		return false
	}
	switch be.Uint16(b[12:]) {
	case etherIPv4, etherIPv6:
		return startsAsIP(b[ethernetHeaderLen])
	case etherVLAN, etherQinQ:
		return true
	}
	return false
}

// uses is for a protocol that answers from its well-known port.
func (o *outerPacket) uses(port uint16) bool { return o.from == port || o.to == port }

// isGRE reports whether it is GRE, and carries one of these types if any is given.
func (o *outerPacket) isGRE(types ...layers.EthernetType) bool {
	return (o.protocol == protoGRE || o.to == portGRE && o.head[1] == 0) &&
		(types == nil || slices.Contains(types, layers.EthernetType(be.Uint16(o.head[2:]))))
}

func (o *outerPacket) isVXLANGPE() bool {
	return (o.to == portVXLANGPE || o.to == portVXLAN) && o.head[0]&0xFC == vxlanHasID|vxlanHasProtocol
}

// isVXLAN goes by the header on other ports, since clouds and vendors each have
// their own (250, 10800 and 48879 among them).
func (o *outerPacket) isVXLAN() bool {
	if o.to == portVXLAN || o.to == portLinuxVXLAN || o.to == portVXLANGPE {
		return o.head[0]&vxlanHasID != 0
	}
	return o.protocol == protoUDP && o.head[0]&vxlanHasID != 0 && o.head[7] == 0 && startsAsEthernet(o.head[8:]) &&
		(be.Uint32(o.head[:]) == vxlanHasID<<24 || o.head[22] == 0x45 && be.Uint16(o.head[20:]) == etherIPv4)
}

// isIPInUDP knows Linux's FOU and Teredo, which have no header and often no fixed
// port, by an inner packet that fills the datagram exactly.
func (o *outerPacket) isIPInUDP() bool {
	switch {
	case o.protocol != protoUDP:
		return false
	case o.head[0] == 0x45:
		return statedLength(o.head[:]) == o.length && onesSum(o.head[:segment.IPv4HeaderLen]) == 0xFFFF
	}
	return o.head[0]>>4 == 6 && statedLength(o.head[:]) == o.length && o.head[6] == protoTCP
}

func (o *outerPacket) isEncrypted() bool {
	const wireGuardData = 4 << 24
	first := be.Uint32(o.head[:])
	return o.protocol == protoESP || o.protocol == protoAH ||
		o.uses(portESP) && first != 0 && o.length > 16 || // IKE starts with zeros (RFC 3948)
		o.uses(portWireGuard) && first == wireGuardData
}

func (o *outerPacket) tunnel() Tunnel {
	for t := noTunnel + 1; t < numTunnels; t++ {
		if tunnels[t].recognizes(o) {
			return t
		}
	}
	return noTunnel
}

// enterTunnel finds the IP packet inside p's, which is not TCP. Without
// decapsulate it only names the tunnel.
func (u *unwrapper) enterTunnel(p *ipFrame, decapsulate bool) Skip {
	u.outer.set(&p.datagram)
	t := u.outer.tunnel()
	switch {
	case p.protocol != protoUDP && p.payload == len(p.data) && p.payload < p.length:
		return HeadersCut
	case t == noTunnel && u.outer.isEncrypted():
		return Encrypted
	case t == noTunnel && u.outer.to == portSFlow && be.Uint32(u.outer.head[:]) == 5: // its version
		return SFlow
	case t == noTunnel:
		return NotTCP
	case !decapsulate:
		return inTunnel(t)
	case p.Tunnels.count == maxNesting:
		return NestedTooDeep
	}
	p.Tunnels.list[p.Tunnels.count] = t
	p.Tunnels.count++
	// The interface that was captured is the tunnel's, or a collector's, and not
	// one that the inner packet crossed.
	p.Iface, p.Outbound = "", false
	for _, b := range addressBytes(p.data) {
		p.Point = mix(p.Point, uint64(b))
	}

	p.end, p.wireEnd, p.mayBeCut = p.start+len(p.data), p.start+p.length, true
	u.begin(p)
	u.addFixup(ipLength, p.start)
	p.start += p.payload
	if p.protocol == protoUDP {
		if skip := u.udp(); skip != notSkipped {
			return skip
		}
	}
	network := p.Network
	skip := tunnels[t].open(u)
	if p.Network != network {
		p.Point = mix(p.Point, p.Network)
	}
	return skip
}
