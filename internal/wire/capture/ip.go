package capture

import (
	"net/netip"

	"aggfw/internal/wire/segment"
)

// The IP protocols and IPv6 extension headers.
const (
	protoHopByHop    = 0
	protoIPv4        = 4
	protoTCP         = 6
	protoUDP         = 17
	protoIPv6        = 41
	protoRouting     = 43
	protoFragment    = 44
	protoGRE         = 47
	protoESP         = 50
	protoAH          = 51
	protoDestination = 60
	protoEtherIP     = 97
	protoL2TP        = 115
	protoMPLS        = 137
	protoEthernet    = 143
)

const (
	fragmentHeader = 8

	ipv4Checksum      = 10
	ipv4MoreFragments = 0x2000
	ipv4OffsetMask    = 0x1FFF
)

// A datagram is as much of an IP packet as was captured. Unlike the engine's
// view of a packet, it may be cut short or be a fragment.
type datagram struct {
	data   []byte
	length int // on the wire
	// payload is the offset of protocol's header, or of a fragment's data.
	payload  int
	protocol byte

	fragment, more bool
	offset         int
	id             uint32
	// nextHeaderAt is the offset of the byte that names the IPv6 fragment header.
	nextHeaderAt int
}

func isIPv4(packet []byte) bool { return packet[0]>>4 == 4 }

func addresses(packet []byte) (source, destination netip.Addr) {
	if isIPv4(packet) {
		return netip.AddrFrom4([4]byte(packet[12:])), netip.AddrFrom4([4]byte(packet[16:]))
	}
	return netip.AddrFrom16([16]byte(packet[8:])), netip.AddrFrom16([16]byte(packet[24:]))
}

func addressBytes(packet []byte) []byte {
	if isIPv4(packet) {
		return packet[12:20]
	}
	return packet[8:40]
}

// statedLength returns a packet's length as its first 6 bytes have it, or 0 if
// that is left to segmentation offload.
func statedLength(packet []byte) int {
	if isIPv4(packet) {
		return int(be.Uint16(packet[2:]))
	} else if payload := int(be.Uint16(packet[4:])); payload != 0 {
		return payload + segment.IPv6HeaderLen
	}
	return 0
}

// parse reads the IP headers in data, which had at most wireLength bytes on the wire. It
// skips all that is not TCP, and cannot be a tunnel either.
func (d *datagram) parse(data []byte, wireLength int) Skip {
	*d = datagram{data: data, length: wireLength}
	skip := NotIP
	switch {
	case len(data) == 0:
		return d.tooShort()
	case isIPv4(data):
		skip = d.ipv4()
	case data[0]>>4 == 6:
		skip = d.ipv6()
	}
	if skip != notSkipped && d.protocol == protoUDP {
		return NotTCP // whatever else is wrong with it
	}
	return skip
}

// tooShort is the cause when a header runs past the bytes at hand.
func (d *datagram) tooShort() Skip {
	if len(d.data) < d.length {
		return HeadersCut
	}
	return BadIP
}

// trimToLength leaves out what follows a packet of the stated length. Segmentation
// offload leaves that length 0, and then the frame's length holds.
func (d *datagram) trimToLength(stated int) Skip {
	switch {
	case stated > d.length:
		return BadIP
	case stated != 0:
		d.length = stated
	}
	if d.data = d.data[:min(len(d.data), d.length)]; d.length > segment.MaxPacketLen {
		return TooLong
	}
	return notSkipped
}

func mayCarryTCP(protocol byte) bool {
	switch protocol {
	case protoTCP, protoUDP, protoIPv4, protoIPv6, protoGRE, protoESP, protoAH, protoEtherIP, protoL2TP, protoMPLS, protoEthernet:
		return true
	}
	return false
}

func (d *datagram) ipv4() Skip {
	h := d.data
	if len(h) < segment.IPv4HeaderLen {
		return d.tooShort()
	} else if d.protocol = h[9]; !mayCarryTCP(d.protocol) {
		return NotTCP
	} else if skip := d.trimToLength(statedLength(h)); skip != notSkipped {
		return skip
	}
	if d.payload = int(h[0]&0x0F) * 4; d.payload < segment.IPv4HeaderLen {
		return BadIP
	} else if d.payload > len(d.data) {
		return d.tooShort()
	}
	field := be.Uint16(h[6:])
	d.id, d.more, d.offset = uint32(be.Uint16(h[4:])), field&ipv4MoreFragments != 0, int(field&ipv4OffsetMask)*8
	d.fragment = d.more || d.offset != 0
	return notSkipped
}

func isExtension(protocol byte) bool {
	return protocol == protoHopByHop || protocol == protoRouting || protocol == protoDestination
}

func (d *datagram) ipv6() Skip {
	if len(d.data) < segment.IPv6HeaderLen {
		return d.tooShort()
	}
	if d.protocol = d.data[6]; !mayCarryTCP(d.protocol) && d.protocol != protoFragment && !isExtension(d.protocol) {
		return NotTCP
	} else if skip := d.trimToLength(statedLength(d.data)); skip != notSkipped {
		return skip
	}
	d.nextHeaderAt, d.payload = 6, segment.IPv6HeaderLen
	for d.protocol == protoFragment || isExtension(d.protocol) {
		if d.payload+8 > len(d.data) {
			return d.tooShort()
		}
		h := d.data[d.payload:]
		if d.protocol == protoFragment {
			if d.protocol = h[0]; !mayCarryTCP(d.protocol) && !isExtension(d.protocol) {
				return NotTCP
			}
			d.fragment, d.more, d.offset, d.id = true, h[3]&1 != 0, int(be.Uint16(h[2:])&^7), be.Uint32(h[4:])
			d.payload += fragmentHeader
			return notSkipped
		}
		d.protocol, d.nextHeaderAt, d.payload = h[0], d.payload, d.payload+(int(h[1])+1)*8
	}
	if !mayCarryTCP(d.protocol) {
		return NotTCP
	} else if d.payload > len(d.data) {
		return d.tooShort()
	}
	return notSkipped
}

// optionsCut reports whether the snap length took some of the TCP header. A
// header that did not fit its packet on the wire is for the engine to judge.
func (d *datagram) optionsCut() bool {
	tcp := d.data[d.payload:]
	return len(d.data) < d.length && (len(tcp) < segment.HeaderLen || len(tcp) < int(tcp[12]>>4)*4)
}

// setLength makes an IP header say that its packet has this length and, with
// last, that no IPv4 fragment follows. An IPv4 checksum that was wrong stays
// wrong, but one that was left 0 for the network card is filled in.
func setLength(packet []byte, length int, last bool) {
	if !isIPv4(packet) {
		be.PutUint16(packet[4:], uint16(length-segment.IPv6HeaderLen))
		return
	}
	header, checksumError := packet[:int(packet[0]&0x0F)*4], uint16(0)
	if be.Uint16(header[ipv4Checksum:]) != 0 {
		checksumError = ^onesSum(header)
	}
	be.PutUint16(header[2:], uint16(length))
	if last {
		be.PutUint16(header[6:], be.Uint16(header[6:])&^ipv4MoreFragments)
	}
	be.PutUint16(header[ipv4Checksum:], checksumError)
	be.PutUint16(header[ipv4Checksum:], ^onesSum(header))
}
