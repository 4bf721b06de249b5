package ruleset

import (
	"fmt"
	"maps"
	"slices"

	"github.com/google/nftables/expr"

	"aggfw/internal/netfilter/nft"
	"aggfw/internal/offload/program"
	"aggfw/internal/wire/tcpopt"
)

// A testKey is a node of a diagram, and what its rules depend on besides.
type testKey struct {
	node   *program.Node
	phase  tcpopt.Phase
	family *family
}

func (k testKey) at(n *program.Node) testKey {
	k.node = n
	return k
}

// inFamily follows a test of the family, which the gate has made already.
func (k testKey) inFamily() testKey {
	n := k.node
	if n == nil || n.Leaf != nil || n.Field != program.Family {
		return k
	}
	for _, b := range n.Branches {
		if b.Values[0].First == k.family.version {
			return k.at(b.Next)
		}
	}
	return k.at(n.Else)
}

// test returns the chain of a node.
func (b *builder) test(k testKey) string {
	if k.node.Leaf != nil {
		return b.leaf(caseKey{k.node.Leaf, k.family})
	}
	if name := b.tests[k]; name != "" {
		return name
	}
	what, newChain := fmt.Sprintf("%v_%d", k.phase, len(b.tests)+1), b.chain
	if k.node.Field == program.Group {
		what, newChain = fmt.Sprintf("%v_cases_%d", k.phase, len(b.tests)+1), b.helperChain
	}
	c := newChain(what)
	b.tests[k] = c.Name
	if k.node.Field == program.Group {
		c.byLayout(k)
		return c.Name
	}
	// If there is no room for a test, what no rule has taken so far goes to the queue.
	fits := c.branches(k, nil)
	for fits && k.node.Continues() {
		k = k.at(k.node.Else)
		fits = c.branches(k, nil)
	}
	if fits && k.node.Else != nil {
		c.add(summary(k.node.Else), b.then(k.at(k.node.Else)))
	}
	return c.Name
}

// branches adds a rule for each branch of a node, which also has the given conditions.
func (c *chain) branches(k testKey, given []condition) (ok bool) {
	for _, branch := range k.node.Branches {
		alternatives, ok := c.conditions(k, branch.Values)
		if !ok {
			return false
		}
		for _, alternative := range alternatives {
			all := append(slices.Clip(given), alternative)
			if k.node.Absorbs(branch.Next) {
				if !c.branches(k.at(branch.Next), all) {
					return false
				}
				continue
			}
			then := c.b.then(k.at(branch.Next))
			var tests exprs
			for _, condition := range all {
				tests = append(tests, condition()...)
			}
			c.add(summary(branch.Next), tests, then)
		}
	}
	return true
}

func (b *builder) then(k testKey) exprs {
	if k.node == nil {
		return toQueue()
	}
	return nft.GoTo(b.test(k))
}

// summary gives the reasons of a node that has only the layout left to test.
func summary(n *program.Node) string {
	if n == nil {
		return "the daemon judges these"
	}
	return listed(reasons(n))
}

// reasons returns those of the leaves that a node leads to by the layout alone.
func reasons(n *program.Node) (found []string) {
	switch {
	case n == nil:
	case n.Leaf != nil:
		found = slices.Concat(slices.Collect(maps.Values(n.Leaf.Reasons))...)
	case n.Field == program.Group:
		for _, b := range n.Branches {
			found = append(found, reasons(b.Next)...)
		}
	}
	return found
}

func each(ranges []program.Range) (values []uint32) {
	for _, r := range ranges {
		for v := r.First; v <= r.Last; v++ {
			values = append(values, v)
		}
	}
	return values
}

// A condition makes the expressions that test for something, for the chain's next rule.
type condition func() exprs

func fixed(parts ...exprs) condition { return func() exprs { return slices.Concat(parts...) } }

// conditions returns tests of which one holds if a field has one of some values. It
// fails if they are beyond the bound.
func (c *chain) conditions(k testKey, values []program.Range) (alternatives []condition, ok bool) {
	f, field, e := k.family, k.node.Field, client(k.phase)
	if field == program.ServerNetwork || field == program.ServerPort || field == program.ServerIface {
		e = !e
	}
	number := func(length int, load ...exprs) ([]condition, bool) {
		return []condition{func() exprs { return slices.Concat(append(load, c.among(length, values))...) }}, true
	}
	switch field {
	case program.ClientNetwork, program.ServerNetwork:
		sets, ok := c.b.addressSets(f, field, each(values))
		for _, set := range sets {
			alternatives = append(alternatives, fixed(nft.IsFamily(f.proto), exprs{nft.Address(f.proto, e)}, in(set)))
		}
		return alternatives, ok
	case program.ClientPort, program.ServerPort:
		return number(2, exprs{nft.Port(e)})
	case program.Window:
		return number(2, isTCP(), exprs{transport(offWindow, 2)})
	case program.TTL:
		return number(1, nft.IsFamily(f.proto), exprs{network(map[uint32]uint32{4: 8, 6: 7}[f.version], 1)})
	case program.Scale:
		return number(1, exprs{optionField(program.KindScale, 1)})
	case program.MSS:
		return number(2, exprs{optionField(program.KindMSS, 2)})
	default:
		for _, v := range each(values) {
			alternatives = append(alternatives, fixed(c.b.is(f, field, e, v)))
		}
		return alternatives, true
	}
}

// is tests for one value of a field that has few.
func (b *builder) is(f *family, field program.Field, e nft.End, v uint32) exprs {
	switch field {
	case program.Hook:
		switch v {
		case program.Input:
			return nft.Interface(receiver, expr.CmpOpEq, 0)
		case program.Output:
			return nft.Interface(sender, expr.CmpOpEq, 0)
		}
		return append(nft.Interface(sender, expr.CmpOpNeq, 0), nft.Interface(receiver, expr.CmpOpNeq, 0)...)
	case program.ClientIface, program.ServerIface:
		return nft.InterfaceName(e, b.program.Ifaces[v])
	case program.DontFragment:
		return append(nft.IsFamily(f.proto), network(6, 2), nft.And(0x40, 0), nft.Compare(expr.CmpOpEq, be16(v<<14)...))
	case program.ECN:
		return append(isTCP(), transport(offDataOffset, 4), nft.And(0x01, 0xc0, 0, 0), nft.Compare(expr.CmpOpEq, append(be16(v<<6), 0, 0)...))
	default:
		return exprs{pathMSS(), nft.Compare(expr.CmpOpEq, native16(v)...)}
	}
}

// among tests whether a big-endian number is in some ranges.
func (c *chain) among(length int, ranges []program.Range) exprs {
	encode := func(n uint32) []byte { return be16(n)[2-length:] }
	switch r := ranges[0]; {
	case len(ranges) > 1:
	case r.First == r.Last:
		return exprs{nft.Compare(expr.CmpOpEq, encode(r.First)...)}
	default:
		return exprs{&expr.Range{Op: expr.CmpOpEq, Register: nft.Reg, FromData: encode(r.First), ToData: encode(r.Last)}}
	}
	s := &nft.Set{Key: nft.TypeInteger(length)}
	for _, r := range ranges {
		s.Elements, s.Interval = append(s.Elements, nft.Element{Key: encode(r.First), Last: encode(r.Last)}), s.Interval || r.First != r.Last
	}
	return exprs{c.lookUp(s)}
}

// largeClass is the number of ranges from which a class of addresses has a set to
// itself, so that there is one copy of it however many tests ask for it.
const largeClass = 256

// addressSets returns sets that together have the addresses of some classes.
func (b *builder) addressSets(f *family, field program.Field, classes []uint32) (names []string, ok bool) {
	var parts [][]program.Span
	var small []program.Span
	for _, class := range classes {
		if spans := b.program.Addresses(field, class); len(spans) >= largeClass {
			parts = append(parts, spans)
		} else {
			small = append(small, spans...)
		}
	}
	if small != nil {
		slices.SortFunc(small, func(x, y program.Span) int { return x.First.Compare(y.First) })
		parts = append([][]program.Span{small}, parts...)
	}
	for _, spans := range parts {
		name := b.addressSet(f, spans)
		if name == "" {
			return nil, false
		}
		names = append(names, name)
	}
	return names, true
}

// addressSet returns the set of some sorted spans, or "" if there is no room for it.
func (b *builder) addressSet(f *family, spans []program.Span) string {
	var content []byte
	for i, s := range spans {
		if i > 0 && spans[i-1].Last.Next() == s.First {
			content = content[:len(content)-int(f.address.Len)]
		} else {
			content, _ = s.First.AppendBinary(content)
		}
		content, _ = s.Last.AppendBinary(content)
	}
	if name := b.named[f.suffix+string(content)]; name != "" {
		return name
	}
	n := len(content) / int(2*f.address.Len)
	if b.Ranges+n > MaxRanges {
		b.Exceeded = fmt.Sprintf("it needs more than %d ranges of addresses", MaxRanges)
		return ""
	}
	b.sets++
	set := &nft.Set{Name: b.name(fmt.Sprint("networks_", len(b.Sets)+1)), ID: firstSetID + b.sets, Key: f.address, Interval: true}
	for ends := range slices.Chunk(content, int(2*f.address.Len)) {
		set.Elements = append(set.Elements, nft.Element{Key: ends[:f.address.Len], Last: ends[f.address.Len:]})
	}
	b.Ranges, b.Sets, b.named[f.suffix+string(content)] = b.Ranges+n, append(b.Sets, set), set.Name
	return set.Name
}
