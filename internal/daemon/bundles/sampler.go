package bundles

import (
	"sync/atomic"
	"time"
)

// A sampler is a token bucket that prefers notable decisions. Each one taken advances
// busyUntil by interval. Notable ones are taken while that is less than a second ahead,
// and plain accepts while it is less than half a second, so these get only what the others
// leave.
type sampler struct {
	interval time.Duration
	// busyUntil is when the bucket is full again. A refusal only reads it.
	busyUntil atomic.Int64
}

func (s *sampler) take(now time.Duration, notable bool) bool {
	allowance := time.Second
	if !notable {
		allowance /= 2
	}
	for {
		busyUntil := s.busyUntil.Load()
		if time.Duration(busyUntil)-now >= allowance {
			return false
		}
		if s.busyUntil.CompareAndSwap(busyUntil, max(busyUntil, int64(now))+int64(s.interval)) {
			return true
		}
	}
}
