package program

import (
	"cmp"
	"net/netip"
	"slices"

	"aggfw/internal/offload/survey"
)

// networks has the classes of one end's addresses. No class has both families.
type networks struct {
	spans [][]Span
	// ranked has the classes of IPv4 and of IPv6, the widest first.
	ranked map[uint32][]uint32
	runs   []survey.Run
}

// mapped is left to the queue: a policy takes such an IPv6 address for IPv4.
var mapped = Span{netip.MustParseAddr("::ffff:0.0.0.0"), netip.MustParseAddr("::ffff:255.255.255.255")}

// MappedAddresses returns the IPv6 addresses that must not be given to a diagram.
func MappedAddresses() Span { return mapped }

func newNetworks(runs []survey.Run) networks {
	if runs == nil {
		runs = []survey.Run{{First: netip.IPv4Unspecified()}, {First: netip.IPv6Unspecified()}}
	}
	n := networks{ranked: map[uint32][]uint32{}}
	numbers, widths := map[[2]uint32]uint32{}, []float64{}
	for i, run := range runs {
		family, last := uint32(6), netip.MustParseAddr("ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff")
		if run.First.Is4() {
			family, last = 4, netip.AddrFrom4([4]byte{255, 255, 255, 255})
		}
		if i+1 < len(runs) && runs[i+1].First.Is4() == run.First.Is4() {
			last = runs[i+1].First.Prev()
		}
		class, known := numbers[[2]uint32{family, run.Class}]
		if !known {
			class = uint32(len(n.spans))
			numbers[[2]uint32{family, run.Class}] = class
			n.spans, widths, n.ranked[family] = append(n.spans, nil), append(widths, 0), append(n.ranked[family], class)
		}
		n.spans[class] = append(n.spans[class], Span{run.First, last})
		n.runs = append(n.runs, survey.Run{First: run.First, Class: class})
		widths[class] += addrAsFloat(last) - addrAsFloat(run.First)
	}
	for _, classes := range n.ranked {
		slices.SortStableFunc(classes, func(a, b uint32) int { return cmp.Compare(widths[b], widths[a]) })
	}
	return n
}

func addrAsFloat(a netip.Addr) (m float64) {
	for _, b := range a.AsSlice() {
		m = m*256 + float64(b)
	}
	return m
}

func (n *networks) classOf(a netip.Addr) uint32 {
	i, exact := slices.BinarySearchFunc(n.runs, a, func(r survey.Run, a netip.Addr) int { return r.First.Compare(a) })
	if !exact {
		i--
	}
	return n.runs[i].Class
}

// sample returns an address of a class that is not a mapped one, if it has any.
func (n *networks) sample(class uint32) netip.Addr {
	first := n.spans[class][0]
	if first.First.Is4In6() {
		return n.spans[class][len(n.spans[class])-1].Last
	}
	return first.First
}
