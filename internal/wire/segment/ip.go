package segment

import (
	"encoding/binary"
	"net/netip"
)

// IP protocol numbers.
const (
	protoHopByHop    = 0
	protoTCP         = 6
	protoRouting     = 43
	protoFragment    = 44
	protoDestination = 60
)

// Offsets in the IP headers.
const (
	offIPv4Length   = 2
	offIPv4Fragment = 6
	offIPv4TTL      = 8
	offIPv4Protocol = 9
	offIPv4Checksum = 10
	offIPv6Length   = 4
	offIPv6Next     = 6
	offIPv6HopLimit = 7
)

// ipPacket is what TCP needs to know of the layer beneath it.
type ipPacket struct {
	src, dst     netip.Addr
	payload, end int
	ttl          uint8
	dontFragment bool
}

func parseIP(p []byte) (ipPacket, error) {
	switch {
	case len(p) >= IPv4HeaderLen && p[0]>>4 == 4:
		return parseIPv4(p)
	case len(p) >= IPv6HeaderLen && p[0]>>4 == 6:
		return parseIPv6(p)
	}
	return ipPacket{}, ErrBadIP
}

func parseIPv4(p []byte) (ipPacket, error) {
	ip := ipPacket{
		src: netip.AddrFrom4([4]byte(p[12:])), dst: netip.AddrFrom4([4]byte(p[16:])),
		payload: 4 * int(p[0]&0x0F), end: int(binary.BigEndian.Uint16(p[offIPv4Length:])),
		ttl: p[offIPv4TTL], dontFragment: p[offIPv4Fragment]&0x40 != 0,
	}
	if ip.end == 0 { // left to segmentation offload
		ip.end = len(p)
	}
	const moreFragmentsAndOffset = 0x3FFF
	switch {
	case p[offIPv4Protocol] != protoTCP:
		return ip, ErrNotTCP
	case ip.payload < IPv4HeaderLen || ip.payload > ip.end || ip.end > len(p):
		return ip, ErrBadIP
	case binary.BigEndian.Uint16(p[offIPv4Fragment:])&moreFragmentsAndOffset != 0:
		return ip, ErrFragment
	}
	if final, ok := ipv4FinalDst(p[IPv4HeaderLen:ip.payload]); ok {
		ip.dst = final
	}
	return ip, nil
}

// ipv4FinalDst returns the last address of a source route that still has
// hops to go (RFC 791 section 3.1).
func ipv4FinalDst(options []byte) (netip.Addr, bool) {
	const end, nop, loose, strict = 0, 1, 131, 137
	for len(options) >= 2 && options[0] != end {
		n := 1
		if options[0] != nop {
			if n = int(options[1]); n < 2 || n > len(options) {
				break
			}
		}
		if (options[0] == loose || options[0] == strict) && n >= 7 && int(options[2]) <= n {
			return netip.AddrFrom4([4]byte(options[n-4:])), true
		}
		options = options[n:]
	}
	return netip.Addr{}, false
}

func parseIPv6(p []byte) (ipPacket, error) {
	ip := ipPacket{
		src: netip.AddrFrom16([16]byte(p[8:])), dst: netip.AddrFrom16([16]byte(p[24:])),
		payload: IPv6HeaderLen, end: IPv6HeaderLen + int(binary.BigEndian.Uint16(p[offIPv6Length:])),
		ttl: p[offIPv6HopLimit],
	}
	if ip.end == IPv6HeaderLen { // a jumbogram, or left to segmentation offload
		ip.end = len(p)
	}
	if ip.end > len(p) {
		return ip, ErrBadIP
	}
	for next := p[offIPv6Next]; next != protoTCP; {
		if next != protoHopByHop && next != protoRouting && next != protoFragment && next != protoDestination {
			return ip, ErrNotTCP
		}
		h := p[ip.payload:ip.end]
		n := 8
		if len(h) >= n && next != protoFragment {
			n += 8 * int(h[1])
		}
		const offsetAndMoreFragments = 0xFFF9
		switch {
		case len(h) < n:
			return ip, ErrBadIP
		case next == protoFragment && binary.BigEndian.Uint16(h[2:])&offsetAndMoreFragments != 0:
			return ip, ErrFragment
		case next == protoRouting:
			ip.dst = ipv6FinalDst(h[:n], ip.dst)
		}
		next, ip.payload = h[0], ip.payload+n
	}
	return ip, nil
}

// ipv6FinalDst returns the final destination, which is the one in TCP's
// pseudo-header (RFC 8200 section 8.1).
func ipv6FinalDst(h []byte, dst netip.Addr) netip.Addr {
	const sourceRoute, mobileIP, segmentRouting = 0, 2, 4
	if segmentsLeft := h[3]; segmentsLeft == 0 || len(h) < 8+16 {
		return dst
	}
	switch h[2] {
	case sourceRoute, mobileIP:
		return netip.AddrFrom16([16]byte(h[len(h)-16:]))
	case segmentRouting: // lists the path backwards, RFC 8754 section 2
		return netip.AddrFrom16([16]byte(h[8:]))
	}
	return dst
}
