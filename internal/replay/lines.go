package replay

import (
	"encoding/json"
	"strconv"
	"time"

	"aggfw/internal/report"
)

// encode returns the members of a segment's JSON object that all copies of its
// packet share.
func encode(s *passage) []byte {
	record := struct {
		report.Segment
		TwinOf int             `json:"twin_of,omitempty"`
		Before *report.Segment `json:"before,omitempty"`
	}{Segment: report.Of(s.result)}
	if s.conn.twin != nil {
		record.TwinOf = s.conn.twin.frame
	}
	if s.before != nil {
		record.Before = new(report.Of(s.before))
	}
	object, _ := json.Marshal(&record) // it holds nothing that could fail
	return report.Escape(object[1 : len(object)-1])
}

// appendLine appends the line of one frame.
func appendLine(dst []byte, s *passage, record []byte, duplicateOf int) []byte {
	dst = strconv.AppendInt(append(dst, `{"frame":`...), int64(s.Frame), 10)
	dst = append(append(dst, ','), record...)
	dst = append(s.Time.UTC().AppendFormat(append(dst, `,"time":"`...), time.RFC3339Nano), '"')
	if duplicateOf != 0 {
		dst = strconv.AppendInt(append(dst, `,"duplicate_of":`...), int64(duplicateOf), 10)
	}
	if s.Fragments > 1 {
		dst = strconv.AppendInt(append(dst, `,"fragments":`...), int64(s.Fragments), 10)
	}
	if s.Cut() {
		dst = append(dst, `,"truncated":true`...)
	}
	return append(dst, "}\n"...)
}
