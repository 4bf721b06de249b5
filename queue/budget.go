package queue

import (
	"context"
	"time"

	"aggfw/internal/cputime"
)

// A budget keeps a check that other programs can set off at any rate to a small share of
// one core. What it saves while idle, up to budgetBurst, may be spent at once.
type budget struct {
	// repaid is when all that has been spent is earned again.
	repaid time.Time
}

const (
	budgetShare = 50 // one part in so many
	budgetBurst = 200 * time.Millisecond
)

func (b *budget) spend(check func()) {
	cost := cputime.Of(check)
	b.charge(cost, time.Now())
}

func (b *budget) charge(cost time.Duration, now time.Time) {
	if b.repaid.Before(now) {
		b.repaid = now
	}
	b.repaid = b.repaid.Add(budgetShare * cost)
}

// delay returns how long the next check must wait, if that is positive.
func (b *budget) delay() time.Duration { return time.Until(b.repaid.Add(-budgetShare * budgetBurst)) }

// wait returns when the next check may run, or false when ctx ends.
func (b *budget) wait(ctx context.Context) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(b.delay()):
		return true
	}
}
