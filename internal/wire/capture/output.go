package capture

import (
	"bytes"
	"io"
)

// An output writes records in the order they were read, although what becomes of
// a fragment is known only when its packet is whole.
type output struct {
	to      io.Writer // nil when nothing is written
	waiting []*slot
	err     error
}

// A WriteError is a failure of the output, and no fault of the capture.
type WriteError struct{ error }

type slot struct {
	raw    []byte
	filled bool
}

// reserve keeps the next place for a record that is not known yet.
func (o *output) reserve() *slot {
	if o.to == nil {
		return nil
	}
	s := new(slot)
	o.waiting = append(o.waiting, s)
	return s
}

// write puts raw in a reserved place, or with a nil slot in the next one.
func (o *output) write(s *slot, raw []byte) {
	switch {
	case o.to == nil:
		return
	case len(o.waiting) == 0:
		o.emit(raw)
		return
	case s == nil:
		s = o.reserve()
	}
	*s = slot{raw: bytes.Clone(raw), filled: true}
	for len(o.waiting) > 0 && o.waiting[0].filled {
		o.emit(o.waiting[0].raw)
		o.waiting[0], o.waiting = nil, o.waiting[1:]
	}
}

func (o *output) emit(raw []byte) {
	if o.err == nil {
		if _, err := o.to.Write(raw); err != nil {
			o.err = WriteError{err}
		}
	}
}
