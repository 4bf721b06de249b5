package segment

import (
	"encoding/binary"
	"net/netip"
)

// AppendWithTCP appends a copy of the packet that carries another segment. The IP
// header stays, with its options or extension headers, so the copy goes wherever
// the packet would have gone. The checksum in tcp must be for Src and Dst.
func (s *Segment) AppendWithTCP(dst, tcp []byte) []byte {
	start := len(dst)
	dst = append(append(dst, s.packet[:s.tcp]...), tcp...)
	s.adjustLength(dst[start:])
	return dst
}

// NextDst returns the destination in the IP header. It differs from Dst only under
// source routing.
func (s *Segment) NextDst() netip.AddrPort {
	if s.isIPv4() {
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte(s.packet[16:])), s.Dst.Port())
	}
	return netip.AddrPortFrom(netip.AddrFrom16([16]byte(s.packet[24:])), s.Dst.Port())
}

// adjustLength corrects the IP header of a copy of the packet that has been resized.
func (s *Segment) adjustLength(packet []byte) {
	switch {
	case len(packet) == len(s.packet):
	case s.isIPv4():
		before := sum(packet[offIPv4Length : offIPv4Length+2])
		binary.BigEndian.PutUint16(packet[offIPv4Length:], uint16(len(packet)))
		adjustChecksum(packet[offIPv4Checksum:], before, uint64(len(packet)))
	default:
		binary.BigEndian.PutUint16(packet[offIPv6Length:], uint16(len(packet)-IPv6HeaderLen))
	}
}
