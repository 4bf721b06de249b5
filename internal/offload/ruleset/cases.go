package ruleset

import (
	"encoding/binary"
	"fmt"
	"slices"
	"strings"

	"aggfw/internal/engine"
	"aggfw/internal/netfilter/nft"
	"aggfw/internal/offload/program"
	"aggfw/internal/wire/tcpopt"
)

// A caseKey is a leaf, in one family.
type caseKey struct {
	*program.Leaf
	family *family
}

// leaf returns the chain of a leaf.
func (b *builder) leaf(k caseKey) string {
	if name := b.cases[k]; name != "" {
		return name
	}
	c := b.helperChain(fmt.Sprintf("case_%d_ipv%s", b.Number(k.Leaf), k.family.suffix))
	b.cases[k] = c.Name
	c.add(describe(k.Leaf), jump(b.trackingChain("lookup_"+k.Phase.String(), k.family)))
	var after []uint32
	for _, syn := range k.After {
		after = append(after, synFlag|b.Number(syn))
	}
	if k.Phase == tcpopt.PhaseSYN {
		c.takeSYN(k, after)
	} else {
		c.takeSYNACK(k, after)
	}
	return c.Name
}

// takeSYN adds the rules for a SYN that is its connection's first, or repeats one whose entry is in after.
func (c *chain) takeSYN(k caseKey, after []uint32) {
	b, edit := c.b, nft.GoTo(c.b.effect(k.Leaf))
	hasTimestamp := k.Options[slices.Index(program.Kinds[:], program.KindTimestamps)].Present
	record := func(comment string, sample uint32) {
		entry := newEntry(sample|synFlag|b.Number(k.Leaf), hasTimestamp)
		c.add(comment, urgent.is(sample), b.key(k.family, sender), k.family.history(Handshakes).add(entry), c.count(Counter{Kind: Plain, Leaf: k.Leaf}), edit)
	}
	record("", 0)
	record("a sample", copiedFlag)
	if !b.program.NeedsHistory {
		c.add("the history is full, or the ports too busy", urgent.hasNone(numberBits), exprs{nft.Port(receiver)}, update(untrackedPorts), c.count(Counter{Kind: Untracked, Leaf: k.Leaf}), edit)
	}
	if after != nil {
		c.queueUnless(after)
		c.add("a repeat", c.count(Counter{Kind: Plain, Leaf: k.Leaf}), jump(b.trackingChain("repeat_syn", k.family)))
		c.add("", edit)
	}
}

// takeSYNACK adds the rules for a SYN-ACK that is alone, repeats itself, or answers a SYN whose entry is in after.
func (c *chain) takeSYNACK(k caseKey, after []uint32) {
	b, f, own, edit := c.b, k.family, c.b.Number(k.Leaf), nft.GoTo(c.b.effect(k.Leaf))
	count := func(kind CounterKind) exprs { return c.count(Counter{Kind: kind, Leaf: k.Leaf}) }
	allowed, handshakes := append([]uint32{noEntry}, after...), f.history(Handshakes)
	if k.Repeats {
		allowed = append(allowed, own)
	}
	c.queueUnless(allowed)
	record := func() exprs { return append(b.key(f, sender), handshakes.add(newEntry(own, false))...) }
	c.add("", urgent.hasAny(synFlag), record(), count(Answering), edit)
	if !b.program.NeedsHistory {
		// With the SYN alone, the daemon would think that nothing has been agreed.
		c.add("the history is full", urgent.hasAny(synFlag), exprs{nft.Port(sender)}, update(untrackedPorts), b.key(f, receiver), handshakes.delete(), count(Answering), edit)
	}
	c.add("", urgent.hasAny(synFlag), toQueue())
	c.add("no SYN was seen", urgent.is(noEntry), count(Lone), exprs{nft.Port(sender)}, notIn(untrackedPorts), record())
	if k.Repeats {
		c.add("a repeat", urgent.is(own), count(Plain), jump(b.trackingChain("repeat_synack", f)))
	}
	c.add("", jump(b.trackingChain("sample_synack", f)))
	c.add("", edit)
}

// queueUnless adds the rule that queues a segment unless the urgent pointer has the start of
// one of some entries, whether or not the handshake is copied.
func (c *chain) queueUnless(entries []uint32) {
	allowed := &nft.Set{Key: nft.TypeInteger(4)}
	for _, n := range entries {
		allowed.Elements = append(allowed.Elements, nft.Element{Key: binary.BigEndian.AppendUint32(nil, n)})
	}
	lookup := c.lookUp(allowed)
	lookup.Invert = true
	c.add("it cannot follow what came before", urgent.masked(caseBits), exprs{lookup}, toQueue())
}

// describe lists a leaf's options, and what becomes of each.
func describe(l *program.Leaf) string {
	var options []string
	for _, o := range l.Options {
		switch {
		case !o.Present:
		case o.Action == engine.ActionAccept:
			options = append(options, o.Feature.String())
		default:
			options = append(options, fmt.Sprintf("%v (%v)", o.Feature, o.Action))
		}
	}
	if options == nil {
		options = []string{"no options"}
	}
	return l.Phase.String() + " with " + strings.Join(options, ", ")
}
