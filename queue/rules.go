package queue

import (
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"aggfw/internal/netfilter/extension"
	"aggfw/internal/netfilter/nft"
	"aggfw/internal/wire/segment"
)

const (
	flagSYN = 0x02
	flagACK = 0x10

	kindNOP, kindTimestamps, timestampsLen = 1, 8, 10

	loopbackIndex = 1 // in every network namespace
)

var families = [...]byte{unix.NFPROTO_IPV4, unix.NFPROTO_IPV6}

// A chain is one chain of the table, with its rules.
type chain struct {
	nftables.Chain
	rules [][]expr.Any
	// looksUpWatches says that its rules depend on ruleParams.watching.
	looksUpWatches bool
}

func (c *chain) add(parts ...[]expr.Any) { c.rules = append(c.rules, slices.Concat(parts...)) }

func (c *chain) addRulesTo(tx *nft.Transaction) {
	for _, exprs := range c.rules {
		tx.AddRule(&nftables.Rule{Table: c.Table, Chain: &c.Chain, Exprs: exprs, UserData: nft.Signature})
	}
}

// ruleParams are what the rules depend on besides the Config. They can change while a
// gateway runs.
type ruleParams struct {
	steering Steering
	// first is the first queue number in use.
	first uint16
	// bridged says that the host has, or has had, a bridge.
	bridged bool
	// watching has the rules look each segment up among the watched connections.
	watching bool
	// extension is zero if the table has none.
	extension extension.Chains
}

// A ruleset is the content of the table. No rule reads or writes a mark, and each
// hook judges in one base chain, so the rules and another firewall's cannot get mixed up.
type ruleset struct {
	cfg Config
	ruleParams
	table  *nftables.Table
	chains []*chain

	// workers maps a connection's hash to the chain of its queue.
	workers *nftables.Set
	targets []nftables.SetElement
	// watched has a set for each of families, with both directions of each
	// connection whose later segments are queued.
	watched [len(families)]*nftables.Set
	// ownMACs has the host's MAC addresses, if it has a bridge.
	ownMACs *nftables.Set
}

func watchedSets(table *nftables.Table) (sets [len(families)]*nftables.Set) {
	for i, name := range []string{"watched4", "watched6"} {
		sets[i] = &nftables.Set{
			Table: table, ID: uint32(2 + i), Name: name, KeyType: nft.ConnectionType(families[i]),
			// An element that a control packet deletes takes up room until the kernel
			// collects the set's garbage. HasTimeout makes it do so each second. No
			// element has a timeout.
			Dynamic: true, HasTimeout: true, Size: 4 * (maxTransient + maxEstablished),
		}
	}
	return sets
}

func ownMACSet(table *nftables.Table) *nftables.Set {
	return &nftables.Set{Table: table, ID: 4, Name: "own_link_addresses", KeyType: nftables.TypeEtherAddr}
}

func newRuleset(cfg Config, table *nftables.Table, p ruleParams) *ruleset {
	r := &ruleset{cfg: cfg, ruleParams: p, table: table, watched: watchedSets(table)}
	if cfg.Forward && p.bridged {
		r.ownMACs = ownMACSet(table)
		r.addPrerouting()
	}
	if cfg.Forward {
		forward := r.baseChain("forward", nftables.ChainHookForward)
		if p.bridged {
			forward.add(nft.OnBridge(nft.Sender, expr.CmpOpEq), isSYNACK(expr.CmpOpNeq), r.forAnotherHost(), nft.Accept())
		}
		r.addSelectionRules(forward, r.routedJudgeChain())
	}
	if cfg.Input {
		input := r.baseChain("input", nftables.ChainHookInput)
		if cfg.Output {
			input.add(nft.Interface(nft.Sender, expr.CmpOpEq, loopbackIndex), nft.Accept()) // it was judged on its way out
		}
		r.addSelectionRules(input, "judge")
	}
	if cfg.Output {
		r.addSelectionRules(r.baseChain("output", nftables.ChainHookOutput), r.routedJudgeChain())
	}
	r.addJudge()
	r.addControlChains()
	if !cfg.NoConntrack {
		// No packet reaches this chain. A rule that uses conntrack is enough to turn it on.
		r.chain("reassembly").add(nft.HasConntrackBit(expr.CtKeySTATE, expr.CtStateBitNEW), nft.Accept())
	}
	return r
}

func (r *ruleset) chain(name string) *chain {
	c := &chain{Chain: nftables.Chain{Name: name, Table: r.table}}
	r.chains = append(r.chains, c)
	return c
}

func (r *ruleset) baseChain(name string, hook *nftables.ChainHook) *chain {
	c := r.chain(name)
	c.Type, c.Hooknum, c.Priority = nftables.ChainTypeFilter, hook, new(nftables.ChainPriority(r.cfg.Priority))
	c.Policy = new(nftables.ChainPolicyAccept)
	c.add(nft.IsTCP(expr.CmpOpNeq), nft.Accept())
	return c
}

// addSelectionRules adds the rules that pick the segments to judge. The data segments of
// an ordinary connection traverse only these, so they are let go as early as can be.
func (r *ruleset) addSelectionRules(c *chain, judge string) {
	if r.cfg.NoConntrack {
		// Nothing reassembles, so flags and options could hide in a second fragment
		// (RFC 1858). A TCP header has at most 60 bytes. These rules come first because
		// some kernels let the others read a later fragment's data as a header.
		for _, family := range families {
			c.add(nft.FragmentStartsIn(family, 1, 60/8), nft.GoTo(judge))
		}
	}
	r.sendWatched(c, judge)
	// A search for a kind of option costs more than these two tests, which most segments pass.
	timestampsAlone := []byte{kindNOP, kindNOP, kindTimestamps, timestampsLen}
	if !slices.Contains(r.cfg.InspectKinds, kindNOP) && !slices.Contains(r.cfg.InspectKinds, kindTimestamps) {
		c.add(isNoSYNWithOptions(2+timestampsLen), nft.OptionsStartWith(timestampsAlone), nft.Accept())
	}
	c.add(isNoSYNWithOptions(0), nft.Accept())
	c.add(nft.Flags(flagSYN, expr.CmpOpNeq, 0), nft.GoTo(judge))
	for _, kind := range r.cfg.InspectKinds {
		c.add(nft.HasOption(kind), nft.GoTo(judge))
	}
}

// sendWatched adds the rules that lead the segments of watched connections to a chain.
func (r *ruleset) sendWatched(c *chain, to string) {
	c.looksUpWatches = true
	if r.watching {
		for i, family := range families {
			c.add(nft.Connection(family), []expr.Any{nft.Lookup(r.watched[i])}, nft.GoTo(to))
		}
	}
}

// isNoSYNWithOptions tests a TCP segment's SYN flag and the length of its options at once.
func isNoSYNWithOptions(length byte) []expr.Any {
	const dataOffset = 12
	return nft.Word(expr.PayloadBaseTransportHeader, dataOffset, 0xf0<<24|flagSYN<<16, expr.CmpOpEq, uint32(segment.HeaderLen+length)/4<<28)
}

// addPrerouting adds the chains for frames that br_netfilter shows to the IP hooks.
//
// A bridge clones a frame that it floods, or that it passes up for tcpdump. The kernel
// will not queue such a clone if it begins a connection, and drops it
// (nf_ct_drop_unconfirmed). So bridged frames are judged in prerouting, before the bridge
// clones them, and the forward chain skips them. A SYN-ACK begins no connection, so it is
// judged in the forward chain, where both ports are known.
func (r *ruleset) addPrerouting() {
	c := r.baseChain("prerouting", nftables.ChainHookPrerouting)
	c.add(nft.OnBridge(nft.Sender, expr.CmpOpNeq), nft.Accept())
	c.add(answerResetRequest())
	c.add(isSYNACK(expr.CmpOpEq), nft.Accept())
	c.add(r.forAnotherHost(), nft.GoTo("bridged"))
	// A frame for this host stays on the bridge if DNAT sends it to another host there.
	var translated []expr.Any
	if !r.cfg.NoConntrack {
		const statusDNAT = 1 << 5 // IPS_DST_NAT
		translated = nft.HasConntrackBit(expr.CtKeySTATUS, statusDNAT)
	}
	c.add(translated, nft.RoutedBack(), nft.GoTo("bridged"))

	bridged := r.chain("bridged")
	bridged.add(nft.ForThisHost(), nft.Accept())
	r.addSelectionRules(bridged, "judge_bridged")

	r.addJudgeBridged()
}

func (r *ruleset) forAnotherHost() []expr.Any {
	notOwn := nft.Lookup(r.ownMACs)
	notOwn.Invert = true
	return append(nft.LinkDestination(), notOwn)
}

func isSYNACK(op expr.CmpOp) []expr.Any { return nft.Flags(flagSYN|flagACK, op, flagSYN|flagACK) }

// answerResetRequest is the rule that answers what appendResetRequest makes.
func answerResetRequest() []expr.Any {
	return slices.Concat(nft.Flags(flagSYN, expr.CmpOpNeq, 0), nft.OptionsStartWith(resetCookie()), nft.RejectWithReset())
}

// addJudge adds the chains that lead to the queues. They hash the ports too: NFQUEUE's own
// balancing hashes only the addresses, which would leave two busy hosts with one worker.
func (r *ruleset) addJudge() {
	judge := r.chain("judge")
	if r.isExtended() {
		r.addEntry(judge, r.extension.Unrouted)
		r.addEntry(r.chain(r.routedJudgeChain()), r.extension.Routed)
		judge = r.chain("queues")
	}
	judge.add(answerResetRequest())
	if r.isExtended() {
		judge.add(nft.Verdict(expr.VerdictJump, r.extension.Queued))
	}

	r.workers = &nftables.Set{
		Table: r.table, ID: 1, Name: "__map%d", Anonymous: true, Constant: true,
		IsMap: true, KeyType: nftables.TypeInteger, DataType: nftables.TypeVerdict,
	}
	for i := range r.cfg.Workers {
		number := r.first + uint16(i)
		c := r.chain(fmt.Sprintf("queue_%d", number))
		c.add(nft.Enqueue(number, !r.cfg.FailClosed, r.steering == Xtables))
		r.targets = append(r.targets, nftables.SetElement{
			Key: binary.BigEndian.AppendUint32(nil, uint32(i)), VerdictData: &expr.Verdict{Kind: expr.VerdictGoto, Chain: c.Name},
		})
	}
	judge.add(nft.ByConnection(r.cfg.Workers, r.workers))
}

func (r *ruleset) isExtended() bool { return r.extension != extension.Chains{} }

// addEntry adds the rules that offer a segment to a chain of the extension, and queue it
// if it comes back.
func (r *ruleset) addEntry(c *chain, entry string) {
	r.sendWatched(c, "queues")
	c.add(nft.Verdict(expr.VerdictJump, entry))
	c.add(nft.GoTo("queues"))
}

// routedJudgeChain names the chain to use in place of "judge" in the hooks where a segment
// already has its route. The two differ only if the table has an extension.
func (r *ruleset) routedJudgeChain() string {
	if !r.isExtended() {
		return "judge"
	}
	return "judge_routed"
}
