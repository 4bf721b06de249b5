package replay

import "time"

// maxReordering is how far frames may be out of order and still be of one timeline.
const maxReordering = 10 * time.Second

// A clock is the capture's own, except that it never goes back. Frames of several
// interfaces are often a little out of order, and then the clock stands still. Where
// captures were joined end to end, time can go back by years, and then the clock continues
// from where it was.
type clock struct {
	now time.Time
	// offset is added to the capture's timestamps, and previousOffset is what it was before
	// the latest step back.
	offset, previousOffset time.Duration
}

func (c *clock) at(captured time.Time) time.Time {
	// The step back may have been one frame with no timestamp, or an interface whose clock
	// was never set. If the timestamps then jump forward again, no time has passed, so
	// restore the offset.
	if captured.Add(c.offset).Sub(c.now) > maxReordering && c.now.Sub(captured.Add(c.previousOffset)) <= maxReordering {
		c.offset = c.previousOffset
	}
	t := captured.Add(c.offset)
	if t.After(c.now) {
		c.now = t
	} else if back := c.now.Sub(t); back > maxReordering {
		c.previousOffset, c.offset = c.offset, c.offset+back
	}
	return c.now
}
