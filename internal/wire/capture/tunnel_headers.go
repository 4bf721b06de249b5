package capture

import (
	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
)

// decoders are gopacket's, kept from one frame to the next.
type decoders struct {
	udp      layers.UDP
	gre      layers.GRE
	erspan   layers.ERSPANII
	etherIP  layers.EtherIP
	vxlan    layers.VXLAN
	geneve   layers.Geneve
	gtp      layers.GTPv1U
	radioTap layers.RadioTap
	wifi     layers.Dot11
	// copied holds a header that a decoder must not see in place.
	copied []byte
}

type decoder interface {
	DecodeFromBytes([]byte, gopacket.DecodeFeedback) error
	LayerContents() []byte
}

// decode reads the header at the start of data, and steps over as many bytes of
// the frame. It reports whether the header was whole. Most of gopacket's decoders
// say that it is not by indexing past the end.
func (u *unwrapper) decode(layer decoder, data []byte) (whole bool) {
	defer func() { whole = recover() == nil && whole }()
	return layer.DecodeFromBytes(data[:len(data):len(data)], gopacket.NilDecodeFeedback) == nil &&
		u.header(len(layer.LayerContents())) != nil
}

// copyOf returns up to n bytes of the rest of the frame, to be changed at will.
func (u *unwrapper) copyOf(n int) []byte {
	u.layers.copied = append(u.layers.copied[:0], u.rest()[:min(n, len(u.rest()))]...)
	return u.layers.copied
}

func (u *unwrapper) bareIP() Skip { return notSkipped }

func (u *unwrapper) udp() Skip {
	at, h := u.start, &u.layers.udp
	if !u.decode(h, u.rest()) {
		return u.tooShort
	}
	if h.Checksum != 0 {
		u.addFixup(udpChecksum, at)
	}
	if h.Length != 0 {
		u.addFixup(lengthField, at+4)
	}
	return notSkipped
}

// What GRE carries, beyond the EtherTypes.
const (
	greERSPANIII = 0x22EB
	greEoIP      = 0x6400 // MikroTik's
	greArubaWiFi = 0x8200 // and every 0x10 up to 0x8370
	grePPP       = 0x880B
	greWCCP      = 0x883E
	greERSPAN    = 0x88BE
)

// gre reads RFC 2784 and RFC 2890, NVGRE (RFC 7637) and PPTP (RFC 2637).
func (u *unwrapper) gre() Skip {
	at, h := u.start, &u.layers.gre
	*h = layers.GRE{}
	if !u.decode(h, u.rest()) {
		return u.tooShort
	}
	if h.ChecksumPresent {
		u.addFixup(greChecksum, at)
	}
	if h.Version == 1 && h.KeyPresent { // half of the key is the payload's length
		u.addFixup(lengthField, at+4)
		h.Key &= 0xFFFF
	}
	u.addNetworkID(h.Key)
	switch kind := uint16(h.Protocol); {
	case kind == greERSPAN && !h.SeqPresent, kind == greEoIP: // type I has no header
		return u.ethernet()
	case kind == greERSPAN, kind == greERSPANIII:
		return u.erspan()
	case kind == 0: // a keepalive
		return NotIP
	case kind == grePPP:
		return u.ppp()
	case kind&0xFE0F == greArubaWiFi:
		return u.wifi(wifiQuirks{})
	case kind != greWCCP:
		return u.etherType(kind)
	case len(u.rest()) > 0 && !startsAsIP(u.rest()[0]) && u.header(4) == nil: // version 2's redirect header
		return u.tooShort
	}
	return notSkipped
}

// erspan reads types II and III (draft-foschiano-erspan), which start alike.
func (u *unwrapper) erspan() Skip {
	const typeIII, hasSubheader, frameTypeIP = 2, 1, 2
	h := &u.layers.erspan
	if !u.decode(h, u.rest()) {
		return u.tooShort
	}
	u.Point = mix(u.Point, uint64(h.SessionID))
	u.addNetworkID(uint32(h.VLANIdentifier))
	if h.Version == typeIII {
		more := u.header(4)
		if more == nil || more[3]&hasSubheader != 0 && u.header(8) == nil {
			return u.tooShort
		} else if more[2]>>2&0x1F == frameTypeIP {
			return notSkipped
		}
	}
	return u.ethernet()
}

// etherIP reads RFC 3378.
func (u *unwrapper) etherIP() Skip {
	if !u.decode(&u.layers.etherIP, u.rest()) {
		return u.tooShort
	}
	return u.ethernet()
}

// authenticationHeader reads RFC 4302, which hides nothing.
func (u *unwrapper) authenticationHeader() Skip {
	if h := u.header(8); h == nil || u.header(4*int(h[1])) == nil {
		return u.tooShort
	}
	return notSkipped
}

// VXLAN's flags.
const (
	vxlanHasProtocol = 0x04
	vxlanHasID       = 0x08
)

// vxlan reads RFC 7348 and its Generic Protocol Extension.
func (u *unwrapper) vxlan() Skip {
	h := &u.layers.vxlan
	if !u.decode(h, u.rest()) {
		return u.tooShort
	}
	if u.addNetworkID(h.VNI); u.outer.isVXLANGPE() {
		return u.nextProtocol(h.Contents[3])
	}
	return u.ethernet()
}

// nextProtocol follows the numbers that VXLAN-GPE and NSH share.
func (u *unwrapper) nextProtocol(number byte) Skip {
	types := [...]uint16{1: etherIPv4, 2: etherIPv6, 3: etherBridged, 4: etherNSH, 5: etherMPLS}
	if number == 0 || int(number) >= len(types) {
		return NotIP
	}
	return u.etherType(types[number])
}

// geneve reads RFC 8926. Its options are hidden from gopacket, which loses its
// place in one of 64 bytes or more.
func (u *unwrapper) geneve() Skip {
	h, fixed := &u.layers.geneve, u.copyOf(8)
	if len(fixed) < 8 {
		return u.tooShort
	}
	options := 4 * int(fixed[0]&0x3F)
	if fixed[0] &^= 0x3F; !u.decode(h, fixed) || u.header(options) == nil {
		return u.tooShort
	}
	u.addNetworkID(h.VNI)
	return u.etherType(uint16(h.Protocol))
}

// gtpU reads 3GPP TS 29.281. All but its fixed header is hidden from gopacket,
// which refuses a packet that the snap length has cut, and prints to standard
// output on a bad extension header.
func (u *unwrapper) gtpU() Skip {
	const optionalFields, hasExtension, userData = 0x07, 0x04, 255
	at, h, fixed := u.start, &u.layers.gtp, u.copyOf(8)
	if len(fixed) < 8 {
		return u.tooShort
	}
	flags := fixed[0]
	fixed[0], fixed[2], fixed[3] = flags&^optionalFields, 0, 0
	if !u.decode(h, fixed) {
		return u.tooShort
	} else if h.MessageType != userData {
		return NotIP
	}
	u.addFixup(lengthField, at+2)
	u.addNetworkID(h.TEID)
	if flags&optionalFields != 0 && u.header(4) == nil {
		return u.tooShort
	}
	// Each extension starts with its length, and ends with the type of the next.
	for flags&hasExtension != 0 && u.frame[u.start-1] != 0 {
		if len(u.rest()) > 0 && u.rest()[0] == 0 {
			return BadLink
		} else if len(u.rest()) == 0 || u.header(4*int(u.rest()[0])) == nil {
			return u.tooShort
		}
	}
	return notSkipped
}

const l2tpControl = 0x80

// l2tpV2 reads RFC 2661.
func (u *unwrapper) l2tpV2() Skip {
	const hasLength, hasSequence, hasOffset = 0x40, 0x08, 0x02
	flags, size := u.outer.head[0], 6
	if flags&l2tpControl != 0 {
		return NotIP
	} else if flags&hasLength != 0 {
		u.addFixup(lengthField, u.start+2)
		size += 2
	}
	h := u.header(size)
	if h == nil || flags&hasSequence != 0 && u.header(4) == nil {
		return u.tooShort
	}
	u.addNetworkID(be.Uint32(h[size-4:])) // the tunnel and the session
	if flags&hasOffset != 0 {
		if offset := u.header(2); offset == nil || u.header(int(be.Uint16(offset))) == nil {
			return u.tooShort
		}
	}
	return u.ppp()
}

// l2tpV3 reads an Ethernet pseudowire of RFC 3931. Only its two ends know whether
// it has a cookie and a sublayer, so the frame is looked for behind each size.
func (u *unwrapper) l2tpV3() Skip {
	const longestCookieAndSublayer = 12
	if u.outer.protocol == protoUDP {
		if u.outer.head[0]&l2tpControl != 0 {
			return NotIP
		} else if u.header(4) == nil {
			return u.tooShort
		}
	}
	session := u.header(4)
	if session == nil {
		return u.tooShort
	}
	u.addNetworkID(be.Uint32(session))
	for skipped := 0; skipped <= longestCookieAndSublayer; skipped += 4 {
		if startsAsEthernet(u.rest()) {
			return u.ethernet()
		} else if u.header(4) == nil || len(u.rest()) <= ethernetHeaderLen {
			return u.tooShort
		}
	}
	return NotIP
}

// capwap reads the data channel of RFC 5415.
func (u *unwrapper) capwap() Skip {
	const isWiFi, isFragment, isKeepAlive = 0x01, 0x80, 0x08
	switch h := u.header(4 * int(u.outer.head[1]>>3)); {
	case h == nil:
		return u.tooShort
	case h[3]&isKeepAlive != 0:
		return NotIP
	case h[3]&isFragment != 0:
		return NotOnePacket
	case h[2]&isWiFi != 0:
		return u.wifi(wifiQuirks{maybeSwapped: true})
	}
	return u.ethernet()
}

// tzsp reads the stream of MikroTik's sniffer.
func (u *unwrapper) tzsp() Skip {
	const padding, end = 0, 1
	const ethernet, wifi = 1, 18
	h := u.header(4)
	if h == nil {
		return u.tooShort
	}
	for tag := u.header(1); tag == nil || tag[0] != end; tag = u.header(1) {
		if tag == nil {
			return u.tooShort
		} else if tag[0] == padding {
			continue
		}
		if size := u.header(1); size == nil || u.header(int(size[0])) == nil {
			return u.tooShort
		}
	}
	switch h[3] {
	case ethernet:
		return u.ethernet()
	case wifi:
		return u.wifi(wifiQuirks{})
	}
	return NotIP
}

// lisp reads RFC 9300.
func (u *unwrapper) lisp() Skip {
	const hasInstance = 0x08
	h := u.header(8)
	if h == nil {
		return u.tooShort
	} else if h[0]&hasInstance != 0 {
		u.addNetworkID(be.Uint32(h[4:]) >> 8)
	}
	return notSkipped
}

// gue reads variant 0 of draft-ietf-intarea-gue. Variant 1 is IP in UDP.
func (u *unwrapper) gue() Skip {
	if u.header(4+4*int(u.outer.head[0]&0x1F)) == nil {
		return u.tooShort
	}
	return notSkipped
}
