package segment_test

import (
	"bytes"
	"errors"
	"net/netip"
	"testing"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"aggfw/internal/testbed/testenv"
	"aggfw/internal/wire/segment"
)

var hex = testenv.Hex

const (
	v4Addresses = "c0000201 c6336401"
	v6Source    = "20010db8000000000000000000000001"
	v6Hop       = "20010db8000000000000000000000002"
	v6Final     = "20010db8000000000000000000000003"
	// From port 1234 to 80, with the AE flag, an MSS, and three bytes of data.
	tcp = "04d2 0050 00000001 00000000 6102 ffff 0000 0000 020405b4 616263"
)

var packets = map[string]struct{ wire, dst string }{
	"IPv4":                   {"4500002f 00004000 40060000" + v4Addresses + tcp, "198.51.100.1:80"},
	"IPv4 options":           {"46000033 00004000 40060000" + v4Addresses + "94040000" + tcp, "198.51.100.1:80"},
	"IPv4 source route":      {"47000037 00004000 40060000" + v4Addresses + "01830704cb007109" + tcp, "203.0.113.9:80"},
	"IPv4 spent route":       {"47000037 00004000 40060000" + v4Addresses + "01830708cb007109" + tcp, "198.51.100.1:80"},
	"IPv6":                   {"60000000 001b0640" + v6Source + v6Hop + tcp, "[2001:db8::2]:80"},
	"IPv6 extension headers": {"60000000 00330040" + v6Source + v6Hop + "2c00010400000000 3c00000000000001 0600010400000000" + tcp, "[2001:db8::2]:80"},
	"IPv6 segment routing":   {"60000000 00432b40" + v6Source + v6Hop + "0604040101000000" + v6Final + v6Hop + tcp, "[2001:db8::3]:80"},
}

func parse(t testing.TB, packet []byte) *segment.Segment {
	t.Helper()
	var s segment.Segment
	if err := s.Parse(packet); err != nil {
		t.Fatalf("%x: %v", packet, err)
	}
	return &s
}

func TestParseFindsTCPAndRefusesEveryTruncation(t *testing.T) {
	for name, p := range packets {
		wire := hex(p.wire)
		s := parse(t, append(wire, 0xEE, 0xEE)) // link padding
		if s.Dst.String() != p.dst || s.Src.Port() != 1234 || s.Flags != segment.SYN ||
			!bytes.Equal(s.Options(), hex("020405b4")) || string(s.Data()) != "abc" {
			t.Errorf("%s: %+v", name, s)
		}
		for n := range len(wire) {
			if s.Parse(wire[:n]) == nil {
				t.Errorf("%s: took %d of %d bytes", name, n, len(wire))
			}
		}
	}
}

func TestParseSaysWhatIsWrong(t *testing.T) {
	for wire, want := range map[string]error{
		"4500002f 00002000 40060000" + v4Addresses + tcp:                                           segment.ErrFragment,
		"4500002f 00000001 40060000" + v4Addresses + tcp:                                           segment.ErrFragment,
		"4500002f 00004000 40110000" + v4Addresses + tcp:                                           segment.ErrNotTCP,
		"4400002f 00004000 40060000" + v4Addresses + tcp:                                           segment.ErrBadIP,
		"4500002a 00004000 40060000" + v4Addresses + tcp:                                           segment.ErrBadHeader,
		"60000000 00232c40" + v6Source + v6Hop + "0600000100000001" + tcp:                          segment.ErrFragment,
		"45000028 00004000 40060000" + v4Addresses + "04d20050 00000001 00000000 4002ffff00000000": segment.ErrBadHeader,
	} {
		var s segment.Segment
		if err := s.Parse(hex(wire)); !errors.Is(err, want) {
			t.Errorf("%s: %v, want %v", wire, err, want)
		}
	}
}

func TestBuiltPacketsEqualGopackets(t *testing.T) {
	for _, ends := range [][2]string{{"192.0.2.1:1234", "198.51.100.1:80"}, {"[2001:db8::1]:1234", "[2001:db8::2]:80"}} {
		spec := segment.Spec{
			Src: netip.MustParseAddrPort(ends[0]), Dst: netip.MustParseAddrPort(ends[1]), Seq: 7, Ack: 9,
			Flags: segment.SYN | segment.ACK, Window: 512, Options: hex("030307"), Data: []byte("odd"),
		}
		src, dst := spec.Src.Addr().AsSlice(), spec.Dst.Addr().AsSlice()
		var ip interface {
			gopacket.NetworkLayer
			gopacket.SerializableLayer
		} = &layers.IPv6{Version: 6, HopLimit: 64, NextHeader: layers.IPProtocolTCP, SrcIP: src, DstIP: dst}
		if len(src) == 4 {
			ip = &layers.IPv4{Version: 4, TTL: 64, Flags: layers.IPv4DontFragment, Protocol: layers.IPProtocolTCP, SrcIP: src, DstIP: dst}
		}
		header := &layers.TCP{
			SrcPort: 1234, DstPort: 80, Seq: 7, Ack: 9, SYN: true, ACK: true, Window: 512,
			Options: []layers.TCPOption{{OptionType: 3, OptionData: []byte{7}}, {OptionType: 1}},
		}
		_ = header.SetNetworkLayerForChecksum(ip)
		want := gopacket.NewSerializeBuffer()
		if err := gopacket.SerializeLayers(want, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, ip, header, gopacket.Payload("odd")); err != nil {
			t.Fatal(err)
		}
		if got := spec.Append([]byte{0xEE})[1:]; !bytes.Equal(got, want.Bytes()) {
			t.Errorf("built\n%x, want\n%x", got, want.Bytes())
		}
	}
}

func TestEditKeepsTheAEFlag(t *testing.T) {
	s := parse(t, hex(packets["IPv4"].wire))
	if got := parse(t, s.AppendEdited(nil, hex("020405b4 04020101"), nil)).TCP()[12]; got != 0x71 {
		t.Errorf("Data Offset and AE are %#x, want 0x71", got)
	}
}

func TestUnfinishedChecksumIsToldFromAWrongOne(t *testing.T) {
	s := parse(t, hex(packets["IPv4"].wire))
	if s.ChecksumUnfinished() {
		t.Error("zero passed for unfinished")
	}
	copy(s.TCP()[16:], hex("ec57")) // c000+0201+c633+6401+6+27
	if !s.ChecksumUnfinished() {
		t.Error("the pseudo-header's sum was not recognised")
	}
}

// An edit leaves a right checksum right and a wrong one wrong.
func FuzzParseAndEdit(f *testing.F) {
	for _, p := range packets {
		f.Add(hex(p.wire), hex("0402 0101 030307 01"), hex("ff"))
	}
	f.Fuzz(func(t *testing.T, packet, options, dataPrefix []byte) {
		var s segment.Segment
		if s.Parse(bytes.Clone(packet)) != nil || len(packet) > 60000 {
			return
		}
		options, dataPrefix = options[:min(len(options), 40)&^3], dataPrefix[:min(len(dataPrefix), len(s.Data()))]
		if got := parse(t, s.AppendEdited(nil, options, dataPrefix)); got.ChecksumOK() != s.ChecksumOK() {
			t.Fatalf("the checksum's state changed: %x", got.Packet())
		}
		s.FinishChecksums()
		edited := s.AppendEdited(nil, options, dataPrefix)
		got := parse(t, bytes.Clone(edited))
		if got.FinishChecksums(); !bytes.Equal(got.Packet(), edited) {
			t.Fatalf("adjusted\n%x, worked out anew\n%x", edited, got.Packet())
		}
		if !bytes.Equal(got.Options(), options) || !bytes.Equal(got.Data(), append(bytes.Clone(dataPrefix), s.Data()[len(dataPrefix):]...)) {
			t.Fatalf("wrong bytes: %x", edited)
		}
	})
}
