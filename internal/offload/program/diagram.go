package program

import (
	"cmp"
	"encoding/binary"
	"math"
	"slices"
)

// A class is a range of a field's values that the policy treats alike. sample is the value
// with which to probe.
type class struct {
	Range
	sample uint32
	// isDefault makes the class stand for all values that no other class has.
	isDefault bool
}

func single(value uint32) class { return class{Range: Range{value, value}, sample: value} }

// An edge is a class, and where it leads.
type edge struct {
	class
	next *Node
}

// A nodeTable interns nodes, so that each distinct Node is made once.
type nodeTable struct {
	known map[string]*Node
	count int
	key   []byte
}

func (ns *nodeTable) leaf(l *Leaf) *Node {
	ns.count++
	return &Node{Leaf: l, id: ns.count}
}

func (n *Node) number() uint64 {
	if n == nil {
		return 0
	}
	return uint64(n.id)
}

// test returns the node that tests f and follows edges. complete says that the edges cover
// every value that can occur. Otherwise the other values go to the queue, unless there is
// a default edge. The target whose values would cost most to list becomes the node's Else.
func (ns *nodeTable) test(f Field, edges []edge, complete bool, cost func(class) int) *Node {
	n := &Node{Field: f}
	if i := slices.IndexFunc(edges, func(e edge) bool { return e.isDefault }); i >= 0 {
		n.Else, n.elseSample = edges[i].next, edges[i].sample
	} else if complete {
		costs, most := map[*Node]int{}, 0
		for _, e := range edges {
			// The tests of an OS fingerprint fit one rule if they all have the same Else. So prefer
			// the queue, and then a leaf, to a further test.
			if f > Group && e.next == nil {
				costs[e.next] += 2 * math.MaxUint16
			} else if f > Group && e.next.Leaf != nil {
				costs[e.next] += math.MaxUint16
			}
			if costs[e.next] += cost(e.class); costs[e.next] > most {
				most, n.Else, n.elseSample = costs[e.next], e.next, e.sample
			}
		}
	}
	places := map[*Node]int{}
	for _, e := range edges {
		if e.next == n.Else {
			continue
		}
		if _, placed := places[e.next]; !placed {
			places[e.next] = len(n.Branches)
			n.Branches = append(n.Branches, Branch{Next: e.next, sample: e.sample})
		}
		b := &n.Branches[places[e.next]]
		b.Values = append(b.Values, e.Range)
	}
	if len(n.Branches) == 0 {
		return n.Else
	}

	ns.key = binary.AppendUvarint(append(ns.key[:0], byte(f)), n.Else.number())
	for i := range n.Branches {
		b := &n.Branches[i]
		b.Values = mergeRanges(b.Values)
		ns.key = binary.AppendUvarint(binary.AppendUvarint(ns.key, b.Next.number()), uint64(len(b.Values)))
		for _, r := range b.Values {
			ns.key = binary.AppendUvarint(ns.key, uint64(r.First)<<32|uint64(r.Last))
		}
	}
	if known := ns.known[string(ns.key)]; known != nil {
		return known
	}
	ns.count++
	n.id, ns.known[string(ns.key)] = ns.count, n
	return n
}

// mergeRanges sorts ranges, and merges those that are adjacent.
func mergeRanges(ranges []Range) []Range {
	slices.SortFunc(ranges, func(a, b Range) int { return cmp.Compare(a.First, b.First) })
	out := ranges[:1]
	for _, r := range ranges[1:] {
		if last := &out[len(out)-1]; last.Last+1 == r.First {
			last.Last = r.Last
		} else {
			out = append(out, r)
		}
	}
	return out
}

// follow returns the node to which a value leads.
func (n *Node) follow(value uint32) *Node {
	for _, b := range n.Branches {
		if slices.ContainsFunc(b.Values, func(r Range) bool { return r.First <= value && value <= r.Last }) {
			return b.Next
		}
	}
	return n.Else
}

// findPathTo sets the per-segment fields of at (Hook and those after it), so that at
// reaches the leaf to. It reports whether that is possible.
func (n *Node) findPathTo(at *point, to *Leaf, deadEnds map[*Node]bool) bool {
	switch {
	case n == nil || deadEnds[n]:
		return false
	case n.Leaf != nil:
		return n.Leaf == to
	case n.Field < Hook:
		return n.follow(at[n.Field]).findPathTo(at, to, deadEnds)
	}
	before := at[n.Field]
	for _, b := range append(slices.Clip(n.Branches), Branch{Next: n.Else, sample: n.elseSample}) {
		if at[n.Field] = b.sample; b.Next.findPathTo(at, to, deadEnds) {
			return true
		}
	}
	at[n.Field], deadEnds[n] = before, true
	return false
}
