package inspace

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math"

	"aggfw/internal/wire/tcpopt"
)

// The bounds of one Stream, in bytes.
const (
	// MaxOptions is the most inner options behind one InSpace option.
	MaxOptions = 8 << 10
	// softLimit is how much may await an acknowledgement before new InSpace options are held
	// back, and hardLimit is the most that one segment may raise that to.
	softLimit = 16 << 10
	hardLimit = 32 << 10

	frameOverhead = 8 // the size of a frame
)

// The errors of Scan, besides ErrMalformed.
var (
	ErrHold    = errors.New("the segment cannot be judged yet")
	ErrChanged = errors.New("a retransmission differs from the inner options that were judged")
	ErrLost    = errors.New("part of the stream went by unseen")
)

// The flags of the ModeSwitch option (appendix A.1).
const (
	modeRequest    = 0x01
	modeInnerSpace = 0x02
)

// A Stream follows the chain of InSpace options along one direction of a
// connection.
//
// It keeps no payload. It keeps the InSpace options and inner options until they
// are acknowledged, so that a retransmission cannot put others in their place.
// An option is reported with the segment that completes it: the receiver can do
// nothing with the part that went before.
//
// Positions count bytes from the sequence number at which the Stream began.
type Stream struct {
	modeSwitch      tcpopt.CodePoint
	origin          uint32 // the sequence number of position 0
	synOptionsEnd   int64  // the end of the SYN's inner options and structure
	synPayloadStart []byte // the first bytes of the SYN's payload, which starts there
	acked           int64
	lost            bool
	scanState
	before scanState // for Undo
}

// scanState is what Scan changes. Its slices are only appended to, so a copy
// taken earlier still stands for the earlier state.
type scanState struct {
	next       int64   // the position of the next byte that is not payload
	frames     []frame // those not yet acknowledged in full
	frameBytes []byte  // their bytes without the payloads, concatenated

	incomplete bool // the last frame is incomplete
	reported   int  // how far into that frame the options have been reported
	padding    bool // its option list has ended, with an EOL

	ackedBeyondNext bool // the receiver has acknowledged bytes beyond next

	requests, refused uint32 // requests to switch off: made by this side, and the peer's that it refused
	switchedOff       bool
}

// A frame is an InSpace option and its inner options.
type frame struct {
	seq uint32
	len uint32
}

// NewStream returns the stream of a direction whose SYN has the sequence number
// isn and such data. The other side has acknowledged up to acked.
func NewStream(modeSwitch tcpopt.CodePoint, acked, isn uint32, syn Outline) Stream {
	s := Stream{modeSwitch: modeSwitch, origin: acked, synPayloadStart: syn.First[:min(syn.Tail, word)]}
	end := s.position(isn + 1 + uint32(syn.InnerData))
	s.synOptionsEnd, s.next = end-int64(syn.Tail), end+int64(syn.InnerLead)
	return s
}

func (s *Stream) position(seq uint32) int64 {
	return s.acked + int64(int32(seq-s.origin-uint32(s.acked)))
}

// Finished reports whether ModeSwitch has turned the scheme off, and all that
// came before has been acknowledged.
func (s *Stream) Finished() bool { return s.switchedOff && len(s.frames) == 0 }

// Ack takes in an acknowledgement number from the stream's receiver. One beyond
// the known chain is false, or is for data that went by unseen. The sender's next
// segment tells which.
func (s *Stream) Ack(ack uint32) {
	if at := s.position(ack); at > s.next {
		s.ackedBeyondNext = true
	} else {
		s.acked = max(s.acked, at)
	}
	for len(s.frames) > 0 && (len(s.frames) > 1 || !s.incomplete) {
		f := s.frames[0]
		if s.position(f.seq)+int64(f.len) > s.acked {
			break
		}
		s.frames, s.frameBytes = s.frames[1:], s.frameBytes[f.len:]
	}
	s.before = s.scanState
}

// Scan takes in a segment's data and calls found with each inner option that it completes.
// peer is the other direction. If the segment is then not forwarded, call Undo. An error
// leaves the stream as it was, but ErrLost is permanent.
func (s *Stream) Scan(seq uint32, data []byte, peer *Stream, found func(option []byte)) error {
	s.before = s.scanState
	from := s.position(seq)
	to := from + int64(len(data))
	switch {
	case len(data) == 0:
		return nil
	case s.lost, s.ackedBeyondNext && from > s.next:
		// Both ends have moved on, so nobody would fill the gap.
		*s = Stream{lost: true}
		return ErrLost
	case to <= s.acked:
		return nil
	case from < s.synOptionsEnd && s.acked < s.synOptionsEnd, s.replacesPayload(from, data), !s.matches(from, data):
		return ErrChanged
	case from > s.next, to > s.next && s.bufferedBytes() > softLimit:
		return ErrHold
	}
	for s.next < to {
		s.ackedBeyondNext = false
		if err := s.consume(data[s.next-from:], peer, found); err != nil {
			s.Undo()
			return err
		}
	}
	return nil
}

// Undo takes back the latest Scan.
func (s *Stream) Undo() {
	s.scanState = s.before
	if s.incomplete { // consume has grown this frame in place
		earlier := 0
		for _, f := range s.frames[:len(s.frames)-1] {
			earlier += int(f.len)
		}
		s.frames[len(s.frames)-1].len = uint32(len(s.frameBytes) - earlier)
	}
}

func (s *Stream) bufferedBytes() int { return len(s.frameBytes) + frameOverhead*len(s.frames) }

// replacesPayload reports whether data begins the SYN's unacknowledged payload with
// other bytes. The payload may come again, but a sender that wraps it in an InSpace
// option has begun a chain of its own there.
func (s *Stream) replacesPayload(from int64, data []byte) bool {
	lo, hi := max(s.synOptionsEnd, s.acked, from), min(s.synOptionsEnd+int64(len(s.synPayloadStart)), from+int64(len(data)))
	return lo < hi && !bytes.Equal(s.synPayloadStart[lo-s.synOptionsEnd:hi-s.synOptionsEnd], data[lo-from:hi-from])
}

// matches reports whether data agrees with the frames that it overlaps.
func (s *Stream) matches(from int64, data []byte) bool {
	frameBytes := s.frameBytes
	for i := len(s.frames) - 1; i >= 0; i-- {
		f := s.frames[i]
		kept := frameBytes[len(frameBytes)-int(f.len):]
		frameBytes = frameBytes[:len(frameBytes)-int(f.len)]
		at := s.position(f.seq)
		lo, hi := max(at, from), min(at+int64(f.len), from+int64(len(data)))
		if at+int64(f.len) <= from {
			break
		}
		if lo < hi && !bytes.Equal(kept[lo-at:hi-at], data[lo-from:hi-from]) {
			return false
		}
	}
	return true
}

// consume consumes the start of data, which is at s.next, up to the end of the
// current frame at most.
func (s *Stream) consume(data []byte, peer *Stream, found func([]byte)) error {
	if !s.incomplete {
		s.frames = append(s.frames, frame{seq: s.origin + uint32(s.next)})
		s.incomplete, s.reported, s.padding = true, 0, false
	}
	last := &s.frames[len(s.frames)-1]
	soFar := func() []byte { return s.frameBytes[len(s.frameBytes)-int(last.len):] }

	sizes, err := parseFrameSizes(soFar())
	if err != nil {
		return err
	}
	n := min(len(data), sizes.header+sizes.options-int(last.len))
	s.frameBytes = append(s.frameBytes, data[:n]...)
	last.len += uint32(n)
	s.next += int64(n)

	if sizes, err = parseFrameSizes(soFar()); err != nil || s.bufferedBytes() > hardLimit {
		return ErrMalformed
	}
	if int(last.len) < sizes.header {
		return nil
	}
	complete := int(last.len) == sizes.header+sizes.options
	if err := s.report(soFar()[sizes.header:], complete, peer, found); err != nil || !complete {
		return err
	}
	s.incomplete = false
	s.next += sizes.payload
	if s.switchedOff {
		s.next = math.MaxInt64
	}
	return nil
}

// frameSizes are the sizes, in bytes, of a frame's parts.
type frameSizes struct {
	header, options int
	payload         int64
}

// parseFrameSizes reads as many of a frame's sizes as its first bytes tell.
func parseFrameSizes(b []byte) (frameSizes, error) {
	switch {
	case len(b) < word:
		return frameSizes{header: word}, nil
	case b[3]&lenMask == lenShort:
		if payload, options := shortSizes(b); options <= MaxOptions {
			return frameSizes{word, options, int64(payload)}, nil
		}
	case b[3]&lenMask == lenLong && len(b) < 2*word:
		return frameSizes{header: 2 * word}, nil
	case b[3]&lenMask == lenLong: // the jumbo form, appendix A.3
		if words := binary.BigEndian.Uint32(b) >> 2; words <= MaxOptions/word {
			return frameSizes{2 * word, word * int(words), int64(binary.BigEndian.Uint32(b[word:]))}, nil
		}
	}
	return frameSizes{}, ErrMalformed
}

// report passes on the options of the open frame that have become whole.
func (s *Stream) report(options []byte, complete bool, peer *Stream, found func([]byte)) error {
	if !s.padding {
		w := tcpopt.Walk(options[s.reported:])
		for raw, _ := w.Next(); raw != nil; raw, _ = w.Next() {
			s.switchMode(raw, peer)
			found(raw)
		}
		why, at := w.Stopped()
		if why == tcpopt.BadLength || why == tcpopt.Overrun && complete {
			return ErrMalformed
		}
		s.reported += at
		s.padding = why == tcpopt.AtEOL
	}
	if s.padding {
		if !tcpopt.Zeros(options[s.reported:]) {
			return ErrMalformed
		}
		s.reported = len(options)
	}
	return nil
}

// switchMode follows appendix A.1. A confirmation with no request before it is ignored, as
// the receiver would go on reading InSpace options after it.
func (s *Stream) switchMode(raw []byte, peer *Stream) {
	if !s.modeSwitch.Matches(raw) || len(raw) != s.modeSwitch.Len(1) {
		return
	}
	switch raw[len(raw)-1] & (modeRequest | modeInnerSpace) {
	case modeRequest:
		s.requests++
	case 0:
		s.switchedOff = s.switchedOff || peer.switchedOff || peer.requests != s.refused
	default:
		s.refused = peer.requests
	}
}
