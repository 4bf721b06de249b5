package capture

import (
	"bytes"
	"testing"

	ct "aggfw/internal/wire/capture/capturetest"
	"aggfw/internal/wire/segment"
)

func TestWhatOffloadLeftUnfinishedIsFinishedOnlyInEditedPackets(t *testing.T) {
	data := []byte("data")
	v4, v6 := ct.V4.SYN(offered, data), ct.V6.SYN(offered, data)
	for name, c := range map[string]struct {
		conn   ct.Conn
		packet []byte
	}{
		"Linux":                 {ct.V4, ct.Offloaded(v4)},
		"Linux, IPv6":           {ct.V6, ct.Offloaded(v6)},
		"both checksums 0":      {ct.V4, patched(patched(v4, 10, "0000"), 36, "0000")},
		"no length in anything": {ct.V4, patched(v4, 2, "0000 0000 4000 4006 0000 c000020a c6336414 9c40 01bb 000003e8 00000000 8002 ffff ec58")},
		"no IPv6 length":        {ct.V6, patched(ct.Offloaded(v6), 4, "0000")},
	} {
		t.Run(name, func(t *testing.T) {
			p := expectPackets(t, rawCapture(c.packet), c.packet)[0]
			expectBytes(t, p.AsQueued(new([]byte)), c.conn.SYN(offered, data))
			for _, options := range edits {
				expectBytes(t, read(rawCapture(c.packet), setOptions(options)).written, rawCapture(c.conn.SYN(options, data)))
			}
		})
	}
}

func TestADamagedPacketIsNotMendedByAnEdit(t *testing.T) {
	damage := func(packet []byte) []byte { return bytes.Replace(packet, []byte("data"), []byte("date"), 1) }
	for _, conn := range conns {
		for _, options := range edits {
			got := read(rawCapture(damage(conn.SYN(offered, []byte("data")))), setOptions(options)).written
			expectBytes(t, got, rawCapture(damage(conn.SYN(options, []byte("data")))))
		}
	}
}

func TestAnEditedPacketWhoseDataWasNotCapturedHasTheChecksumOfTheWhole(t *testing.T) {
	for _, conn := range conns {
		for _, leave := range []func([]byte) []byte{bytes.Clone, ct.Offloaded} {
			for _, kept := range []int{0, 5} {
				file := func(options string) []byte {
					frame := ct.Ether(leave(conn.SYN(options, bytes.Repeat([]byte("x"), 300))))
					return usual.Pcap(ct.Ethernet, ct.Frame{Data: frame, Snap: len(frame) - 300 + kept})
				}
				var seg segment.Segment
				if p := read(file(offered), nil).packets[0]; !p.Cut() || seg.Parse(p.AsQueued(new([]byte))) != nil || len(seg.Data()) != 300 || !seg.ChecksumOK() {
					t.Fatalf("the engine would get %x", seg.Packet())
				}
				for _, options := range edits {
					expectBytes(t, read(file(offered), setOptions(options)).written, file(options))
				}
			}
		}
	}
}

func TestAFrameDoesNotGrowPastItsFilesSnapLength(t *testing.T) {
	file := func(options string) []byte {
		return patched(usual.Pcap(ct.Raw, ct.Frame{Data: ct.V4.SYN(options, make([]byte, 50)), Snap: 64}), 16, "40000000")
	}
	expectBytes(t, read(file(offered), setOptions(edits[2])).written, file(edits[2]))
}
