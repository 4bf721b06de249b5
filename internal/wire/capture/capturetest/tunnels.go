package capturetest

import (
	"encoding/binary"
	"hash/crc32"
	"slices"
	"strings"

	"aggfw/internal/testbed/testenv"
)

// An Outer is the IP version of a tunnel's own packets.
type Outer int

// IP returns an outer packet.
func (o Outer) IP(protocol byte, payload []byte) []byte {
	if o == 6 {
		return slices.Concat(testenv.Hex("60000000"), be16(len(payload)), []byte{protocol, 64}, o.addresses(), payload)
	}
	return withIPv4Checksum(slices.Concat(testenv.Hex("4500"), be16(20+len(payload)), []byte{0, 7, 0, 0, 64, protocol, 0, 0}, o.addresses(), payload))
}

func (o Outer) addresses() []byte {
	if o == 6 {
		return testenv.Hex("20010db8000900000000000000000001 20010db8000900000000000000000002")
	}
	return []byte{203, 0, 113, 1, 203, 0, 113, 2}
}

// checksummed fills in the checksum at an offset of b, which covers prefix too.
func checksummed(prefix, b []byte, at int) []byte {
	total := onesSum(slices.Concat(prefix, b, make([]byte, len(b)%2)))
	b[at], b[at+1] = ^total[0], ^total[1]
	return b
}

// UDP returns an outer packet with a datagram to a port.
func (o Outer) UDP(port int, payload []byte) []byte {
	udp := slices.Concat(be16(50000), be16(port), be16(8+len(payload)), be16(0), payload)
	return o.IP(17, checksummed(slices.Concat(o.addresses(), be16(17), be16(len(udp))), udp, 6))
}

// VXLAN puts a packet in the network with this ID.
func (o Outer) VXLAN(id byte, packet []byte) []byte {
	return o.UDP(4789, slices.Concat([]byte{8, 0, 0, 0, 0, 0, id, 0}, Ether(packet)))
}

// A Tunnel is one way to carry an IP packet in another.
type Tunnel struct {
	// Name is replay's, and Variant tells the tunnels of one name apart.
	Name, Variant string
	Wrap          func(o Outer, packet []byte) []byte
}

type wrapper = func([]byte) []byte

func overIP(protocol byte, inner wrapper) func(Outer, []byte) []byte {
	return func(o Outer, packet []byte) []byte { return o.IP(protocol, inner(packet)) }
}

func overUDP(port int, inner wrapper) func(Outer, []byte) []byte {
	return func(o Outer, packet []byte) []byte { return o.UDP(port, inner(packet)) }
}

// withLength puts between two headers the length of what inner makes, plus extra.
func withLength(before string, extra int, behind string, inner wrapper) wrapper {
	return func(packet []byte) []byte {
		return slices.Concat(testenv.Hex(before), be16(len(inner(packet))+extra), testenv.Hex(behind), inner(packet))
	}
}

func withCRC(inner wrapper) wrapper {
	return func(packet []byte) []byte {
		return binary.LittleEndian.AppendUint32(inner(packet), crc32.ChecksumIEEE(inner(packet)))
	}
}

var ether = after(macs, withEtherType)

// Tunnels has each kind of tunnel header that is supported.
var Tunnels = []Tunnel{
	{"IP-in-IP", "", func(o Outer, p []byte) []byte { return o.IP(byVersion(p, "04", "29")[0], p) }},
	{"IP-in-IP", "behind a segment routing header", func(_ Outer, p []byte) []byte {
		return Outer(6).IP(43, slices.Concat(byVersion(p, "04", "29"), testenv.Hex("02 04 00 00000000"), Outer(6).addresses()[16:], p))
	}},
	{"SRv6", "", overIP(143, ether)},
	{"GRE", "", overIP(47, after("0000", withEtherType))},
	{"GRE", "with a checksum, a key and a sequence number", overIP(47, func(p []byte) []byte {
		return checksummed(nil, slices.Concat(testenv.Hex("b000"), withEtherType(p)[:2], testenv.Hex("00000000 00000009 00000001"), p), 4)
	})},
	{"GRE", "NVGRE", overIP(47, after("2000 6558 00012301", ether))},
	{"GRE", "with MPLS", overIP(47, after("0000 8847 000c8140", bare))},
	{"GRE", "in UDP", overUDP(4754, after("0000", withEtherType))},
	{"GRE", "WCCP", overIP(47, after("0000 883e 00000000", bare))},
	{"GRE", "Aruba's", overIP(47, after("0000 8200"+wifiData, withSNAP))},
	{"GRE", "EoIP", overIP(47, withLength("2001 6400", 0, "0700", ether))},
	{"PPTP", "", overIP(47, withLength("3081 880b", 0, "0007 00000001 00000001", after("ff03", ppp)))},
	{"ERSPAN", "type I", overIP(47, after("0000 88be", ether))},
	{"ERSPAN", "type II", overIP(47, after("1000 88be 00000001 100a0001 00000005", ether))},
	{"ERSPAN", "type II with a check sequence", overIP(47, after("1000 88be 00000001 100a0001 00000005", withCRC(ether)))},
	{"ERSPAN", "type III", overIP(47, after("1000 22eb 00000001 200a0001 00000000 00000000", ether))},
	{"ERSPAN", "type III with a subheader", overIP(47, after("1000 22eb 00000001 200a0001 00000000 00000001 0c00000100000000", ether))},
	{"ERSPAN", "type III with IP", overIP(47, after("1000 22eb 00000001 200a0001 00000000 00000800", bare))},
	{"EtherIP", "", overIP(97, after("3000", ether))},
	{"MPLS-in-IP", "", overIP(137, after("000c8140", bare))},
	{"MPLS-in-IP", "in UDP", overUDP(6635, after("000c8140", bare))},
	{"IPsec AH", "", overIP(51, func(p []byte) []byte {
		return slices.Concat(byVersion(p, "04", "29"), testenv.Hex("04 0000 00000100 00000001"), make([]byte, 12), p)
	})},
	{"VXLAN", "", func(o Outer, p []byte) []byte { return o.VXLAN(1, p) }},
	{"VXLAN", "on Linux's port, with a group and a VLAN", overUDP(8472, after("88000007 00000100"+macs+"8100 000a", withEtherType))},
	{"VXLAN", "on any port", overUDP(10800, after("08000000 00032000", ether))},
	{"VXLAN-GPE", "", overUDP(4790, family("0c000001 00000100", "0c000002 00000100"))},
	{"VXLAN-GPE", "with NSH", overUDP(4790, after("0c000004 00000100 0fc20203 000001ff", ether))},
	{"Geneve", "", overUDP(6081, after("0000 6558 00000100", ether))},
	{"Geneve", "with a long option", overUDP(6081, after("3f00 6558 00000100 ffff011f"+strings.Repeat("ab", 124)+"ffff021e"+strings.Repeat("cd", 120), ether))},
	{"Geneve", "of a gateway load balancer", overUDP(6081, func(p []byte) []byte {
		return slices.Concat([]byte{8, 0}, withEtherType(p)[:2], testenv.Hex("00000000 01080102 0000000000000001 01080202 0000000000000000 01080301 00000007"), p)
	})},
	{"GTP-U", "", overUDP(2152, withLength("30ff", 0, "00000007", bare))},
	{"GTP-U", "with a sequence number", overUDP(2152, withLength("32ff", 4, "00000007 00010000", bare))},
	{"GTP-U", "with an empty list of extensions", overUDP(2152, withLength("34ff", 4, "00000007 00000000", bare))},
	{"GTP-U", "of 5G", overUDP(2152, withLength("34ff", 12, "00000007 00000040 01086885 01100900", bare))},
	{"L2TP", "", overUDP(1701, after("0002 0001 0002 ff03", ppp))},
	{"L2TP", "with every field", overUDP(1701, withLength("4a02", 16, "0001 0002 00000000 0002 0000", ppp))},
	{"L2TPv3", "", overIP(115, after("00000007", ether))},
	{"L2TPv3", "in UDP, with a cookie and a sublayer", overUDP(1701, after("00030000 00000007 0123456789abcdef 00000000", ether))},
	{"CAPWAP", "", overUDP(5247, after("00100200 00000000", ether))},
	{"CAPWAP", "Cisco's", overUDP(5247, after("00100300 00000000 0108"+wifiData[4:], withSNAP))},
	{"TZSP", "", overUDP(37008, after("01000001 00 0a01c8 01", ether))},
	{"LISP", "", overUDP(4341, after("08000000 00000700", bare))},
	{"GUE", "", overUDP(6080, family("00040000", "00290000"))},
	{"IP-in-UDP", "", overUDP(5555, bare)},
}
