package program

import (
	"fmt"
	"strings"
	"testing"

	"aggfw/internal/wire/tcpopt"
)

// clampByPort returns rules that give each server port from 1 to n a clamp of its own.
func clampByPort(n int) string {
	var rules strings.Builder
	for port := 1; port <= n; port++ {
		fmt.Fprintf(&rules, `rewrite contains {"value": %d} if { input.option.name == "mss"; input.server.port == %d }`+"\n", 1000+port, port)
	}
	return rules.String()
}

func TestPastTheBoundOnOutcomesTheRestIsQueued(t *testing.T) {
	const ports = 60
	p := Compile(t.Context(), load(t, clampByPort(ports), ""), forwarding())
	if !strings.Contains(p.Exceeded, "distinct outcomes") || len(p.Leaves) > MaxLeaves {
		t.Fatalf("%d leaves, and the bound is %q", len(p.Leaves), p.Exceeded)
	}
	port := uint32(1)
	for ; port <= ports && leafOfSYN(p, port, linux) != nil; port++ {
		expectEffect(t, p, port, linux, Effect{MaxMSS: uint16(1000 + port)})
	}
	if port == 1 || port > ports {
		t.Fatalf("%d of %d ports are in the kernel", port-1, ports)
	}
	for ; port <= ports; port++ {
		expectQueued(t, p, port, linux)
	}
}

// A policy takes seconds to reach these two bounds, so the test starts with the counts.
func TestTheBoundsOnWorkAndTestsEndTheExploration(t *testing.T) {
	for want, spend := range map[string]func(*compiler){
		"too many combinations": func(c *compiler) { c.prober.work = MaxWork - 100 },
		"more than 8192 tests":  func(c *compiler) { c.nodes.count = MaxNodes - 1 },
	} {
		c := newCompiler(t.Context(), load(t, clampByPort(3), ""), forwarding())
		spend(c)
		p := c.compile()
		if expectQueued(t, p, 3, linux); !strings.Contains(p.Exceeded, want) {
			t.Errorf("the bound is %q, want %q", p.Exceeded, want)
		}
	}
}

func TestPastABoundOfTheRulesetNoRuleIsWhollyInTheKernel(t *testing.T) {
	o := forwarding()
	o.Explain = true
	p := Compile(t.Context(), load(t, clampTo1400, ""), o)
	for bound, want := range map[string]Where{"": Kernel, "too many ranges": Partly} {
		if got := p.Placements(bound); len(got) != 1 || got[0].Where != want || !strings.Contains(got[0].Why, bound) {
			t.Errorf("past the bound %q: %+v, want %s", bound, got, want)
		}
	}
}

// chains returns the most chains in a row that the kernel needs for a diagram.
func chains(n *Node) (most int) {
	if n == nil || n.Leaf != nil {
		return 0
	}
	if n.Field == Family { // each family enters the rules by a chain of its own
		return max(chains(n.Else), chains(n.Branches[0].Next))
	}
	if most = chains(n.Else); !n.Continues() {
		most++
	}
	for _, b := range n.Branches {
		if n.Absorbs(b.Next) {
			most = max(most, chains(b.Next))
		} else {
			most = max(most, chains(b.Next)+1)
		}
	}
	return most
}

func TestNoDiagramIsDeeperThanTheBound(t *testing.T) {
	for _, networks := range [][2]string{{"192.0.2.0/24", "198.51.100.0/24"}, {"2001:db8:1::/64", "2001:db8:2::/64"}} {
		conditions := []string{
			fmt.Sprintf("net.cidr_contains(%q, input.client.ip)", networks[0]), fmt.Sprintf("net.cidr_contains(%q, input.server.ip)", networks[1]),
			"input.client.port == 50000", "input.server.port == 443", "input.tcp.window == 1024", "input.ip.ttl == 1",
		}
		rules := ""
		for i := range conditions {
			rules += fmt.Sprintf(`rewrite contains {"value": %d} if { input.option.name == "mss"; %s }`+"\n", 1400-i, strings.Join(conditions[:i+1], "; "))
			if needed := i + 2; needed >= MaxDepth { // the layout is a test too
				p := Compile(t.Context(), load(t, rules, ""), forwarding())
				if depth := chains(p.Roots[tcpopt.PhaseSYN]); depth != MaxDepth || strings.Contains(p.Exceeded, "in a row") != (needed > MaxDepth) {
					t.Errorf("%d tests from %s have a depth of %d, and the bound is %q", needed, networks[0], depth, p.Exceeded)
				}
			}
		}
	}
}

func ways(n *Node) (count int) {
	if n == nil {
		return 0
	} else if n.Leaf != nil {
		return 1
	}
	for _, b := range n.Branches {
		count += ways(b.Next)
	}
	return count + ways(n.Else)
}

func TestPastTheBoundOnWaysTheRestIsQueued(t *testing.T) {
	// Three fields have 60 values each, and every combination leads to their sum's leaf.
	const values = 60
	c := &compiler{program: new(Program), nodes: nodeTable{known: map[string]*Node{}}}
	level := make([]*Node, values)
	for i := range level {
		level[i] = c.nodes.leaf(&Leaf{Index: i})
	}
	for _, f := range []Field{MSS, ServerPort, ClientPort} {
		above := make([]*Node, values)
		for sum := range above {
			var edges []edge
			for v := range values {
				edges = append(edges, edge{single(uint32(v)), level[(sum+v)%values]})
			}
			above[sum] = c.nodes.test(f, edges, true, width)
		}
		level = above
	}
	trimmed := c.trim(level[0])
	if n := ways(trimmed); n > MaxPaths || n < MaxPaths*9/10 || !strings.Contains(c.program.Exceeded, "ways through") {
		t.Errorf("%d of %d ways are left, and the bound is %q", n, ways(level[0]), c.program.Exceeded)
	}
	for i := range uint32(values * values * values) {
		at := point{ClientPort: i % values, ServerPort: i / values % values, MSS: i / values / values}
		if l := leafAt(trimmed, &at); l != nil && l != leafAt(level[0], &at) {
			t.Fatalf("%v leads to another leaf than before", at)
		}
	}
}
