package program

import (
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"aggfw/internal/engine"
	"aggfw/internal/testbed/testenv"
	"aggfw/internal/wire/tcpopt"
	"aggfw/policy"
)

// The options of Linux's SYN, with timestamps and without.
const (
	linux     = "020405b4 0402 080a0000000b00000000 01 030307"
	linuxBare = "020405b4 0101 0402 01 030307"
)

const clampTo1400 = `rewrite contains {"value": 1400} if input.option.name == "mss"` + "\n"

func check(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

// load compiles rules for the packages aggfw.option and aggfw.segment.
func load(tb testing.TB, option, segment string) *policy.Policy {
	tb.Helper()
	dir := tb.TempDir()
	for name, rules := range map[string]string{"option": option, "segment": segment} {
		if rules != "" {
			check(tb, os.WriteFile(filepath.Join(dir, name+".rego"), []byte("package aggfw."+name+"\n"+rules+"\n"), 0o644))
		}
	}
	p, err := policy.Load([]string{dir})
	check(tb, err)
	return p
}

// forwarding returns the options of a router.
func forwarding() Options {
	o := Options{Engine: engine.DefaultConfig(), Hooks: []uint32{Forward}}
	o.Engine.PolicyTimeout = time.Minute // the machine may be busy
	return o
}

// layoutOf returns the first layout that some options match, as the kernel finds it.
func layoutOf(layouts []*Layout, options []byte) *Layout {
next:
	for _, l := range layouts {
		if len(l.Sample) != len(options) {
			continue
		}
		for i, b := range options {
			if (b^l.Sample[i])&l.Mask[i] != 0 {
				continue next
			}
		}
		return l
	}
	return nil
}

// leafAt follows a diagram. Nil is the queue.
func leafAt(n *Node, at *point) *Leaf {
	for n != nil && n.Leaf == nil {
		n = n.follow(at[n.Field])
	}
	if n == nil {
		return nil
	}
	return n.Leaf
}

// leafOfSYN returns where an IPv4 SYN to a port leads. Its options are in hexadecimal.
func leafOfSYN(p *Program, port uint32, options string) *Leaf {
	at := p.space.usual
	at[Family], at[ClientPort], at[ServerPort], at[Group] = 4, 50000, port, layoutOf(p.Layouts, testenv.Hex(options)).Group
	at[ClientNetwork] = p.space.networks[tcpopt.Client].classOf(netip.MustParseAddr("192.0.2.10"))
	at[ServerNetwork] = p.space.networks[tcpopt.Server].classOf(netip.MustParseAddr("198.51.100.10"))
	return leafAt(p.Roots[tcpopt.PhaseSYN], &at)
}

func expectEffect(t *testing.T, p *Program, port uint32, options string, want Effect) {
	t.Helper()
	if l := leafOfSYN(p, port, options); l == nil || l.Effect != want {
		t.Errorf("a SYN to port %d with %s leads to %+v, want %+v", port, options, l, want)
	}
}

func expectQueued(t *testing.T, p *Program, port uint32, options string) {
	t.Helper()
	if l := leafOfSYN(p, port, options); l != nil {
		t.Errorf("a SYN to port %d with %s leads to %+v, want the queue", port, options, l)
	}
}

// placementOf returns the place of the first rule with a name.
func placementOf(t *testing.T, p *Program, rule string) Placement {
	t.Helper()
	placements := p.Placements(p.Exceeded)
	i := slices.IndexFunc(placements, func(r Placement) bool { return r.Rule == rule })
	if i < 0 {
		t.Fatalf("no %s in %+v", rule, placements)
	}
	return placements[i]
}
