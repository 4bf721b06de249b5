package ruleset

import (
	"fmt"
	"slices"

	"github.com/google/nftables/expr"

	"aggfw/internal/netfilter/nft"
	"aggfw/internal/offload/program"
	"aggfw/internal/wire/segment"
)

// This file has the rules that tell a segment's layout. Each also makes sure that it has no data.

// byLayout adds the rules for a test of the layout's group. The common layouts are tried
// in place. Any other takes two lookups and a write, to find its group and then the group's chain.
func (c *chain) byLayout(k testKey) {
	next, groups := map[uint32]string{}, &nft.Set{Key: nft.TypeInteger(2)}
	for _, branch := range k.node.Branches {
		for _, group := range each(branch.Values) {
			if branch.Next != nil {
				next[group] = c.b.test(k.at(branch.Next))
				groups.Elements = append(groups.Elements, nft.Element{Key: be16(group), Verdict: expr.VerdictGoto, Chain: next[group]})
			}
		}
	}
	for _, l := range c.b.program.Layouts {
		if n := len(l.Sample); l.Common && next[l.Group] != "" {
			// A segment with AccECN's flag, which shares the data offset's byte, goes the longer way.
			lengths := exprs{k.family.length(), nft.Compare(expr.CmpOpEq, k.family.lengthWith(n)...), transport(offDataOffset, 1), nft.Compare(expr.CmpOpEq, dataOffset(n))}
			c.add(l.Name, lengths, matches(l), nft.GoTo(next[l.Group]))
		}
	}
	c.add("", jump(c.b.name("layout"+k.family.suffix)))
	c.add("by layout", exprs{urgent.load(), c.lookUp(groups)})
}

// layouts adds the chains that set the urgent pointer to the group of the segment's layout.
// It is left 0 for any other.
func (b *builder) layouts() {
	var lengths []int
	for _, l := range b.program.Layouts {
		lengths = append(lengths, len(l.Sample))
	}
	slices.Sort(lengths)
	lengths = slices.Compact(lengths)

	for _, f := range families {
		c, byLength := b.helperChain("layout"+f.suffix), &nft.Set{Key: nft.TypeInteger(2)}
		for _, n := range lengths {
			byLength.Elements = append(byLength.Elements, nft.Element{Key: f.lengthWith(n), Verdict: expr.VerdictGoto, Chain: b.name(fmt.Sprint("options_", n))})
		}
		c.add("", nft.IsFamily(f.proto), exprs{f.length(), c.lookUp(byLength)})
	}
	for _, n := range lengths {
		c := b.helperChain(fmt.Sprint("options_", n))
		c.add("it has data", nft.Word(expr.PayloadBaseTransportHeader, offDataOffset, 0xf0<<24, expr.CmpOpNeq, uint32(dataOffset(n))<<24), returns())
		for _, l := range b.program.Layouts {
			if len(l.Sample) == n {
				c.add(l.Name, matches(l), urgent.set(l.Group), returns())
			}
		}
	}
}

// dataOffset returns the byte that has it, in a header with so many bytes of options.
func dataOffset(options int) byte { return byte((segment.HeaderLen + options) / 4 << 4) }

// length is "ip length" or "ip6 length".
func (f *family) length() *expr.Payload {
	if f.version == 6 {
		return network(4, 2)
	}
	return network(2, 2)
}

// lengthWith returns the length of a segment that has so many bytes of options, and no data.
func (f *family) lengthWith(options int) []byte {
	if f.version == 6 {
		return be16(uint32(segment.HeaderLen + options))
	}
	return be16(uint32(segment.IPv4HeaderLen + segment.HeaderLen + options))
}

// matches is "@th,N,32 & MASK == BYTES" for each word that a layout fixes bits of, or the
// same without a mask where that can be. The kernel has a fast way for these, and none for
// anything longer.
func matches(l *program.Layout) (w exprs) {
	for at := 0; at < len(l.Sample); at += 4 {
		mask, value := l.Mask[at:at+4], make([]byte, 4)
		for i := range value {
			value[i] = l.Sample[at+i] & mask[i]
		}
		switch offset := uint32(offOptions + at); string(mask) {
		case "\x00\x00\x00\x00":
		case "\xff\xff\x00\x00":
			w = append(w, transport(offset, 2), nft.Compare(expr.CmpOpEq, value[:2]...))
		case "\xff\xff\xff\xff":
			w = append(w, transport(offset, 4), nft.Compare(expr.CmpOpEq, value...))
		default:
			w = append(w, transport(offset, 4), nft.And(mask...), nft.Compare(expr.CmpOpEq, value...))
		}
	}
	return w
}
