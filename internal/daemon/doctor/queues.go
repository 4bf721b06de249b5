package doctor

import (
	"fmt"
	"math"
	"slices"

	"aggfw/internal/daemon/admin"
	"aggfw/internal/netfilter/inspect"
)

// queuesInUse finds the gateway's queue numbers in other programs' rules, or bound by
// other programs.
func queuesInUse(rules *inspect.Ruleset, g Gateway) (findings []admin.Finding) {
	const check = "queue"
	var own, others []*inspect.Queues
	var colliding []*inspect.Rule
	var numbers []string
	for i := range rules.Rules {
		switch r := &rules.Rules[i]; {
		case r.Queues == nil:
		case r.IsOwn():
			own = append(own, r.Queues)
		default:
			if others = append(others, r.Queues); r.Queues.Overlaps(g.FirstQueue, g.Queues) {
				colliding, numbers = append(colliding, r), append(numbers, fmt.Sprint(max(r.Queues.First, g.FirstQueue)))
			}
		}
	}
	var held []string
	bound, _ := inspect.BoundQueues() // only root can read them, but a failed start names the queue too
	for _, number := range bound {
		q := &inspect.Queues{First: number, Last: number}
		if others = append(others, q); !g.Running && q.Overlaps(g.FirstQueue, g.Queues) && !anyOverlaps(own, number, 1) {
			held = append(held, fmt.Sprint(number))
		}
	}
	free := g.FirstQueue
	for tries := 0; anyOverlaps(others, free, g.Queues) && tries < 1000; tries++ {
		free = uint16((int(free) + 300) % (math.MaxUint16 - 300))
	}
	cure := fmt.Sprintf("set queue.first: %d, from where the numbers are free", free)
	if len(colliding) > 0 {
		effect := "so aggfw takes other numbers"
		if g.Running && slices.ContainsFunc(colliding, func(r *inspect.Rule) bool { return r.Queues.Overlaps(g.InForce.FirstQueue, g.Queues) }) {
			effect = "so aggfw may accept packets that the other program is there to stop"
		}
		findings = append(findings, problem(check, fmt.Sprintf("another program's rule (%s) sends packets to queue %s, which queue.first asks for, %s",
			placesOf(colliding), joinFirstFew(numbers, ", "), effect), cure))
	}
	if len(held) > 0 {
		findings = append(findings, problem(check, fmt.Sprintf("another program holds queue %s, which queue.first asks for", joinFirstFew(held, ", ")), cure))
	}
	return findings
}

func anyOverlaps(ranges []*inspect.Queues, first uint16, count int) bool {
	return slices.ContainsFunc(ranges, func(q *inspect.Queues) bool { return q.Overlaps(first, count) })
}
