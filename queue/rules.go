package queue

import (
	"encoding/binary"
	"fmt"
	"slices"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
)

// A connection's labels, as offsets from Config.Label. A rule can set a label
// but never clear one, so each change of mind takes another. A connection that
// is watched again after a release stays watched.
const (
	labelWatch = iota
	labelFollow
	labelReleased
	labelAgain

	numLabels
)

const (
	flagSYN = 0x02
	flagRST = 0x04

	loopbackIndex = 1 // in every network namespace

	// A segment that conntrack takes for invalid, or picks up anew, has no labels.
	// It takes honest Inner Space data for invalid when the window scale was an
	// inner option. So the ports of followed connections are also kept in a set.
	// Unlike one of addresses it cannot fill up, and a chance match only queues a
	// segment in vain. Expired ports count until they are swept.
	followedRoom = 2 << 16
	followedFor  = 5 * 24 * time.Hour // as long as conntrack keeps an idle connection
)

// A chain is one chain of the table, with its rules.
type chain struct {
	nftables.Chain
	rules [][]expr.Any
}

func (c *chain) add(parts ...[]expr.Any) { c.rules = append(c.rules, slices.Concat(parts...)) }

// A ruleset is the content of the table.
type ruleset struct {
	cfg    Config
	mark   markField
	table  *nftables.Table
	chains []*chain
	// spread maps a connection's hash to the chain of its queue.
	spread  *nftables.Set
	targets []nftables.SetElement
	// followed is filled by the rules, and outlives them.
	followed *nftables.Set
}

func newRuleset(cfg Config, table *nftables.Table, steering Steering) *ruleset {
	r := &ruleset{cfg: cfg, mark: markField(cfg.MarkBit), table: table}
	r.followed = &nftables.Set{
		Table: table, ID: 2, Name: "followed", KeyType: nftables.TypeInetService,
		Dynamic: true, HasTimeout: true, Timeout: followedFor, Size: followedRoom,
	}
	if cfg.Forward {
		r.addHook("forward", nftables.ChainHookForward)
	}
	if cfg.Input {
		r.addHook("input", nftables.ChainHookInput)
	}
	if cfg.Output {
		r.addHook("output", nftables.ChainHookOutput)
	}
	r.addWatched()
	r.addJudge(steering)
	r.addObey()
	return r
}

func (r *ruleset) chain(name string) *chain {
	c := &chain{Chain: nftables.Chain{Name: name, Table: r.table}}
	r.chains = append(r.chains, c)
	return c
}

func (r *ruleset) baseChain(name string, hook *nftables.ChainHook, priority int32) *chain {
	c := r.chain(name)
	c.Type, c.Hooknum, c.Priority = nftables.ChainTypeFilter, hook, new(nftables.ChainPriority(priority))
	c.Policy = new(nftables.ChainPolicyAccept)
	return c
}

// addHook adds the two base chains of a hook. They are all that the data of an
// ordinary connection meets. There are two because a packet that comes back
// from a queue goes on with the next base chain, not the next rule.
func (r *ruleset) addHook(name string, hook *nftables.ChainHook) {
	first := r.baseChain(name, hook, r.cfg.Priority)
	first.add(isTCP(expr.CmpOpNeq), accept())
	if hook == nftables.ChainHookInput && r.cfg.Output {
		first.add(cameBy(loopbackIndex), accept()) // it was judged on its way out
	}
	first.add(hasFlag(flagSYN), goTo("judge"))
	for _, kind := range r.cfg.InspectKinds {
		first.add(hasOption(kind), goTo("judge"))
	}
	first.add(r.labelled(labelWatch), goTo("watched"))
	first.add(isEstablished(expr.CmpOpNeq), portsIn(r.followed), goTo("judge"))

	second := r.baseChain(name+"_judged", hook, r.cfg.Priority+1)
	second.add(markIs(expr.CmpOpNeq, r.mark.mask(), 0), isTCP(expr.CmpOpEq), goTo("obey"))
	if hook == nftables.ChainHookOutput {
		// The kernel routes a local packet anew when a verdict changes its mark,
		// and the signal may spoil the match of an "ip rule fwmark". A chain of
		// this type routes it once more when the signal is gone.
		second.Type = nftables.ChainTypeRoute
	}
}

// addWatched adds the chains that read a connection's labels. Each rule tests
// one label, for nft cannot print a test of several in a form that it can read.
func (r *ruleset) addWatched() {
	watched := r.chain("watched")
	watched.add(r.labelled(labelAgain), goTo("judge"))
	watched.add(r.labelled(labelReleased), accept())
	watched.add(goTo("judge"))

	followed := r.chain("followed")
	followed.add(r.noteFollowed())
	followed.add(r.labelled(labelAgain), r.send(signalFollowed))
	followed.add(r.labelled(labelReleased), verdict(expr.VerdictReturn, ""))
	followed.add(r.send(signalFollowed))
}

// addJudge adds the way to the queues. The kernel's own balancing hashes only
// the addresses, which would leave two busy hosts with one worker.
func (r *ruleset) addJudge(steering Steering) {
	judge := r.chain("judge")
	judge.add(r.signalled(signalOwn), hasFlag(flagRST), accept())
	judge.add(r.send(signalNone))
	judge.add(r.labelled(labelFollow), verdict(expr.VerdictJump, "followed"))

	r.spread = &nftables.Set{
		Table: r.table, ID: 1, Name: "__map%d", Anonymous: true, Constant: true,
		IsMap: true, KeyType: nftables.TypeInteger, DataType: nftables.TypeVerdict,
	}
	for i := range r.cfg.Workers {
		number := r.cfg.First + uint16(i)
		c := r.chain(fmt.Sprintf("queue_%d", number))
		c.add(enqueue(steering, number, !r.cfg.FailClosed))
		r.targets = append(r.targets, nftables.SetElement{
			Key: binary.BigEndian.AppendUint32(nil, uint32(i)), VerdictData: &expr.Verdict{Kind: expr.VerdictGoto, Chain: c.Name},
		})
	}
	judge.add(byConnection(r.cfg.Workers, r.spread))
}

// addObey adds the chain that acts on a signal and takes it off the packet.
func (r *ruleset) addObey() {
	obey := r.chain("obey")
	obey.add(r.signalled(signalReject), r.send(signalNone), rejectWithReset())
	obey.add(r.signalled(signalFollow), r.noteFollowed())
	obey.add(r.signalled(signalFollow), r.label(labelFollow), r.send(signalWatch))
	obey.add(r.signalled(signalWatch), r.label(labelWatch), r.labelled(labelReleased), r.label(labelAgain))
	obey.add(r.signalled(signalRelease), r.label(labelReleased))
	obey.add(r.send(signalNone))
}

// noteFollowed waits for conntrack to have seen both directions. Otherwise a few
// SYNs would have a gateway that sees only one queue all its traffic.
func (r *ruleset) noteFollowed() []expr.Any {
	return append(isEstablished(expr.CmpOpEq), addPorts(r.followed)...)
}

func (r *ruleset) signalled(s signal) []expr.Any {
	return markIs(expr.CmpOpEq, r.mark.mask(), r.mark.set(0, s))
}

func (r *ruleset) send(s signal) []expr.Any { return setMark(r.mark.mask(), r.mark.set(0, s)) }

func (r *ruleset) labelled(offset uint8) []expr.Any { return hasLabel(r.cfg.Label + offset) }

func (r *ruleset) label(offset uint8) []expr.Any { return setLabel(r.cfg.Label + offset) }
