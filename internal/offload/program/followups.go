package program

import (
	"cmp"
	"slices"

	"aggfw/internal/engine"
	"aggfw/internal/wire/tcpopt"
)

// The engine remembers a connection, so what it does with a segment can depend on
// the segments before. The kernel remembers only the leaves of a connection's first
// SYN and first SYN-ACK. It judges a further segment only if the engine, when probed,
// gave that segment the same outcome as it does alone. Otherwise it queues the connection.

// followUps records whether a segment's outcome changes when it follows another.
type followUps struct {
	// sameOutcome is true for a pair if the second segment always got the outcome that it
	// gets alone.
	sameOutcome map[followUp]bool
	// tried has the pairs of diagrams whose follow-ups have been explored.
	tried  map[pair[*Node]]bool
	agreed map[*Leaf]tcpopt.Set
}

type followUp struct{ first, then *Leaf }

func newFollowUps() followUps {
	return followUps{sameOutcome: map[followUp]bool{}, tried: map[pair[*Node]]bool{}, agreed: map[*Leaf]tcpopt.Set{}}
}

func (s *followUps) record(first, then *Leaf, sameOutcome bool) {
	before, known := s.sameOutcome[followUp{first, then}]
	s.sameOutcome[followUp{first, then}] = sameOutcome && (before || !known)
}

// exploreFollowUps judges the examples of one class of connection in pairs, one after the
// other. It returns false if a bound stopped it.
func (c *compiler) exploreFollowUps(diagrams pair[*Node]) bool {
	s := &c.followUps
	if s.tried[diagrams] {
		return true
	}
	for _, syn := range c.examples[tcpopt.PhaseSYN] {
		if c.exhausted() {
			return false
		}
		for _, again := range c.examples[tcpopt.PhaseSYN] {
			// A policy that reads the negotiation is told of the first SYN's options too.
			if first, then := syn.leaf.features(), again.leaf.features(); then == first || then&^first == 0 && !c.survey.Negotiation {
				c.prober.judgeFirst(tcpopt.PhaseSYN, &syn.at)
				r := c.prober.judgeNext(tcpopt.PhaseSYN, &again.at)
				// The engine keeps a clamp to the path too, which the wide path of a probe does not show.
				sameState := flowStateOf(r) == syn.flowState && again.leaf.ToPath == syn.leaf.ToPath
				s.record(syn.leaf, again.leaf, c.matchesLeaf(r, again.leaf) && sameState)
			}
		}
		for _, answer := range c.examples[tcpopt.PhaseSYNACK] {
			if answer.leaf.features()&^syn.leaf.features()&^tcpopt.NeedNoOffer == 0 {
				s.record(syn.leaf, answer.leaf, c.synACKMatchesAfterSYN(&syn, &answer))
			}
		}
	}
	for _, answer := range c.examples[tcpopt.PhaseSYNACK] {
		c.prober.judgeFirst(tcpopt.PhaseSYNACK, &answer.at)
		s.record(answer.leaf, answer.leaf, c.matchesLeaf(c.prober.judgeNext(tcpopt.PhaseSYNACK, &answer.at), answer.leaf))
	}
	s.tried[diagrams] = true
	return true
}

// synACKMatchesAfterSYN reports whether a SYN-ACK gets the same outcome after a SYN as it
// does alone. That is required because nftables cannot add 1 to a sequence number, and so
// cannot tell whether the SYN-ACK acknowledges that SYN. Retransmissions of either segment
// must then leave the flow's state unchanged.
func (c *compiler) synACKMatchesAfterSYN(syn, answer *example) bool {
	c.prober.judgeFirst(tcpopt.PhaseSYN, &syn.at)
	r := c.prober.judgeNext(tcpopt.PhaseSYNACK, &answer.at)
	if r.Input.Anomalies != 0 || !c.matchesLeaf(r, answer.leaf) {
		return false
	}
	agreed, settled := r.Agreed, flowStateOf(r)
	if r := c.prober.judgeNext(tcpopt.PhaseSYN, &syn.at); !c.matchesLeaf(r, syn.leaf) || flowStateOf(r) != settled {
		return false
	}
	r = c.prober.judgeNext(tcpopt.PhaseSYNACK, &answer.at)
	c.followUps.record(answer.leaf, answer.leaf, c.matchesLeaf(r, answer.leaf) && flowStateOf(r) == settled)
	c.followUps.agreed[answer.leaf] |= agreed
	return true
}

// matchesLeaf reports whether r, the prober's latest result, has the outcome of l.
func (c *compiler) matchesLeaf(r *engine.Result, l *Leaf) bool {
	outcome, why := c.prober.outcome(r)
	outcome.ToPath = l.ToPath
	return why == notQueued && outcome == l.Outcome
}

func (l *Leaf) features() (s tcpopt.Set) {
	for _, o := range l.Options {
		if o.Present {
			s.Add(o.Feature)
		}
	}
	return s
}

// finish fills in After, Repeats and Agreed of each leaf.
func (s *followUps) finish(p *Program) {
	for sequence, sameOutcome := range s.sameOutcome {
		switch {
		case !sameOutcome:
		case sequence.first.Phase == tcpopt.PhaseSYNACK:
			sequence.then.Repeats = true
		default:
			sequence.then.After = append(sequence.then.After, sequence.first)
		}
	}
	for _, l := range p.Leaves {
		l.Agreed = s.agreed[l]
		slices.SortFunc(l.After, func(a, b *Leaf) int { return cmp.Compare(a.Index, b.Index) })
	}
}
