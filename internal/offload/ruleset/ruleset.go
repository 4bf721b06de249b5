// Package ruleset turns a program into nftables chains and sets. A segment that is
// bound for the queue first jumps to the chain EntryChain, and then goes through
//
//	ipv4, ipv6     is it a bare SYN or SYN-ACK, of a connection that is the kernel's?
//	syn_N          the program's tests of addresses, ports and values
//	syn_cases_N    which known layout has it?
//	case_N         may it follow what the history has of its connection? Record and count it.
//	effect_N       the edits
//	pass, discard  the verdict
//
// From any of them it may return, and is then queued as it came.
//
// What the rules cost a connection is in proportion to the expressions that the kernel
// runs for it. So each chain has first what a first SYN and its first answer need, and every
// chain from the tests to the cases is for one IP version.
package ruleset

import (
	"slices"

	"github.com/google/nftables/expr"

	"aggfw/internal/netfilter/nft"
	"aggfw/internal/offload/program"
	"aggfw/internal/wire/tcpopt"
)

// The copies that the daemon gets of what the kernel judges.
const (
	// CopyGroup is their NFLOG group.
	CopyGroup = 42608
	// CopiesPerSecond and CopyBurst bound the SYNs that are copied, with their answers.
	CopiesPerSecond = 1000
	CopyBurst       = 1000
	// AuditsPerSecond and AuditBurst bound those of each phase that are copied twice.
	AuditsPerSecond = 100
	AuditBurst      = 100
	// A segment is copied as it came, with its ruleset's name for a prefix. If the name has
	// Audited after it, the segment is also copied as it ends, with Passed or Dropped.
	Audited = " audited"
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
	Untracked             // a SYN that is not in the history
)

type builder struct {
	*Ruleset
	program *program.Program
	sets    uint32 // the latest ID

	tests   map[testKey]string
	cases   map[caseKey]string
	effects map[effectKey]*effect
	named   map[string]string // sets of addresses, by their content
	// These are listed after the chains that tell what the policy does.
	helpers []*nft.Chain
}

// Build returns the ruleset of a program.
func Build(p *program.Program, o Options) *Ruleset {
	b := &builder{
		Ruleset: &Ruleset{Options: o, Counters: map[string][]Counter{}, Exceeded: p.Exceeded, readsRoutes: p.ReadsRoutes()}, program: p,
		tests: map[testKey]string{}, cases: map[caseKey]string{}, effects: map[effectKey]*effect{}, named: map[string]string{},
	}
	for i := range families {
		b.gate(&families[i])
	}
	b.addEffects()
	b.copyChain(tcpopt.PhaseSYN)
	b.copyChain(tcpopt.PhaseSYNACK)
	b.finish("pass", Passed, expr.VerdictAccept)
	b.finish("discard", Dropped, expr.VerdictDrop)
	for i := range families {
		b.addTracking(&families[i])
	}
	b.layouts()
	b.Chains = append(b.Chains, b.helpers...)
	return b.Ruleset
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
func (c *chain) lookUp(s *nft.Set) *expr.Lookup {
	c.b.sets++
	lookup := &expr.Lookup{SourceRegister: nft.Reg, SetID: firstSetID + c.b.sets}
	if s.Elements[0].Chain != "" {
		s.Data, lookup.IsDestRegSet = nft.TypeVerdict, true
	}
	s.ID, lookup.SetName, c.sets = lookup.SetID, s.Reference(), append(c.sets, s)
	return lookup
}

// firstSetID is clear of the IDs of the table's own sets.
const firstSetID = 1 << 16
