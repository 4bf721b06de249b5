package capture

import (
	"bytes"
	"maps"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"aggfw/internal/testbed/testenv"
	ct "aggfw/internal/wire/capture/capturetest"
)

// fragmentable returns a SYN without the DF flag.
func fragmentable(conn ct.Conn, options string, size int) []byte {
	syn := conn.SYN(options, bytes.Repeat([]byte("d"), size))
	if isIPv4(syn) {
		return ct.Fragment(syn)[0]
	}
	return syn
}

func TestFragmentsInAnyOrderGiveThePacketAndTakeItsEdit(t *testing.T) {
	testenv.Check(t, func(t *rapid.T) {
		conn, size := rapid.SampledFrom(conns).Draw(t, "conn"), rapid.IntRange(1, 40).Draw(t, "size")
		cuts := rapid.SliceOfNDistinct(rapid.IntRange(1, (31+size)/8), 1, 4, rapid.ID).Draw(t, "cuts")
		slices.Sort(cuts)
		for i := range cuts {
			cuts[i] *= 8
		}
		fragments := rapid.Permutation(ct.Fragment(fragmentable(conn, offered, size), cuts...)).Draw(t, "order")
		options := rapid.SampledFrom(edits).Draw(t, "options")

		r := read(rawCapture(fragments...), setOptions(options))
		if len(r.packets) != 1 || r.packets[0].Frame != len(fragments) || r.packets[0].Fragments != len(fragments) ||
			!bytes.Equal(r.packets[0].Data, fragmentable(conn, offered, size)) {
			t.Fatalf("got %+v, skipped %v", r.packets, r.skipped)
		}
		if r = read(r.written, nil); len(r.packets) != 1 || len(r.skipped) != 0 || !bytes.Equal(r.packets[0].Data, fragmentable(conn, options, size)) {
			t.Fatalf("after the edit got %+v, skipped %v", r.packets, r.skipped)
		}
	})
}

func TestFramesBetweenFragmentsKeepTheirPlaces(t *testing.T) {
	for _, conn := range conns {
		other := conn.Port(1).ACK(0, "")
		file := func(options string) []byte {
			halves := ct.Fragment(conn.SYN(options), 24)
			return rawCapture(halves[0], other, halves[1], other)
		}
		onFragments := func(act func(*Stream, *Packet)) []byte {
			return read(file(offered), func(s *Stream, p *Packet) {
				if s.HasFrame(1) && s.HasFrame(3) {
					act(s, p)
				}
			}).written
		}
		expectBytes(t, read(file(offered), nil).written, file(offered))
		expectBytes(t, onFragments(setOptions(edits[2])), file(edits[2]))
		expectBytes(t, onFragments(func(s *Stream, _ *Packet) { s.Drop() }),
			usual.Pcap(ct.Raw, ct.Frame{Data: other, At: 10 * time.Millisecond}, ct.Frame{Data: other, At: 30 * time.Millisecond}))
	}
}

func TestFragmentsSeenAtTwoPointsGiveThePacketTwice(t *testing.T) {
	syn := fragmentable(ct.V4, offered, 8)
	halves := ct.Fragment(syn, 24)
	expectPackets(t, rawCapture(halves[0], halves[0], halves[1], halves[1]), syn, syn)
}

func TestAnAtomicFragmentIsAWholePacket(t *testing.T) {
	syn := ct.V6.SYN(offered)
	expectPackets(t, rawCapture(ct.Fragment(syn)...), syn)
}

func TestFragmentsThatMakeNoPacketAreCountedAndWrittenAsTheyWere(t *testing.T) {
	for _, conn := range conns {
		syn := conn.SYN(offered, make([]byte, 16))
		a, b := ct.Fragment(syn, 24), ct.Fragment(syn, 16)
		for name, c := range map[string]struct {
			frames []ct.Frame
			want   map[int]Skip
		}{
			"one is missing": {ct.Frames(a[0]), map[int]Skip{1: FragmentsMissing}},
			"they overlap":   {ct.Frames(a[0], b[1]), map[int]Skip{1: FragmentsOverlap, 2: FragmentsOverlap}},
			"one is late":    {[]ct.Frame{{Data: a[0]}, {Data: a[1], At: 31 * time.Second}}, map[int]Skip{1: FragmentsMissing, 2: FragmentsMissing}},
			"one is cut":     {[]ct.Frame{{Data: a[0], Snap: len(a[0]) - 2}, {Data: a[1]}}, map[int]Skip{1: HeadersCut, 2: HeadersCut}},
		} {
			file := usual.Pcap(ct.Raw, c.frames...)
			if r := read(file, nil); len(r.packets) != 0 || !maps.Equal(r.skipped, c.want) || !bytes.Equal(r.written, file) {
				t.Errorf("%s: %d packets, skipped %v", name, len(r.packets), r.skipped)
			}
		}
	}
}

func TestAMissingFragmentHoldsBackABoundedPartOfTheOutput(t *testing.T) {
	full := ct.Frame{Data: ct.V4.ACK(0, "", make([]byte, 60000))}
	frames := append(ct.Frames(ct.Fragment(ct.V4.SYN(offered), 24)[0]), slices.Repeat([]ct.Frame{full}, 2*fragmentDistance/60000)...)
	most := 0
	file := usual.Pcap(ct.Raw, frames...)
	r := read(file, func(s *Stream, _ *Packet) { most = max(most, len(s.out.waiting)) })
	if most == 0 || most > fragmentDistance/60000+1 || r.skipped[1] != FragmentsMissing || !bytes.Equal(r.written, file) {
		t.Errorf("%d frames waited, skipped %v", most, r.skipped)
	}
}
