package ruleset

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/google/nftables/expr"

	"aggfw/internal/engine"
	"aggfw/internal/netfilter/nft"
	"aggfw/internal/offload/program"
	"aggfw/internal/wire/tcpopt"
)

// leaf returns the chain of a leaf.
func (b *builder) leaf(l *program.Leaf) string {
	if name := b.cases[l]; name != "" {
		return name
	}
	own := b.Number(l)
	c := b.helperChain(fmt.Sprint("case_", own))
	b.cases[l] = c.Name
	var after []uint32
	for _, earlier := range l.After {
		after = append(after, b.Number(earlier))
	}
	// follows tests what the history has, whether or not the handshake is copied.
	follows := func(numbers ...uint32) exprs {
		var ranges []program.Range
		for _, n := range numbers {
			ranges = append(ranges, program.Range{First: n, Last: n})
		}
		return append(urgent.masked(synACKFlag|numberBits), c.among(2, ranges)...)
	}
	take := func(kind CounterKind, comment string, test, then exprs) {
		c.add(comment, test, c.count(Counter{Kind: kind, Leaf: l}), then, nft.GoTo(b.effect(l)))
	}
	c.add(describe(l), jump(b.name("lookup_"+l.Phase.String())))
	if l.Phase == tcpopt.PhaseSYN {
		hasTimestamp := l.Options[slices.Index(program.Kinds[:], program.KindTimestamps)].Present
		c.add("", urgent.is(noEntry), packSYN(own, hasTimestamp), jump(b.name("record_syn")))
		take(Plain, "", follows(noEntry), nil)
		if after != nil {
			take(Plain, "a repeat", follows(after...), nil)
		}
		return c.Name
	}
	if after != nil {
		take(Answering, "", follows(after...), packSYNACK(synACKFlag|own))
	}
	take(Lone, "no SYN was seen", follows(noEntry), packSYNACK(synACKFlag|own))
	if l.Repeats {
		c.add("", follows(synACKFlag|own), jump(b.name("repeat_synack")))
		take(Plain, "a repeat", follows(synACKFlag|own), packSYNACK(synACKFlag|own))
	}
	return c.Name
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

type effectKey struct {
	program.Effect
	phase tcpopt.Phase
	// mss is what an MSS that is not lowered counts as.
	mss engine.Action
}

// An effect is a chain that several leaves share, and the reasons that they give.
type effect struct {
	name    string
	example *program.Leaf
	reasons map[uint8][]string
}

func (b *builder) effect(l *program.Leaf) string {
	key := effectKey{Effect: l.Effect, phase: l.Phase}
	if l.MaxMSS != 0 || l.ToPath {
		key.mss = l.Options[0].Action
	}
	e := b.effects[key]
	if e == nil {
		e = &effect{fmt.Sprintf("%v_effect_%d", l.Phase, len(b.effects)+1), l, map[uint8][]string{}}
		b.effects[key] = e
	}
	for kind, reasons := range l.Reasons {
		e.reasons[kind] = append(e.reasons[kind], reasons...)
	}
	return b.name(e.name)
}

func listed(reasons []string) string {
	slices.Sort(reasons)
	return strings.Join(slices.Compact(reasons), "; ")
}

func (b *builder) addEffects() {
	keys := slices.SortedFunc(maps.Keys(b.effects), func(x, y effectKey) int { return strings.Compare(b.effects[x].name, b.effects[y].name) })
	for _, key := range keys {
		e := b.effects[key]
		c, verdict := b.chain(e.name), "pass"
		if key.phase == tcpopt.PhaseSYN {
			c.add("", urgent.hasAny(numberBits), jump(b.name("repeat_syn")))
		} else {
			c.add("", jump(b.name("record_synack")))
		}
		c.add("", urgent.hasAny(copiedFlag), jump(b.name("copy")))
		c.countClamps(e.example)
		if b.DryRun {
			c.add("a dry run changes nothing", nft.GoTo(b.name(verdict)))
			continue
		}
		for i, kind := range program.Kinds {
			if key.Strip[i] {
				c.add(listed(e.reasons[kind]), exprs{nft.StripOption(kind)})
			}
		}
		// The kernel only ever lowers an MSS.
		store := &expr.Exthdr{SourceRegister: nft.Reg, Op: expr.ExthdrOpTcpopt, Type: program.KindMSS, Offset: 2, Len: 2}
		if key.MaxMSS != 0 {
			c.add(listed(e.reasons[program.KindMSS]), exprs{&expr.Immediate{Register: nft.Reg, Data: be16(uint32(key.MaxMSS))}, store})
		}
		if key.ToPath {
			c.add("a clamp to path_mss", exprs{pathMSS(), toWire(), store})
		}
		if key.Drop {
			verdict = "discard"
		}
		c.add(listed(e.reasons[0]), nft.GoTo(b.name(verdict)))
	}
}

// countClamps counts the segments whose MSS is about to be lowered. A rule cannot compare
// the MSS with the path's, but it can compare each with a constant.
func (c *chain) countClamps(l *program.Leaf) {
	mss, counter := optionField(program.KindMSS, 2), Counter{Kind: Clamped, Leaf: l}
	if l.MaxMSS != 0 {
		c.add("", exprs{mss, nft.Compare(expr.CmpOpGt, be16(uint32(l.MaxMSS))...)}, c.count(counter))
	}
	for _, usual := range c.b.program.UsualMSS {
		if l.ToPath && (l.MaxMSS == 0 || usual <= uint32(l.MaxMSS)) {
			c.add("", exprs{mss, nft.Compare(expr.CmpOpEq, be16(usual)...), pathMSS(), toWire(), nft.Compare(expr.CmpOpLt, be16(usual)...)}, c.count(counter))
		}
	}
}
