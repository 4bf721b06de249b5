package inspace

import (
	"aggfw/internal/scheme"
	"aggfw/internal/wire/tcpopt"
)

// streams is the scheme.StreamTracker of an upgraded connection: a Stream for each side.
type streams [2]Stream

func (s *streams) Scan(dst []byte, seg *scheme.Segment, data []byte) ([]byte, error) {
	err := s[seg.From].Scan(seg.Seq, data, &s[seg.From.Other()], func(option []byte) { dst = append(dst, option...) })
	return dst, err
}

func (s *streams) Undo(from tcpopt.Side) { s[from].Undo() }

func (s *streams) Acknowledge(of tcpopt.Side, ack uint32) (finished bool) {
	s[of].Ack(ack)
	return s[tcpopt.Client].Finished() && s[tcpopt.Server].Finished()
}
