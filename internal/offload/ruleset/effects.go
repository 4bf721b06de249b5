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
		c.add("", urgent.hasAny(copiedFlag), jump(b.name("copy_"+key.phase.String())))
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
	// Every layout that has an MSS starts with it, so there is no need for a search.
	mss, counter := transport(offOptions+2, 2), Counter{Kind: Clamped, Leaf: l}
	const comment = "the MSS is lowered"
	if l.MaxMSS != 0 {
		c.add(comment, exprs{mss, nft.Compare(expr.CmpOpGt, be16(uint32(l.MaxMSS))...)}, c.count(counter))
	}
	for _, usual := range c.b.program.UsualMSS {
		if l.ToPath && (l.MaxMSS == 0 || usual <= uint32(l.MaxMSS)) {
			c.add(comment, exprs{mss, nft.Compare(expr.CmpOpEq, be16(usual)...), pathMSS(), toWire(), nft.Compare(expr.CmpOpLt, be16(usual)...)}, c.count(counter))
		}
	}
}

// copyChain adds the chain that copies a segment to the daemon as it came. It leaves
// copiedFlag in the urgent pointer if a second copy is due. Each phase has its own, or
// the SYNs would use up a limit just before their answers came.
func (b *builder) copyChain(phase tcpopt.Phase) {
	// Each of the two families has its own sample. The rest is room for repeats.
	const samples = 3
	c := b.chain("copy_" + phase.String())
	c.add("", urgent.set(0), rateLimit(AuditsPerSecond, AuditBurst), copyOut(b.Name+Audited), urgent.set(copiedFlag), returns())
	c.add("", rateLimit(samples*CopiesPerSecond, samples*CopyBurst), copyOut(b.Name))
}

// finish adds a chain that gives a verdict, after the second copy of a segment that is audited.
func (b *builder) finish(name, prefix string, verdict expr.VerdictKind) {
	c := b.chain(name)
	c.add("", urgent.is(0), nft.Verdict(verdict, ""))
	c.add("", urgent.hasNone(copiedFlag), urgent.set(0), nft.Verdict(verdict, ""))
	c.add("", urgent.set(0), copyOut(prefix), nft.Verdict(verdict, ""))
}
