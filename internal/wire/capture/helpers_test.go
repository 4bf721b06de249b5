package capture

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"slices"
	"testing"

	"aggfw/internal/testbed/testenv"
	ct "aggfw/internal/wire/capture/capturetest"
	"aggfw/internal/wire/segment"
)

const offered = "020405b4 0402 1e040101 0101"

var (
	usual ct.Format
	conns = []ct.Conn{ct.V4, ct.V6}
	// edits keep the size of a header with offered, shrink it and grow it.
	edits = []string{"02040578 0402 01010101 0101", "020405b4", offered + "fd05a66030 010101"}
)

// A reading is all that a Stream said of a file.
type reading struct {
	packets []Packet
	skipped map[int]Skip
	written []byte
	err     error // nil for a clean end
}

// sharedBuffer spares the fuzz targets an allocation that would take most of
// their time.
var sharedBuffer = bufio.NewReaderSize(nil, bufferSize)

// read streams a file, and calls act, if it is given, on each packet.
func read(file []byte, act func(*Stream, *Packet)) reading { return readWith(false, file, act) }

func readWith(decapsulate bool, file []byte, act func(*Stream, *Packet)) reading {
	var out bytes.Buffer
	r := reading{skipped: map[int]Skip{}}
	sharedBuffer.Reset(bytes.NewReader(file))
	s, err := NewStream(sharedBuffer, &out)
	if err == nil {
		s.Decapsulate = decapsulate
		s.Skipped = func(frame int, why Skip) { r.skipped[frame] = why }
	}
	for err == nil {
		var p *Packet
		if p, err = s.Next(); err == nil {
			kept := *p
			kept.Data = slices.Clone(p.Data)
			if r.packets = append(r.packets, kept); act != nil {
				act(s, p)
			}
		}
	}
	if r.written = out.Bytes(); !errors.Is(err, io.EOF) {
		r.err = err
	}
	return r
}

// setOptions edits each packet as the engine would.
func setOptions(options string) func(*Stream, *Packet) {
	return func(s *Stream, p *Packet) {
		var seg segment.Segment
		if before := p.AsQueued(new([]byte)); seg.Parse(before) == nil && len(before) < 60000 {
			s.Replace(p.Edit(before, seg.AppendEdited(nil, testenv.Hex(options), nil)))
		}
	}
}

// expectPackets checks that a file holds just these packets, and is written
// again as it was.
func expectPackets(t *testing.T, file []byte, want ...[]byte) []Packet {
	t.Helper()
	r := read(file, nil)
	if r.err != nil || len(r.skipped) != 0 || len(r.packets) != len(want) {
		t.Fatalf("got %d packets, skipped %v, error %v; want %d packets", len(r.packets), r.skipped, r.err, len(want))
	}
	for i, p := range r.packets {
		expectBytes(t, p.Data, want[i])
	}
	expectBytes(t, r.written, file)
	return r.packets
}

func expectBytes(t *testing.T, got, want []byte) {
	t.Helper()
	if !bytes.Equal(got, want) {
		t.Fatalf("\n got %x\nwant %x", got, want)
	}
}

func rawCapture(packets ...[]byte) []byte { return usual.Pcap(ct.Raw, ct.Frames(packets...)...) }

// patched returns a copy of b with hex written at an offset.
func patched(b []byte, at int, hex string) []byte {
	b = slices.Clone(b)
	copy(b[at:], testenv.Hex(hex))
	return b
}
