package inspace

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"aggfw/internal/testbed/testenv"
	"aggfw/internal/wire/tcpopt"
)

var (
	hex        = testenv.Hex
	magic      = Magic{0xB7E15A9D, 0x6C3E}
	modeSwitch = tcpopt.CodePoint{Kind: tcpopt.KindExperiment2, ExID: 0xA663}
)

func TestOpenNeedsAllFourTests(t *testing.T) {
	for data, want := range map[string]string{
		"b7e15a9d 0002000a 6c3e0004 04020101 1e040101 6869": "04020101|1e040101 lead=0 <nil>",
		"6869 04020101 1e040101 0002000a 6c3e0004 b7e15a9d": "04020101|1e040101 lead=2 <nil>",
		"b7e15a9d 00000002 6c3e0003":                        "| lead=0 <nil>", // the unused bits are ignored
		"b7e15a9d 00000006 6c3e0008 04020101":               "04020101| lead=0 " + ErrMalformed.Error(),
		"b7e15a9c 0002000a 6c3e0004 04020101 1e040101 6869": "", // Magic A
		"b7e15a9d 00020009 6c3e0004 04020101 1e040101 6869": "", // Len
		"b7e15a9d 0002000a 6c3f0004 04020101 1e040101 6869": "", // Magic B
		"b7e15a9d 0003000a 6c3e0004 04020101 1e040101 6869": "", // Sent Payload Size
		"b7e15a9d 00000002":                                 "",
	} {
		got := ""
		if o, ok := magic.ParseSYN(hex(data)); ok {
			got = fmt.Sprintf("%x|%x lead=%d %v", o.Prefix, o.Suffix, o.Lead, o.Err)
		}
		if got != want {
			t.Errorf("%s: %q, want %q", data, got, want)
		}
	}
}

// pair is both directions of a connection whose streams begin at origin.
type pair struct {
	a, b   Stream
	origin uint32
}

func newPair(origin uint32) *pair {
	return &pair{NewStream(modeSwitch, origin, origin-1, Outline{}), NewStream(modeSwitch, origin, origin-1, Outline{}), origin}
}

func (p *pair) scan(s *Stream, at int, data []byte) (found []string, err error) {
	peer := &p.a
	if s == peer {
		peer = &p.b
	}
	err = s.Scan(p.origin+uint32(at), data, peer, func(o []byte) { found = append(found, fmt.Sprintf("%x", o)) })
	return found, err
}

func (p *pair) expect(t *testing.T, s *Stream, at int, data string, wantErr error, want ...string) {
	t.Helper()
	if got, err := p.scan(s, at, hex(data)); !errors.Is(err, wantErr) || err == nil && !slices.Equal(got, want) {
		t.Fatalf("%s at %d: %v, %v; want %v, %v", data, at, got, err, want, wantErr)
	}
}

func TestWhatFollowsAGapIsHeldUnlessItIsPayload(t *testing.T) {
	p := newPair(1000)
	p.expect(t, &p.a, 4, "0402", ErrHold)
	p.expect(t, &p.a, 0, "00640005 04020101", nil, "0402")
	p.expect(t, &p.a, 106, "ffff 00000005 22020101", nil, "2202")
	p.expect(t, &p.a, 120, "00000001", ErrHold)
}

func TestRetransmissionCannotChangeOptionsUntilTheyAreAcknowledged(t *testing.T) {
	p := newPair(0xFFFFFFFC)
	p.expect(t, &p.a, 0, "00020005 04020101 6869 00000001", nil, "0402")
	p.expect(t, &p.a, 0, "00020005 04020101 7878", nil)
	p.expect(t, &p.a, 4, "1e040101", ErrChanged)
	p.expect(t, &p.a, 13, "05", ErrChanged)
	p.a.Ack(p.origin + 7)
	p.expect(t, &p.a, 4, "04020122", ErrChanged)
	p.a.Ack(p.origin + 14)
	if p.expect(t, &p.a, 4, "1e040101", nil); p.a.bufferedBytes() != 0 {
		t.Errorf("%d bytes are kept after the acknowledgement", p.a.bufferedBytes())
	}
}

func TestMalformedFrames(t *testing.T) {
	for _, data := range []string{
		"00000000", "00000003", // an unknown Len
		"00000005 04010101", "00000005 01010204", "00000005 00000402", // a broken list
		"00002005", "00002006 00000000", // one word over MaxOptions
	} {
		p := newPair(0)
		p.expect(t, &p.a, 0, data, ErrMalformed)
		p.expect(t, &p.a, 0, "00000005 04020000", nil, "0402")
	}
}

func TestUnacknowledgedFramesAreBounded(t *testing.T) {
	p, at := newPair(0), 0
	for ; at < softLimit; at += 5 {
		if _, err := p.scan(&p.a, at, hex("00010001 78")); err != nil {
			break
		}
	}
	p.expect(t, &p.a, at, "00010001 78", ErrHold)
	p.a.Ack(uint32(at))
	p.expect(t, &p.a, at, "00010001 78", nil)
	if _, err := p.scan(&p.a, at+5, bytes.Repeat(hex("00000001"), hardLimit/4)); !errors.Is(err, ErrMalformed) {
		t.Errorf("one segment took the stream past its limit: %v", err)
	}
}

func TestStreamIsLostWhenBothEndsHaveGotFurther(t *testing.T) {
	p := newPair(0)
	p.expect(t, &p.a, 0, "00020001 6869", nil)
	p.a.Ack(1 << 30)
	p.expect(t, &p.a, 6, "00000005 04020101", nil, "0402")
	p.expect(t, &p.a, 20, "00000001", ErrHold)
	p.a.Ack(20)
	p.expect(t, &p.a, 20, "00000001", ErrLost)
	p.a.Ack(1 << 30)
	p.expect(t, &p.a, 14, "00000001", ErrLost)
}

func TestModeSwitchEndsEachDirectionAfterItsConfirmation(t *testing.T) {
	const request, confirm, refuse = "fe05a66301", "fe05a66300", "fe05a66302"
	frame := func(option string) string { return "00010009" + option + "010101 78" }

	p := newPair(0)
	p.expect(t, &p.b, 0, frame(confirm), nil, confirm) // answers nothing
	p.expect(t, &p.a, 0, frame(request), nil, request)
	p.expect(t, &p.b, 13, frame(refuse), nil, refuse)
	p.expect(t, &p.b, 26, frame(confirm), nil, confirm) // nor does this
	p.expect(t, &p.a, 13, frame(request), nil, request)
	p.expect(t, &p.b, 39, frame(confirm)+"00000000", nil, confirm)
	p.expect(t, &p.a, 26, frame(confirm)+"00000000", nil, confirm)
	if p.a.Finished() {
		t.Error("finished before the confirmation was acknowledged")
	}
	p.a.Ack(39)
	p.b.Ack(52)
	if !p.a.Finished() || !p.b.Finished() {
		t.Error("not finished")
	}
}

// However a stream is cut, reordered, repeated and dropped, its options come out
// once each and in order.
func TestAnyCuttingGivesTheSameOptions(t *testing.T) {
	testenv.Check(t, func(t *rapid.T) {
		lead := rapid.IntRange(0, 5).Draw(t, "lead")
		stream, want := make([]byte, lead), []string{}
		for range rapid.IntRange(1, 12).Draw(t, "frames") {
			var options []byte
			for range rapid.IntRange(0, 4).Draw(t, "options") {
				body := rapid.SliceOfN(rapid.Byte(), 0, 50).Draw(t, "body")
				option := append([]byte{rapid.ByteRange(2, 252).Draw(t, "kind"), byte(2 + len(body))}, body...)
				options, want = append(options, option...), append(want, fmt.Sprintf("%x", option))
			}
			options = append(options, bytes.Repeat([]byte{rapid.ByteRange(0, 1).Draw(t, "padding")}, -len(options)&3)...)
			payload := rapid.SliceOfN(rapid.Byte(), 0, 40).Draw(t, "payload")
			if rapid.Bool().Draw(t, "jumbo") {
				stream = binary.BigEndian.AppendUint64(stream, uint64(len(options)|2)<<32|uint64(len(payload)))
			} else {
				stream = binary.BigEndian.AppendUint32(stream, uint32(len(payload)<<16|len(options)|1))
			}
			stream = slices.Concat(stream, options, payload)
		}

		p := newPair(-rapid.Uint32Range(0, 2000).Draw(t, "before the wrap"))
		p.a = NewStream(modeSwitch, p.origin, p.origin-1, Outline{InnerLead: uint16(lead)})
		got, received, inOrder := []string{}, make([]bool, len(stream)+1), 0
		for inOrder < len(stream) {
			from := min(max(inOrder+rapid.IntRange(-30, 30).Draw(t, "from"), 0), len(stream)-1)
			to := min(from+rapid.IntRange(1, 90).Draw(t, "length"), len(stream))
			found, err := p.scan(&p.a, from, stream[from:to])
			switch {
			case errors.Is(err, ErrHold) && from > inOrder:
				continue
			case err != nil:
				t.Fatalf("bytes %d to %d: %v", from, to, err)
			case rapid.IntRange(0, 4).Draw(t, "dropped") == 4:
				p.a.Undo()
				continue
			}
			got = append(got, found...)
			for i := from; i < to; i++ {
				received[i] = true
			}
			inOrder = slices.Index(received, false)
			if rapid.Bool().Draw(t, "acknowledged") {
				p.a.Ack(p.origin + uint32(inOrder))
			}
		}
		if !slices.Equal(got, want) {
			t.Fatalf("got %v, want %v", got, want)
		}
	})
}

func FuzzInnerSpace(f *testing.F) {
	f.Add(hex("b7e15a9d 0002000a 6c3e0004 04020101 1e040101 6869"), uint8(3))
	f.Add(hex("00020005 04020101 6869 0000000a 00000001 fe05a66301 000000 78"), uint8(5))
	f.Fuzz(func(t *testing.T, data []byte, step uint8) {
		if o, ok := magic.ParseSYN(data); ok && len(o.Prefix)+len(o.Suffix)+o.Lead+SYNOverhead > len(data) {
			t.Fatalf("%+v is more than %x", o, data)
		}
		data = data[:min(len(data), 4000)]
		whole, cut := newPair(5), newPair(5)
		want, wantErr := whole.scan(&whole.a, 0, data)
		var got []string
		var err error
		for at := 0; at < len(data) && err == nil; at += int(step) + 1 {
			var found []string
			found, err = cut.scan(&cut.a, at, data[at:min(at+int(step)+1, len(data))])
			got = append(got, found...)
		}
		if !errors.Is(err, wantErr) || !slices.Equal(got, want) {
			t.Fatalf("whole: %v, %v; in pieces: %v, %v", want, wantErr, got, err)
		}
	})
}
