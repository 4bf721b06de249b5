package program

import "fmt"

// The kernel's bounds on the shape of a diagram.
const (
	// MaxDepth bounds the chains of tests on the way to a leaf. nftables
	// allows 16 chains in a row, and the table needs the others.
	MaxDepth = 7
	// MaxPaths bounds the ways through a diagram. Older kernels walk every one of
	// them when rules are loaded.
	MaxPaths = 1 << 17
)

// A size is a diagram's depth, and the number of ways through it.
type size struct{ depth, paths int }

type trimmer struct {
	sizes map[*Node]size
	left  int
}

// trim returns a diagram within MaxDepth and MaxPaths, in which the rest goes to the queue.
func (c *compiler) trim(root *Node) *Node {
	t := trimmer{sizes: map[*Node]size{}, left: MaxPaths}
	depth := MaxDepth
	if root != nil && root.Leaf == nil && root.Field == Family {
		depth++
	}
	trimmed := t.fit(root, depth)
	if trimmed != root && c.program.Exceeded == "" {
		c.program.Exceeded = fmt.Sprintf("it needs more than %d tests in a row, or more than %d ways through them", MaxDepth, MaxPaths)
	}
	return trimmed
}

func (t *trimmer) size(n *Node) size {
	if n == nil {
		return size{}
	}
	s, known := t.sizes[n]
	if known || n.Leaf != nil {
		return size{s.depth, max(s.paths, 1)}
	}
	if s = t.size(n.Else); n.Continues() {
		s.depth--
	}
	for _, b := range n.Branches {
		next := t.size(b.Next)
		if n.Absorbs(b.Next) {
			next.depth--
		}
		s = size{max(s.depth, next.depth), min(s.paths+next.paths, MaxPaths+1)}
	}
	s.depth++
	t.sizes[n] = s
	return s
}

// fit returns as much of n as fits in depth and in the paths that are left. It keeps Else
// first, since most segments go there.
func (t *trimmer) fit(n *Node, depth int) *Node {
	if s := t.size(n); s.depth <= depth && s.paths <= t.left {
		t.left -= s.paths
		return n
	}
	if t.left--; n.Leaf != nil || depth == 0 || t.left <= 0 {
		t.left = max(t.left, 0)
		return nil
	}
	part := *n
	part.Branches = nil
	if n.Continues() {
		part.Else = t.fit(n.Else, depth)
	} else {
		part.Else = t.fit(n.Else, depth-1)
	}
	useful := part.Else != nil
	for _, b := range n.Branches {
		b.Next = t.fit(b.Next, depth-1)
		part.Branches, useful = append(part.Branches, b), useful || b.Next != nil
	}
	if !useful {
		return nil
	}
	return &part
}
