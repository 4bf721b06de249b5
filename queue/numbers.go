package queue

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"aggfw/internal/netfilter/inspect"
)

// A queued packet does not say which rule queued it. If another program's rule
// named one of the gateway's queues, the gateway would accept what that program
// is there to stop. So the gateway avoids every number that such a rule names.

// legacyInterval is the least time between two listings of legacy iptables, which has no generation to poll.
const legacyInterval = time.Second

// conflictingRule returns another program's rule that names one of count queues, or nil.
func conflictingRule(rules []inspect.Rule, first uint16, count int) *inspect.Rule {
	at := slices.IndexFunc(rules, func(r inspect.Rule) bool { return !r.IsOwn() && r.Queues.Overlaps(first, count) })
	if at < 0 {
		return nil
	}
	return &rules[at]
}

// freeNumbers returns the first run of queue numbers, from Config.First on, that no
// other program's rule names.
func freeNumbers(cfg Config) (first uint16, _ error) {
	rules, err := inspect.Rules()
	if err != nil {
		return 0, err
	}
	rules = slices.DeleteFunc(rules, func(r inspect.Rule) bool { return r.Queues == nil })
	first = cfg.First
	for taken := conflictingRule(rules, first, cfg.Workers); taken != nil; taken = conflictingRule(rules, first, cfg.Workers) {
		if int(taken.Queues.Last)+cfg.Workers > math.MaxUint16 {
			return 0, fmt.Errorf("another program's rule (%s) uses queue %d; choose a lower queue.first", taken.Place(), taken.Queues.Last)
		}
		first = taken.Queues.Last + 1
	}
	if taken := conflictingRule(rules, cfg.First, cfg.Workers); taken != nil {
		cfg.Logger.Warn("another program's rule uses a queue that queue.first asks for, so the gateway takes others",
			"rule", taken.Place(), "queue", max(taken.Queues.First, cfg.First), "first", first)
	}
	return first, nil
}

// avoidQueueConflicts moves the workers whenever another program's rule comes to name
// one of their queues.
func (q *Queue) avoidQueueConflicts(ctx context.Context) error {
	legacy := time.NewTicker(legacyInterval)
	defer legacy.Stop()
	changed := false // nftables, since it was last listed
	for listing := new(budget); listing.wait(ctx); {
		select {
		case <-ctx.Done():
			return nil
		case <-legacy.C:
		case <-q.guard.queueRulesDue:
			changed = true
		}
		list := inspect.LegacyRules
		if changed {
			list = inspect.Rules
		}
		err := q.namespace.do(func() (err error) {
			var rules []inspect.Rule
			if listing.spend(func() { rules, err = list() }); err != nil {
				q.cfg.Logger.Debug("cannot look for other programs' queues", "error", err)
			} else if changed = false; conflictingRule(rules, q.workers[0].stats().Queue, len(q.workers)) != nil {
				return q.moveToFreeQueues()
			}
			return nil
		})
		if err != nil && ctx.Err() == nil {
			return err
		}
	}
	return nil
}

// moveToFreeQueues unbinds the old queues before it binds new ones. The kernel drops the
// packets in them, whoever queued those, and the failure mode applies until the rules name
// the new queues.
func (q *Queue) moveToFreeQueues() (err error) {
	for _, w := range q.workers {
		err = errors.Join(err, w.unbind())
	}
	first, numbersErr := freeNumbers(q.cfg)
	if err = errors.Join(err, numbersErr); err != nil {
		return err
	}
	for i, w := range q.workers {
		if err := w.rebind(first + uint16(i)); err != nil {
			return err
		}
	}
	return q.table.moveTo(first)
}
