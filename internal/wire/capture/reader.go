// Package capture finds the TCP packets in a capture file, and writes the file
// again with some of them edited or left out. A packet passes these stages:
//
//	reader.go, pcap.go, pcapng.go    the container: records and frames
//	link.go, wifi.go                 the link headers, down to IP
//	ip.go, fragments.go              IP, down to a whole packet
//	tunnel.go, tunnel_headers.go     a tunnel, down to IP again
//	packet.go                        the effects of checksum offload and the snap length
//	stream.go, edit.go               the caller's verdict
//	rewrite.go, fixup.go, output.go  the edited frame, and writing it
//
// It does not use gopacket's pcapgo, which keeps a link type in 8 bits (SLL2 is
// 276), allocates whatever a length field asks for, and drops the blocks and
// options that it does not know, so that it cannot write a file as it was.
package capture

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"time"
)

const (
	bufferSize = 128 << 10
	// maxRecord bounds what a length field can make the reader allocate.
	maxRecord = 16 << 20
)

// ErrCutOff says that the capture ends in the middle of a record.
var ErrCutOff = errors.New("the capture is cut off")

// A record is one piece of a capture file: a header, a block or a frame. The
// records' raw bytes add up to the file.
type record struct {
	raw   []byte
	order binary.ByteOrder

	// number counts frames from 1, as Wireshark does, and is 0 for the rest.
	number int
	// iface is nil for a frame that holds no packet.
	iface    *iface
	time     time.Time
	outbound bool
	// block is the pcapng block type, or 0 in a pcap file.
	block uint32
	// The frame is raw[start:start+captured], and was length bytes on the wire.
	start, captured, length int
}

func (r *record) frame() []byte { return r.raw[r.start : r.start+r.captured] }

// An iface is an interface on which frames were captured.
type iface struct {
	id      uint32 // unique in the file
	link    uint16
	snapLen int // 0 for none
	name    string
	// A timestamp counts perSecond units a second, from offset seconds.
	perSecond uint64
	offset    int64
}

// A reader splits a capture into records.
type reader struct {
	in *bufio.Reader
	// parse reads the next record of the file's format into rec.
	parse  func() error
	rec    record
	large  []byte
	offset int64 // of rec, after decompression
	frames int
}

const asText = "it is text, or a capture that was saved or copied as text: copy it again in binary mode"

var otherFormats = []struct{ magic, advice string }{
	{"\x28\xB5\x2F\xFD", "it is compressed with zstd: pipe it through zstdcat"},
	{"\xFD7zXZ", "it is compressed with xz: pipe it through xzcat"},
	{"BZh", "it is compressed with bzip2: pipe it through bzcat"},
	{"\x04\x22\x4D\x18", "it is compressed with lz4: pipe it through lz4cat"},
	{"PK\x03\x04", "it is a zip archive: unpack it"},
	{"snoop", "it is a snoop capture: convert it with editcap -F pcapng"},
	{"GMBU", "it is a Network Monitor capture: convert it with editcap -F pcapng"},
	{"\xEF\xBB\xBF", asText},
	{"\r\n\r\r\r", asText}, // pcapng's magic, made for this purpose
	{"\n\r\n", asText},
	{"\xC3\x94\xC3\x83", asText}, // pcap's, in UTF-8
	{"\xFF\xFE", "it is UTF-16 text, as PowerShell's > makes of binary output: save the capture with -w FILE"},
}

func newReader(in io.Reader) (*reader, error) {
	r := &reader{in: bufio.NewReaderSize(in, bufferSize)}
	magic, err := r.in.Peek(4)
	if bytes.HasPrefix(magic, []byte("\x1F\x8B")) {
		var unzipped *gzip.Reader
		if unzipped, err = gzip.NewReader(r.in); err != nil {
			return nil, fmt.Errorf("cannot decompress it: %w", err)
		}
		r.in = bufio.NewReaderSize(unzipped, bufferSize)
		magic, err = r.in.Peek(4)
	}
	switch {
	case err != nil && !endOfInput(err):
		return nil, err
	case len(magic) == 0:
		return nil, errors.New("it is empty, and not a capture")
	case len(magic) < 4:
	case binary.BigEndian.Uint32(magic) == blockSection:
		r.parse = (&pcapng{reader: r, latest: time.Unix(0, 0)}).next
	default:
		r.parse = pcapParser(r, magic)
	}
	if r.parse != nil {
		return r, nil
	}
	magic, _ = r.in.Peek(5)
	for _, other := range otherFormats {
		if bytes.HasPrefix(magic, []byte(other.magic)) {
			return nil, errors.New(other.advice)
		}
	}
	return nil, fmt.Errorf("not a pcap or pcapng capture (it starts with %q): make one with tcpdump -w", magic)
}

func endOfInput(err error) bool { return errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) }

// next returns the next record, which is valid until the call after, or io.EOF.
func (r *reader) next() (*record, error) {
	r.offset += int64(len(r.rec.raw))
	r.rec = record{}
	_, err := r.in.Peek(1)
	if errors.Is(err, io.EOF) {
		return nil, io.EOF
	} else if err == nil {
		err = r.parse()
	}
	switch {
	case err == nil:
		return &r.rec, nil
	case endOfInput(err) && r.offset == 0:
		return nil, errors.New("the capture ends inside its file header")
	case endOfInput(err):
		return nil, ErrCutOff
	}
	return nil, fmt.Errorf("after frame %d, at byte %d: %w", r.frames, r.offset, err)
}

// take makes the next n bytes the record's.
func (r *reader) take(n uint64) (err error) {
	switch {
	case n > maxRecord:
		return damaged("a record of %d bytes, and the limit is %d MiB", n, maxRecord>>20)
	case n > bufferSize:
		if uint64(len(r.large)) < n {
			r.large = make([]byte, n)
		}
		r.rec.raw = r.large[:n]
		_, err = io.ReadFull(r.in, r.rec.raw)
		return err
	}
	if r.rec.raw, err = r.in.Peek(int(n)); err != nil {
		return err
	}
	_, err = r.in.Discard(int(n)) // the bytes stay in the buffer until the next Peek
	return err
}

func (r *reader) countFrame() {
	r.frames++
	r.rec.number = r.frames
}

func damaged(format string, args ...any) error {
	return fmt.Errorf("the capture is damaged: %s; pcapfix may mend it", fmt.Sprintf(format, args...))
}
