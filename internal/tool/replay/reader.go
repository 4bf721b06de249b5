package replay

import (
	"context"
	"errors"
	"io"
)

var errInterrupted = errors.New("interrupted")

// A captureReader reads the capture. A live one can keep a read waiting for hours, so the
// output is flushed before each read, and a read is given up when the context ends.
type captureReader struct {
	ctx context.Context
	in  io.Reader
	// neverBlocks is true of a file, and false of a pipe.
	neverBlocks bool
	flush       func() error
	bar         *progress

	buffer []byte
	// stopped is why reading has ended, if that was no fault of the capture.
	stopped error
}

func (s *captureReader) Read(p []byte) (n int, err error) {
	if s.stopped == nil {
		s.stopped = s.flush()
	}
	switch {
	case s.stopped != nil:
		return 0, s.stopped
	case s.neverBlocks:
		n, err = s.in.Read(p)
	default:
		n, err = s.readInterruptibly(p)
	}
	if s.ctx.Err() != nil {
		s.stopped = errInterrupted
		return 0, s.stopped
	}
	s.bar.advance(n)
	return n, err
}

// readInterruptibly reads into a buffer of its own, which a read that is given up may keep.
func (s *captureReader) readInterruptibly(p []byte) (int, error) {
	if s.buffer == nil {
		s.buffer = make([]byte, 64<<10) // what a pipe holds
	}
	var (
		n    int
		err  error
		done = make(chan struct{})
	)
	buffer := s.buffer[:min(len(p), len(s.buffer))]
	go func() {
		defer close(done)
		n, err = s.in.Read(buffer)
	}()
	select {
	case <-done:
		return copy(p, buffer[:n]), err
	case <-s.ctx.Done():
		return 0, errInterrupted
	}
}
