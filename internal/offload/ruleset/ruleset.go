// Package ruleset turns a program into nftables chains and sets. A segment that is
// bound for the queue first jumps to the chain EntryChain, and then goes through
//
//	ipv4, ipv6     if it is a bare SYN or SYN-ACK, of a connection that is the kernel's
//	options_N      has it a known layout?
//	syn_N          the program's tests of addresses, ports and values
//	case_N         may it follow what the history has of its connection? Record and count it.
//	effect_N       the edits
//	pass, discard  the verdict
//
// From any of them it may return, and is then queued as it came.
package ruleset

import (
	"fmt"
	"slices"

	"github.com/google/nftables/expr"

	"aggfw/internal/netfilter/nft"
	"aggfw/internal/offload/program"
	"aggfw/internal/wire/segment"
	"aggfw/internal/wire/tcpopt"
)

// Every segment that is bound for the queue must jump to one of these chains. The kernel
// refuses "rt mtu" in any chain that the prerouting or the input hook can reach.
const (
	EntryChain         = "in_kernel"
	UnroutedEntryChain = "in_kernel_unrouted"
)

// Every segment that is queued must jump to HandoverChain.
const HandoverChain = "hand_over"

// The copies that the daemon gets of what the kernel judges.
const (
	// CopyGroup is their NFLOG group.
	CopyGroup = 42608
	// CopiesPerSecond and CopyBurst bound the SYNs that are copied, with their answers.
	CopiesPerSecond = 1000
	CopyBurst       = 1000
	// A segment is copied as it came, with its ruleset's name for a prefix, and then as
	// it ends, with one of these.
	Passed  = "passed"
	Dropped = "dropped"
)

// MaxRanges bounds the ranges of addresses in all of a ruleset's sets.
const MaxRanges = 1 << 20

// Options are what a ruleset depends on besides its program.
type Options struct {
	// Name begins the name of each chain and set, so that two rulesets can be loaded
	// side by side.
	Name string
	// First is the number of the first leaf in the history. The others have those after it.
	First uint32
	// Seed keys the hashes in the history. It must be the same for all rulesets that share one.
	Seed uint32
	// Forward says that the table has a forward chain, and so may see bridged frames.
	Forward bool
	// DryRun has every segment pass as it came.
	DryRun bool
}

// A Ruleset is the chains and sets of one program.
type Ruleset struct {
	Options
	Chains []*nft.Chain
	Sets   []*nft.Set
	// Counters says what the counters of each chain count, in their order.
	Counters map[string][]Counter
	// Rules is the number of rules in Chains, and Ranges that of ranges of addresses in Sets.
	Rules, Ranges int
	// Exceeded names the bound that kept a part of the policy out, if one did.
	Exceeded string

	readsRoutes bool
}

// A Counter counts segments of one kind.
type Counter struct {
	Kind CounterKind
	// Leaf is nil for Untracked.
	Leaf *program.Leaf
	// Expr has the count with which the rule is loaded.
	Expr *expr.Counter
}

// A CounterKind says which of a leaf's segments a Counter counts.
type CounterKind uint8

// The kinds.
const (
	Plain     CounterKind = iota
	Answering             // the first SYN-ACK after a SYN
	Lone                  // a SYN-ACK whose SYN was not seen
	Clamped               // one whose MSS was lowered, of this leaf or of another with its effect
	Untracked             // a SYN that the history had no room for, whatever its leaf
)

type builder struct {
	*Ruleset
	program *program.Program
	sets    uint32 // the latest ID

	tests   map[testKey]string
	cases   map[*program.Leaf]string
	effects map[effectKey]*effect
	named   map[string]string // sets of addresses, by their content
	// These are listed after the chains that tell what the policy does.
	helpers []*nft.Chain
}

// Build returns the ruleset of a program.
func Build(p *program.Program, o Options) *Ruleset {
	b := &builder{
		Ruleset: &Ruleset{Options: o, Counters: map[string][]Counter{}, Exceeded: p.Exceeded, readsRoutes: p.ReadsRoutes()}, program: p,
		tests: map[testKey]string{}, cases: map[*program.Leaf]string{}, effects: map[effectKey]*effect{}, named: map[string]string{},
	}
	for _, f := range families {
		b.gate(&f)
	}
	b.addEffects()
	b.lookupSYN()
	b.recordSYN()
	b.repeatSYN()
	b.lookupSYNACK()
	b.recordSYNACK()
	b.repeatSYNACK()
	b.copyChain()
	b.finish("pass", Passed, expr.VerdictAccept)
	b.finish("discard", Dropped, expr.VerdictDrop)
	b.layouts()
	b.Chains = append(b.Chains, b.helpers...)
	return b.Ruleset
}

// EntryChains returns the chains EntryChain and UnroutedEntryChain that put a ruleset in force. With nil,
// every segment goes to the queue.
func EntryChains(r *Ruleset) []*nft.Chain {
	routed, unrouted := &nft.Chain{Name: EntryChain}, &nft.Chain{Name: UnroutedEntryChain}
	for _, f := range families {
		if r != nil {
			routed.Rules = append(routed.Rules, nft.Rule{
				Exprs: append(r.isBare(&f), jump(r.name("ipv"+f.suffix))...), Comment: "a bare SYN or SYN-ACK, of a connection that is not the daemon's",
			})
		}
	}
	if r != nil && !r.readsRoutes {
		unrouted.Rules = slices.Clone(routed.Rules)
	}
	return []*nft.Chain{routed, unrouted}
}

// Number returns a leaf's number in the history.
func (r *Ruleset) Number(l *program.Leaf) uint32 { return r.First + uint32(l.Index) }

func (r *Ruleset) name(what string) string { return r.Name + "_" + what }

// A chain is one that is being written.
type chain struct {
	*nft.Chain
	b *builder
	// sets are the anonymous ones of the next rule.
	sets []*nft.Set
}

func (b *builder) chain(what string) *chain {
	c := &chain{Chain: &nft.Chain{Name: b.name(what)}, b: b}
	b.Chains = append(b.Chains, c.Chain)
	return c
}

func (b *builder) helperChain(what string) *chain {
	c := &chain{Chain: &nft.Chain{Name: b.name(what)}, b: b}
	b.helpers = append(b.helpers, c.Chain)
	return c
}

func (c *chain) add(comment string, parts ...exprs) {
	c.Rules, c.sets = append(c.Rules, nft.Rule{Exprs: slices.Concat(parts...), Sets: c.sets, Comment: comment}), nil
	c.b.Rules++
}

// count is "counter".
func (c *chain) count(what Counter) exprs {
	what.Expr = new(expr.Counter)
	c.b.Counters[c.Name] = append(c.b.Counters[c.Name], what)
	return exprs{what.Expr}
}

// lookUp is "{ ELEMENTS }", or "vmap { ELEMENTS }" if they lead to chains.
func (c *chain) lookUp(s *nft.Set) exprs {
	c.b.sets++
	lookup := &expr.Lookup{SourceRegister: nft.Reg, SetID: firstSetID + c.b.sets}
	if s.Elements[0].Chain != "" {
		s.Data, lookup.IsDestRegSet = nft.TypeVerdict, true
	}
	s.ID, lookup.SetName, c.sets = lookup.SetID, s.Reference(), append(c.sets, s)
	return exprs{lookup}
}

// firstSetID is clear of the IDs of the table's own sets.
const firstSetID = 1 << 16

// isBare tests for a SYN or a SYN-ACK with nothing odd in its headers.
func (r *Ruleset) isBare(f *family) exprs {
	const reserved, others = 0x0e, byte(^(segment.ACK | segment.ECE | segment.CWR))
	w := slices.Concat(f.isTCP(), exprs{
		transport(offDataOffset+1, 1), nft.And(others), nft.Compare(expr.CmpOpEq, byte(segment.SYN)),
		transport(offDataOffset, 1), nft.And(reserved), nft.Compare(expr.CmpOpEq, 0), urgent.load(), nft.Compare(expr.CmpOpEq, 0, 0),
	}, f.ipOptions(expr.CmpOpEq))
	if f.version == 4 { // no fragment
		w = append(w, network(6, 2), nft.And(0x3f, 0xff), nft.Compare(expr.CmpOpEq, 0, 0))
	}
	w = slices.Concat(w, nft.ConnectionKey(f.proto, sender), notIn(queued+f.suffix))
	return slices.Concat(w, f.halfConnection(sender), notIn(rerouted+f.suffix), f.halfConnection(receiver), notIn(rerouted+f.suffix))
}

// gate adds the chain that leads the segments of a family to their layout and their diagram.
func (b *builder) gate(f *family) {
	const syn, synAck = byte(segment.SYN), byte(segment.SYN | segment.ACK)
	c, is := b.chain("ipv"+f.suffix), nft.IsFamily(f.proto)
	if f.version == 6 {
		for _, e := range []nft.End{sender, receiver} {
			c.add("", is, exprs{network(nft.Address(f.proto, e).Offset, 12), nft.Compare(expr.CmpOpEq, program.MappedAddresses().First.AsSlice()[:12]...)}, toQueue())
		}
	}
	switch {
	case b.program.Bridges == program.AllBridges:
		c.add("the policy reads bridge_port", nft.OnBridge(sender, expr.CmpOpEq), toQueue())
		c.add("the policy reads bridge_port", nft.OnBridge(receiver, expr.CmpOpEq), toQueue())
	case b.program.Bridges == program.Bridged && b.Forward:
		c.add("it may be bridged, and have no route", nft.OnBridge(sender, expr.CmpOpEq), nft.OnBridge(receiver, expr.CmpOpEq), toQueue())
		c.add("it may be bridged, and have no route", nft.OnBridge(sender, expr.CmpOpEq), nft.Interface(receiver, expr.CmpOpEq, 0), toQueue())
	}

	length, headers := network(2, 2), uint32(segment.IPv4HeaderLen+segment.HeaderLen)
	if f.version == 6 {
		length, headers = network(4, 2), segment.HeaderLen
	}
	byLength := &nft.Set{Key: nft.TypeInteger(2)}
	for _, n := range b.optionLengths() {
		byLength.Elements = append(byLength.Elements, nft.Element{Key: be16(headers + uint32(n)), Verdict: expr.VerdictJump, Chain: b.name(fmt.Sprint("options_", n))})
	}
	c.add("@th,144,16 is the urgent pointer, which is 0, and serves as a variable until the verdict", is, exprs{length}, c.lookUp(byLength))
	for phase, flags := range []byte{tcpopt.PhaseSYN: syn, tcpopt.PhaseSYNACK: synAck} {
		at := testKey{node: b.program.Roots[phase], phase: tcpopt.Phase(phase), family: f}
		if at = at.inFamily(); at.node != nil {
			test := nft.Flags(synAck, expr.CmpOpEq, flags)
			if at.phase == tcpopt.PhaseSYN {
				test = append(test, transport(offAck, 4), nft.Compare(expr.CmpOpEq, 0, 0, 0, 0))
			}
			c.add("", test, jump(b.test(at)))
		}
	}
	c.add("", urgent.set(0))
}

func (b *builder) optionLengths() (lengths []int) {
	for _, l := range b.program.Layouts {
		lengths = append(lengths, len(l.Sample))
	}
	slices.Sort(lengths)
	return slices.Compact(lengths)
}

// layouts adds, for each length of options, the chain that sets the urgent pointer to the
// group of the segment's layout. It is left 0 for any other.
func (b *builder) layouts() {
	for _, n := range b.optionLengths() {
		c := b.helperChain(fmt.Sprint("options_", n))
		offset := byte((segment.HeaderLen + n) / 4 << 4)
		c.add("it has data", isTCP(), exprs{transport(offDataOffset, 1), nft.And(0xf0), nft.Compare(expr.CmpOpNeq, offset)}, returns())
		for _, l := range b.program.Layouts {
			if len(l.Sample) == n {
				c.add(l.Name, matches(l), urgent.set(l.Group), returns())
			}
		}
	}
}

// matches is "@th,N,32 & MASK == BYTES" for each word that a layout fixes bits of.
// The kernel has a fast way for exprs, and none for anything longer.
func matches(l *program.Layout) (w exprs) {
	for at := 0; at < len(l.Sample); at += 4 {
		mask, value := l.Mask[at:at+4], make([]byte, 4)
		for i := range value {
			value[i] = l.Sample[at+i] & mask[i]
		}
		switch load := transport(uint32(offOptions+at), 4); string(mask) {
		case "\x00\x00\x00\x00":
		case "\xff\xff\xff\xff":
			w = append(w, load, nft.Compare(expr.CmpOpEq, value...))
		default:
			w = append(w, load, nft.And(mask...), nft.Compare(expr.CmpOpEq, value...))
		}
	}
	return w
}
