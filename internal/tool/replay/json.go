package replay

import (
	"strconv"
	"time"
)

// appendRecord appends the members of a segment's JSON object that all copies of
// its packet share.
func (r *replay) appendRecord(dst []byte, s *judgedSegment) []byte {
	r.record.Set(s.result)
	if dst = r.record.AppendMembers(dst); s.conn.twin != nil {
		dst = strconv.AppendInt(append(dst, `,"twin_of":`...), int64(s.conn.twin.frame), 10)
	}
	if s.before != nil {
		r.record.Set(s.before)
		dst = append(r.record.AppendMembers(append(dst, `,"before":{`...)), '}')
	}
	return dst
}

// appendLine appends the line of one frame.
func appendLine(dst []byte, s *judgedSegment, record []byte, duplicateOf int) []byte {
	dst = strconv.AppendInt(append(dst, `{"frame":`...), int64(s.Frame), 10)
	dst = append(append(dst, ','), record...)
	dst = append(s.Time.UTC().AppendFormat(append(dst, `,"time":"`...), time.RFC3339Nano), '"')
	if duplicateOf != 0 {
		dst = strconv.AppendInt(append(dst, `,"duplicate_of":`...), int64(duplicateOf), 10)
	}
	if s.Fragments > 1 {
		dst = strconv.AppendInt(append(dst, `,"fragments":`...), int64(s.Fragments), 10)
	}
	if tunnels := s.Tunnels.All(); len(tunnels) != 0 {
		dst = append(dst, `,"tunnels":[`...)
		for _, t := range tunnels {
			dst = append(strconv.AppendQuote(dst, t.String()), ',')
		}
		dst[len(dst)-1] = ']'
	}
	if s.Cut() {
		dst = append(dst, `,"truncated":true`...)
	}
	return append(dst, "}\n"...)
}
