package capture

import (
	"encoding/binary"
	"strings"
)

// The link types (tcpdump.org's LINKTYPE registry).
const (
	linkNull       = 0
	linkEthernet   = 1
	linkPPP        = 9
	linkRawOld     = 12 // DLT_RAW, which old writers stored as it was
	linkRawOpenBSD = 14
	linkPPPHDLC    = 50
	linkPPPoE      = 51
	linkRaw        = 101
	linkCiscoHDLC  = 104
	linkWiFi       = 105
	linkLoop       = 108
	linkSLL        = 113
	linkPrism      = 119
	linkRadioTap   = 127
	linkAVS        = 163
	linkPPI        = 192
	linkIPv4       = 228
	linkIPv6       = 229
	linkNFLOG      = 239
	linkSLL2       = 276
)

// The EtherTypes.
const (
	etherMaxLength = 1500 // up to here the field is an 802.3 length
	etherIPv4      = 0x0800
	etherBridged   = 0x6558 // a whole frame, in a tunnel
	etherVLAN      = 0x8100
	etherIPv6      = 0x86DD
	etherMPLS      = 0x8847
	etherMPLSMulti = 0x8848
	etherPPPoE     = 0x8864
	etherQinQ      = 0x88A8
	etherPBB       = 0x88E7 // 802.1ah
	etherCiscoMeta = 0x8909
	etherVNTag     = 0x8926
	etherETag      = 0x893F // 802.1BR
	etherNSH       = 0x894F
	etherQinQOld   = 0x9100
	etherQinQOld2  = 0x9200
)

const (
	ethernetHeaderLen = 14
	snapHeader        = "\xAA\xAA\x03\x00\x00\x00" // RFC 1042
	// maxHeadersLen bounds the recursion through frames within frames.
	maxHeadersLen = 4096
)

var be = binary.BigEndian

// A Place is where in the network a frame was seen.
type Place struct {
	// Point is a hash of the interface, the direction, the hook and all link
	// headers. Frames that took one path past the capture have the same Point.
	Point uint64
	// Network is a hash of the VLAN IDs and the tunnels' IDs, or 0 for none.
	Network uint64
	Tunnels Tunnels
	// Iface is the interface's name, if the file has one.
	Iface    string
	Outbound bool
}

// mix adds v to the hash h.
func mix(h, v uint64) uint64 {
	h = (h + v + 1) * 0x9E3779B97F4A7C15
	return h ^ h>>32
}

// An encapsulation is what a frame has around its IP packet.
type encapsulation struct {
	Place
	// The packet starts at start. It must end by end in the frame as captured, and
	// by wireEnd in the frame as it was.
	start, end, wireEnd int
	// mayBeCut says that NFLOG or a mirror may have cut the packet, of which the
	// file would know nothing.
	mayBeCut bool
	fixups   []fixup // the outermost first
}

// An unwrapper walks the link and tunnel headers of a frame. Each of its methods starts at
// encapsulation.start, and goes on to the next IP header.
type unwrapper struct {
	*encapsulation
	frame  []byte
	number int
	// tooShort is the cause when the frame ends too soon.
	tooShort Skip
	outer    outerPacket
	layers   decoders
}

// findOuterIP finds the outermost IP packet in p's frame.
func (u *unwrapper) findOuterIP(p *ipFrame) Skip {
	rec := p.rec
	if rec.iface == nil {
		return NotAPacket
	}
	p.encapsulation = encapsulation{
		Place: Place{Point: uint64(rec.iface.id), Iface: rec.iface.name, Outbound: rec.outbound},
		end:   rec.captured, wireEnd: max(rec.length, rec.captured), fixups: p.fixups[:0],
	}
	u.begin(p)
	u.addFixup(frameCheckSequence, 0)
	skip := u.link(rec.iface.link)
	if p.Point = mix(p.Point, p.Network); p.Outbound {
		p.Point++
	}
	return skip
}

func (u *unwrapper) begin(p *ipFrame) {
	u.encapsulation, u.frame, u.number, u.tooShort = &p.encapsulation, p.rec.frame()[:p.end], p.rec.number, BadLink
	if p.end < p.wireEnd {
		u.tooShort = HeadersCut
	}
}

// addFixup notes a field that covers the rest of the frame or of the outer packet.
func (u *unwrapper) addFixup(kind fixupKind, at int) {
	u.fixups = append(u.fixups, fixup{kind, at, u.end})
}

// addNetworkID notes an ID that keeps apart hosts with the same address. 0 is none.
func (u *unwrapper) addNetworkID(id uint32) {
	if id != 0 {
		u.Network = mix(u.Network, uint64(id))
	}
}

func (u *unwrapper) rest() []byte { return u.frame[u.start:] }

// header steps over n bytes and returns them, or nil if the frame ends first.
func (u *unwrapper) header(n int) []byte {
	if u.start+n > len(u.frame) {
		return nil
	}
	u.start += n
	return u.frame[u.start-n : u.start]
}

func (u *unwrapper) link(link uint16) Skip {
	switch link {
	case linkEthernet:
		return u.ethernet()
	case linkRaw, linkRawOld, linkRawOpenBSD, linkIPv4, linkIPv6:
		return notSkipped
	case linkNull, linkLoop:
		return u.loopback()
	case linkSLL, linkSLL2:
		return u.cooked(link)
	case linkNFLOG:
		return u.nflog()
	case linkPPP, linkPPPHDLC:
		return u.ppp()
	case linkPPPoE:
		return u.pppoe()
	case linkWiFi:
		return u.wifi(wifiQuirks{})
	case linkRadioTap, linkPrism, linkAVS, linkPPI:
		return u.radio(link)
	case linkCiscoHDLC:
		if h := u.header(4); h != nil {
			return u.etherType(be.Uint16(h[2:]))
		}
		return u.tooShort
	}
	return UnknownLink
}

func (u *unwrapper) ethernet() Skip {
	if u.start != 0 {
		u.addFixup(frameCheckSequence, u.start)
	}
	h := u.header(ethernetHeaderLen)
	if h == nil {
		return u.tooShort
	}
	u.Point = mix(mix(u.Point, be.Uint64(h)), uint64(be.Uint32(h[8:])))
	return u.etherType(be.Uint16(h[12:]))
}

func (u *unwrapper) etherType(kind uint16) Skip {
	if u.start >= maxHeadersLen {
		return BadLink
	}
	switch kind {
	case etherIPv4, etherIPv6:
		return notSkipped
	case etherBridged:
		return u.ethernet()
	case etherMPLS, etherMPLSMulti:
		return u.mpls()
	case etherPPPoE:
		return u.pppoe()
	case etherVLAN, etherQinQ, etherQinQOld, etherQinQOld2:
		if len(u.rest()) >= 2 {
			u.addNetworkID(uint32(be.Uint16(u.rest()) & 0x0FFF))
		}
		return u.tag(2)
	case etherVNTag:
		return u.tag(4)
	case etherETag, etherCiscoMeta:
		return u.tag(6)
	case etherPBB:
		h := u.header(4)
		if h == nil {
			return u.tooShort
		}
		u.addNetworkID(be.Uint32(h) & 0xFFFFFF)
		return u.ethernet()
	case etherNSH: // RFC 8300
		h := u.header(8)
		if h == nil || u.header(max(4*int(h[1]&0x3F)-8, 0)) == nil {
			return u.tooShort
		}
		return u.nextProtocol(h[3])
	}
	if kind > etherMaxLength {
		return NotIP
	} else if at := u.start - 2; at > 0 && be.Uint16(u.frame[at:]) == kind && kind >= 8 {
		u.addFixup(lengthField, at)
	}
	return u.snap()
}

// tag steps over size bytes, and follows the EtherType behind them.
func (u *unwrapper) tag(size int) Skip {
	h := u.header(size + 2)
	if h == nil {
		return u.tooShort
	}
	return u.etherType(be.Uint16(h[size:]))
}

func (u *unwrapper) snap() Skip {
	if rest := u.rest(); !strings.HasPrefix(snapHeader, string(rest[:min(len(snapHeader), len(rest))])) {
		return NotIP
	}
	return u.tag(len(snapHeader))
}

func (u *unwrapper) mpls() Skip {
	const bottomOfStack = 0x100
	for label := uint32(0); label&bottomOfStack == 0; {
		h := u.header(4)
		if h == nil || u.start == len(u.frame) {
			return u.tooShort
		}
		label = be.Uint32(h)
		u.Point = mix(u.Point, uint64(label>>12))
	}
	// Nothing says what is inside but its first four bits (RFC 4385).
	switch first := u.frame[u.start] >> 4; {
	case first == 4 || first == 6:
		return notSkipped
	case first != 0 || u.start >= maxHeadersLen:
		return NotIP
	case u.header(4) == nil: // a pseudowire's control word
		return u.tooShort
	}
	return u.ethernet()
}

func (u *unwrapper) pppoe() Skip {
	h := u.header(6)
	if h == nil {
		return u.tooShort
	} else if h[1] != 0 || u.start >= maxHeadersLen { // discovery, or nonsense
		return NotIP
	}
	u.addFixup(lengthField, u.start-2)
	return u.ppp()
}

func (u *unwrapper) ppp() Skip {
	// The address and control bytes, and a protocol's leading zero, may be
	// left out (RFC 1661 section 6).
	if rest := u.rest(); len(rest) > 0 && rest[0] == 0xFF && u.header(2) == nil {
		return u.tooShort
	}
	protocol := 0
	for n := 0; n < 2 && protocol&1 == 0; n++ {
		h := u.header(1)
		if h == nil {
			return u.tooShort
		}
		protocol = protocol<<8 | int(h[0])
	}
	switch protocol {
	case 0x0021, 0x0057:
		return notSkipped
	case 0x0281, 0x0283:
		return u.mpls()
	}
	return NotIP
}

func (u *unwrapper) loopback() Skip {
	h := u.header(4)
	if h == nil {
		return u.tooShort
	}
	// The family is in the byte order of the machine that captured, and each
	// system has its own number for IPv6.
	switch h[0] | h[3] {
	case 2, 10, 23, 24, 28, 30:
		return notSkipped
	}
	return NotIP
}

// cooked reads the headers of tcpdump -i any.
func (u *unwrapper) cooked(link uint16) Skip {
	const outgoing = 4
	if link == linkSLL {
		h := u.header(16)
		if h == nil {
			return u.tooShort
		}
		u.Outbound = u.Outbound || be.Uint16(h) == outgoing
		u.Point = mix(mix(u.Point, uint64(be.Uint32(h))), linkAddress(h[6:], h[5]))
		return u.etherType(be.Uint16(h[14:]))
	}
	h := u.header(20)
	if h == nil {
		return u.tooShort
	}
	u.Outbound = u.Outbound || h[10] == outgoing
	u.Point = mix(mix(u.Point, be.Uint64(h[4:])), linkAddress(h[12:], h[11]))
	return u.etherType(be.Uint16(h))
}

// linkAddress leaves out the bytes of the 8-byte field that hold rubbish.
func linkAddress(field []byte, length uint8) uint64 {
	return be.Uint64(field) >> (64 - 8*min(length, 8))
}

// attributeOrder returns the byte order of an NFLOG attribute. It is that of the
// machine that captured, which a converted file no longer tells, but types are
// small numbers.
func attributeOrder(header []byte) binary.ByteOrder {
	if header[2]&0x3F == 0 {
		return be
	}
	return binary.LittleEndian
}

func (u *unwrapper) nflog() Skip {
	const (
		packetHeader, inDevice, physicalOutDevice, payload, prefix = 1, 4, 7, 9, 10
		localOut, postRouting                                      = 3, 4
	)
	if u.header(4) == nil {
		return u.tooShort
	}
	for {
		h := u.header(4)
		if h == nil {
			return u.tooShort
		}
		order := attributeOrder(h)
		size, kind := int(order.Uint16(h))-4, order.Uint16(h[2:])
		if size < 0 {
			return BadLink
		} else if kind == payload {
			u.end = min(u.start+size, len(u.frame))
			u.wireEnd, u.mayBeCut = min(u.start+size, u.wireEnd), true
			u.addFixup(nflogPayload, u.start)
			return notSkipped
		}
		value := u.header(align(size))
		if value == nil {
			return u.tooShort
		}
		if kind == packetHeader && size >= 3 {
			u.Outbound = value[2] == localOut || value[2] == postRouting
		}
		if kind == packetHeader || kind == prefix || kind >= inDevice && kind <= physicalOutDevice {
			for _, b := range value[:size] {
				u.Point = mix(u.Point, uint64(b))
			}
		}
	}
}
