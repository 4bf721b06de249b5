package capturetest

import (
	"encoding/binary"
	"hash/crc32"
	"slices"
	"strings"

	"aggfw/internal/testbed/testenv"
)

// The link types that tests name.
const (
	Ethernet = 1
	Raw      = 101
	WiFi     = 105
	SLL      = 113
	RadioTap = 127
	NFLOG    = 239
	SLL2     = 276
)

// A Link is one way to carry an IP packet.
type Link struct {
	Name string
	Type int
	Wrap func(packet []byte) []byte
	// Only, unless it is 0, is the one IP version that it carries.
	Only int
}

// Carries reports whether the link can carry a packet.
func (l Link) Carries(packet []byte) bool { return l.Only == 0 || l.Only == int(packet[0]>>4) }

const macs = "020000000002 020000000001"

// The 802.11 headers of a frame to an access point, without and with QoS.
const (
	wifiData = "0801 0000" + macs + "020000000003 1000"
	wifiQoS  = "8801 0000" + macs + "020000000003 1000"
)

var withSNAP = after("aaaa03 000000", withEtherType)

func be16(n int) []byte { return binary.BigEndian.AppendUint16(nil, uint16(n)) }

// byVersion returns the bytes of v4 or v6, by a packet's IP version.
func byVersion(packet []byte, v4, v6 string) []byte {
	if packet[0]>>4 == 4 {
		return testenv.Hex(v4)
	}
	return testenv.Hex(v6)
}

func withEtherType(packet []byte) []byte {
	return slices.Concat(byVersion(packet, "0800", "86dd"), packet)
}
func ppp(packet []byte) []byte  { return slices.Concat(byVersion(packet, "0021", "0057"), packet) }
func bare(packet []byte) []byte { return packet }

func pppoe(packet []byte) []byte {
	return slices.Concat(testenv.Hex("1100 0017"), be16(len(packet)+2), ppp(packet))
}

func after(header string, inner func([]byte) []byte) func([]byte) []byte {
	return func(packet []byte) []byte { return slices.Concat(testenv.Hex(header), inner(packet)) }
}

func family(v4, v6 string) func([]byte) []byte {
	return func(packet []byte) []byte { return slices.Concat(byVersion(packet, v4, v6), packet) }
}

// Ether puts a packet in an Ethernet frame, under a stack of VLAN tags.
func Ether(packet []byte, vlans ...int) []byte {
	frame := testenv.Hex(macs)
	for _, id := range vlans {
		frame = slices.Concat(frame, be16(0x8100), be16(id))
	}
	return append(frame, withEtherType(packet)...)
}

// Cooked puts a packet in the SLL or SLL2 header of tcpdump -i any.
func Cooked(link int, packet []byte, ifindex byte, outgoing bool) []byte {
	direction, address := byte(0), []byte{2, 0, 0, 0, 0, ifindex, 0, 0}
	if outgoing {
		direction = 4
	}
	if link == SLL {
		return slices.Concat([]byte{0, direction, 0, 1, 0, 6}, address, withEtherType(packet))
	}
	return slices.Concat(withEtherType(packet)[:2], []byte{0, 0, 0, 0, 0, ifindex, 0, 1, direction, 6}, address, packet)
}

// Logged returns a packet as NFLOG has it at a netfilter hook.
func (f Format) Logged(packet []byte, hook byte) []byte {
	attribute := func(kind int, value []byte) []byte { return slices.Concat(f.Halves(4+len(value), kind), padded(value)) }
	return slices.Concat(byVersion(packet, "02000001", "0a000001"),
		attribute(1, []byte{0, 0, hook, 0}), attribute(10, []byte("fw\x00")), attribute(9, packet))
}

// Links has each kind of link header that is supported.
var Links = []Link{
	{Name: "Ethernet", Type: Ethernet, Wrap: after(macs, withEtherType)},
	{Name: "Ethernet with a trailer", Type: Ethernet, Wrap: func(p []byte) []byte { return append(Ether(p), 0, 0, 0, 0, 0, 0) }},
	{Name: "Ethernet with a check sequence", Type: Ethernet, Wrap: func(p []byte) []byte {
		return binary.LittleEndian.AppendUint32(Ether(p), crc32.ChecksumIEEE(Ether(p)))
	}},
	{Name: "802.3 with SNAP", Type: Ethernet, Wrap: func(p []byte) []byte {
		return slices.Concat(testenv.Hex(macs), be16(len(p)+8), testenv.Hex("aaaa03 000000"), withEtherType(p))
	}},
	{Name: "VLAN", Type: Ethernet, Wrap: after(macs+"8100 000a", withEtherType)},
	{Name: "QinQ", Type: Ethernet, Wrap: after(macs+"88a8 0064 8100 000a", withEtherType)},
	{Name: "five VLAN tags", Type: Ethernet, Wrap: after(macs+"9100 0001 88a8 0002 8100 0003 8100 e000 8100 0005", withEtherType)},
	{Name: "MPLS", Type: Ethernet, Wrap: after(macs+"8847 00064040 000c8140", bare)},
	{Name: "MPLS in a VLAN", Type: Ethernet, Wrap: after(macs+"8100 000a 8847 000c8140", bare)},
	{Name: "Ethernet over MPLS", Type: Ethernet, Wrap: after(macs+"8847 000c9140 00000000"+macs, withEtherType)},
	{Name: "PPPoE", Type: Ethernet, Wrap: after(macs+"8864", pppoe)},
	{Name: "PPPoE in QinQ", Type: Ethernet, Wrap: after(macs+"88a8 0064 8100 000a 8864", pppoe)},
	{Name: "VN-Tag", Type: Ethernet, Wrap: after(macs+"8926 00010002", withEtherType)},
	{Name: "E-Tag", Type: Ethernet, Wrap: after(macs+"893f 000000010000", withEtherType)},
	{Name: "Cisco metadata", Type: Ethernet, Wrap: after(macs+"8909 010100010007", withEtherType)},
	{Name: "MAC in MAC", Type: Ethernet, Wrap: after(macs+"88a8 0064 88e7 00000007"+macs, withEtherType)},
	{Name: "Wi-Fi", Type: WiFi, Wrap: after(wifiData, withSNAP)},
	{Name: "Wi-Fi with QoS and HT control", Type: WiFi, Wrap: after("8881"+wifiQoS[4:]+"0000 00000000", withSNAP)},
	{Name: "Wi-Fi between access points", Type: WiFi, Wrap: after("8803"+wifiQoS[4:]+"020000000004 0000", withSNAP)},
	{Name: "Wi-Fi mesh", Type: WiFi, Wrap: after("8803"+wifiQoS[4:]+"020000000004 0001 001f01000000", withSNAP)},
	{Name: "Wi-Fi with one subframe", Type: WiFi, Wrap: withLength(wifiQoS+"8000"+macs, 0, "", withSNAP)},
	{Name: "radiotap", Type: RadioTap, Wrap: after("0000 0800 00000000"+wifiData, withSNAP)},
	{Name: "radiotap with a check sequence", Type: RadioTap, Wrap: after("0000 0a00 06000000 10 02", withCRC(after(wifiQoS+"0000", withSNAP)))},
	{Name: "radiotap with two bitmaps and padding", Type: RadioTap, Wrap: after("0000 1a00 030000a0 20000000 00000000 0100000000000000 20 c8"+wifiQoS+"0000 0000", withSNAP)},
	{Name: "PPI", Type: 192, Wrap: after("0000 0800 69000000"+wifiData, withSNAP)},
	{Name: "AVS", Type: 163, Wrap: after("80211001 00000040"+strings.Repeat("00", 56)+wifiData, withSNAP)},
	{Name: "Prism", Type: 119, Wrap: after("44000000 90000000"+strings.Repeat("00", 136)+wifiData, withSNAP)},
	{Name: "bare PPPoE", Type: 51, Wrap: pppoe},
	{Name: "PPP", Type: 9, Wrap: ppp},
	{Name: "PPP with a short protocol", Type: 9, Wrap: family("21", "57")},
	{Name: "PPP in HDLC", Type: 50, Wrap: after("ff03", ppp)},
	{Name: "Cisco HDLC", Type: 104, Wrap: after("0f00", withEtherType)},
	{Name: "SLL", Type: SLL, Wrap: func(p []byte) []byte { return Cooked(SLL, p, 2, false) }},
	{Name: "SLL with a VLAN", Type: SLL, Wrap: after("0000 0001 0006 0200000000010000 8100 000a", withEtherType)},
	{Name: "SLL2", Type: SLL2, Wrap: func(p []byte) []byte { return Cooked(SLL2, p, 2, true) }},
	{Name: "NFLOG", Type: NFLOG, Wrap: func(p []byte) []byte { return Format{}.Logged(p, 2) }},
	{Name: "macOS loopback", Type: 0, Wrap: family("02000000", "1e000000")},
	{Name: "big-endian FreeBSD loopback", Type: 0, Wrap: family("00000002", "0000001c")},
	{Name: "OpenBSD loopback", Type: 108, Wrap: family("00000002", "00000018")},
	{Name: "raw IP", Type: Raw, Wrap: bare},
	{Name: "raw IP as DLT 12", Type: 12, Wrap: bare},
	{Name: "raw IPv4", Type: 228, Wrap: bare, Only: 4},
	{Name: "raw IPv6", Type: 229, Wrap: bare, Only: 6},
}
