package capturetest

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"aggfw/internal/testbed/testenv"
	"aggfw/internal/wire/segment"
)

// A Conn makes the packets of one connection. Options are in hex.
type Conn struct {
	Client, Server netip.AddrPort
	ISN            uint32
}

// A connection of each IP version.
var (
	V4 = Conn{netip.MustParseAddrPort("192.0.2.10:40000"), netip.MustParseAddrPort("198.51.100.20:443"), 1000}
	V6 = Conn{netip.MustParseAddrPort("[2001:db8:1::10]:40000"), netip.MustParseAddrPort("[2001:db8:2::20]:443"), 1000}
)

// Port returns the connection from another client port.
func (c Conn) Port(port uint16) Conn {
	c.Client = netip.AddrPortFrom(c.Client.Addr(), port)
	return c
}

const serverISN = 5000

func build(spec segment.Spec, options string, data [][]byte) []byte {
	spec.Window, spec.Options, spec.Data = 65535, testenv.Hex(options), slices.Concat(data...)
	return spec.Append(nil)
}

// SYN returns the client's SYN.
func (c Conn) SYN(options string, data ...[]byte) []byte {
	return build(segment.Spec{Src: c.Client, Dst: c.Server, Seq: c.ISN, Flags: segment.SYN}, options, data)
}

// SYNACK returns the server's answer to a SYN with this much data.
func (c Conn) SYNACK(acked int, options string, data ...[]byte) []byte {
	return build(segment.Spec{Src: c.Server, Dst: c.Client, Seq: serverISN, Ack: c.ISN + 1 + uint32(acked), Flags: segment.SYN | segment.ACK}, options, data)
}

// ACK returns a later segment of the client's, at an offset in its stream.
func (c Conn) ACK(offset int, options string, data ...[]byte) []byte {
	return build(segment.Spec{Src: c.Client, Dst: c.Server, Seq: c.ISN + 1 + uint32(offset), Ack: serverISN + 1, Flags: segment.ACK}, options, data)
}

func onesSum(b []byte) []byte {
	total := 0
	for pair := range slices.Chunk(b, 2) {
		total += int(binary.BigEndian.Uint16(pair))
	}
	return be16((total-1)%0xFFFF + 1)
}

// withIPv4Checksum gives an IPv4 header its checksum.
func withIPv4Checksum(packet []byte) []byte {
	packet[10], packet[11] = 0, 0
	total := onesSum(packet[:20])
	packet[10], packet[11] = ^total[0], ^total[1]
	return packet
}

// Routed returns a packet as it is one hop further.
func Routed(packet []byte) []byte {
	if packet = slices.Clone(packet); packet[0]>>4 == 6 {
		packet[7]--
		return packet
	}
	packet[8]--
	return withIPv4Checksum(packet)
}

// Offloaded returns a packet as Linux hands it to a network card: its TCP
// checksum has only the pseudo-header in it.
func Offloaded(packet []byte) []byte {
	ends, tcp := 12, 20
	if packet = slices.Clone(packet); packet[0]>>4 == 6 {
		ends, tcp = 8, 40
	}
	copy(packet[tcp+16:], onesSum(slices.Concat(packet[ends:tcp], be16(6), be16(len(packet)-tcp))))
	return packet
}

// Fragment cuts a packet's payload at offsets that are multiples of 8.
func Fragment(packet []byte, cuts ...int) (fragments [][]byte) {
	header, payload := packet[:20], packet[20:]
	if packet[0]>>4 == 6 {
		header, payload = packet[:40], packet[40:]
	}
	from := 0
	for i, to := range append(slices.Clip(cuts), len(payload)) {
		more, part := min(len(cuts)-i, 1), payload[from:to]
		if len(header) == 40 {
			fragments = append(fragments, slices.Concat(header[:4], be16(8+len(part)), []byte{44}, header[7:],
				[]byte{header[6], 0}, be16(from|more), []byte{0, 0, 0, 9}, part))
		} else {
			fragments = append(fragments, withIPv4Checksum(slices.Concat(header[:2], be16(20+len(part)), header[4:6], be16(more<<13|from/8), header[8:], part)))
		}
		from = to
	}
	return fragments
}
