package offload

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"aggfw/internal/netfilter/extension"
	"aggfw/internal/netfilter/nft"
	"aggfw/internal/offload/program"
	"aggfw/internal/offload/ruleset"
	"aggfw/policy"
)

// maxLoaded is the number of policies that an engine keeps.
const maxLoaded = 8

var errStopping = errors.New("the gateway is stopping")

// Attach is for package queue, as are Chains, Install and Refused.
func (k *Kernel) Attach(t extension.Table) error {
	k.table = t
	first := k.current()
	k.build(first)
	k.staged = []*ruleset.Ruleset{first.rules}
	return k.openCopies()
}

// Chains names those that a segment meets before the queue.
func (k *Kernel) Chains() extension.Chains {
	return extension.Chains{Routed: ruleset.EntryChain, Unrouted: ruleset.UnroutedEntryChain, Queued: ruleset.HandoverChain}
}

// Install returns the changes that add the history and the rules to the table.
func (k *Kernel) Install() []netlink.Message {
	changes := k.changes()
	if k.bare.Load() {
		changes.AddChains(&nft.Chain{Name: ruleset.EntryChain}, &nft.Chain{Name: ruleset.UnroutedEntryChain}, &nft.Chain{Name: ruleset.HandoverChain})
		return changes.Messages
	}
	k.readCounters() // if they are still there, the new ones go on from them
	for _, s := range k.history() {
		changes.AddSet(s)
	}
	changes.AddChains(ruleset.Handover())
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, r := range k.staged {
		k.add(changes, r)
	}
	changes.AddChains(ruleset.EntryChains(k.current().rules)...)
	return changes.Messages
}

// Refused asks for less of a kernel that would not have the first table.
func (k *Kernel) Refused(cause error) bool {
	first := k.current()
	if errno, ok := errors.AsType[unix.Errno](cause); ok {
		cause = errno
	} else { // package queue takes every EPERM for another program's table
		cause = errors.New("not permitted, as in a user namespace")
	}
	if first.rules == nil {
		return !k.bare.Swap(true)
	}
	k.loads = 0 // nothing is loaded yet
	k.settleForLess(first, cause)
	if k.staged = nil; first.rules != nil {
		k.staged = []*ruleset.Ruleset{first.rules}
	}
	return true
}

// Announce logs what is in force.
func (k *Kernel) Announce() {
	l := k.current()
	if l.warning != "" {
		k.log.Warn("offload is incomplete; the rest goes to the queue", "cause", l.warning)
	}
	if l.rules != nil {
		k.log.Info("offloaded", "revision", l.program.Policy.Revision(), "rules", l.rules.Rules, "address_ranges", l.rules.Ranges)
	}
}

func (k *Kernel) changes() *nft.Changes { return &nft.Changes{Table: k.table.Name()} }

func (k *Kernel) history() []*nft.Set {
	return ruleset.History(k.cfg.Engine.State.Handshakes, k.cfg.Engine.State.HandshakeTimeout)
}

func (k *Kernel) add(changes *nft.Changes, r *ruleset.Ruleset) {
	for _, s := range r.Sets {
		changes.AddSet(s)
	}
	k.counts.resume(r)
	changes.AddChains(r.Chains...)
}

// build makes the rules of a program, with a name and numbers of their own.
func (k *Kernel) build(l *loaded) {
	k.loads++
	l.rules = ruleset.Build(l.program, ruleset.Options{
		Name: fmt.Sprint("p", k.loads), First: k.numbers.take(len(l.program.Leaves)), Seed: k.seed,
		Forward: k.cfg.Forward, DryRun: k.cfg.Engine.DryRun,
	})
	switch {
	case l.rules.Exceeded != "":
		l.warning = "the policy is past the bound: " + l.rules.Exceeded
	case l.withoutStrips:
		l.warning = `this kernel lacks "reset tcp option", which came with Linux 5.18`
	}
}

// settleForLess gives up the strips of rules that the kernel refused, or else all of them.
func (k *Kernel) settleForLess(l *loaded, cause error) {
	strips := func(leaf *program.Leaf) bool { return leaf.Strips() }
	if errors.Is(cause, unix.EOPNOTSUPP) && !k.cfg.Engine.DryRun && slices.ContainsFunc(l.program.Leaves, strips) {
		l.withoutStrips = true
		k.compile(k.loading, l, l.program.Policy)
		k.build(l)
		return
	}
	l.rules, l.warning = nil, fmt.Sprintf("the kernel refused the rules (%v): see docs/offload.md for what it needs", cause)
}

// SetPolicy puts a policy in force for new connections, in the kernel and in the pool
// at once. Calls must not overlap. It fails only after StopLoading, and has then changed nothing.
//
// The new rules are first loaded beside the old ones, which may take seconds, and then
// one short transaction leads to them.
func (k *Kernel) SetPolicy(p *policy.Policy) error {
	previous := k.current()
	next := &loaded{generation: k.pool.NewGeneration(p), warning: previous.warning}
	if k.bare.Load() {
		k.take(next)
		return nil
	}
	next.warning = ""
	k.compile(k.loading, next, p)
	for k.build(next); next.rules != nil; {
		if k.loading.Err() != nil { // the program may have been cut short
			return errStopping
		}
		changes := k.changes()
		k.add(changes, next.rules)
		err := k.commit(changes, func() { k.stage(next.rules, true) })
		if err == nil {
			break
		}
		k.settleForLess(next, err)
	}
	if next.rules == nil && k.loading.Err() != nil { // no fault of the kernel: the table is closed
		return errStopping
	}

	if previous.rules != nil {
		// An entry can be renewed by a segment that goes on to the queue.
		k.numbers.retire(previous.rules.First, len(previous.program.Leaves), time.Now(), 2*k.cfg.Engine.State.HandshakeTimeout+time.Second)
	}
	swapped := make(chan struct{})
	k.swapping.Store(&swapped)
	if err := k.commit(k.swap(next), func() { k.take(next) }); err != nil {
		// The rules were checked when they were loaded, but for how deep they go.
		defer k.remove(next.rules)
		next.rules, next.warning = nil, fmt.Sprintf("the kernel refused the rules (%v)", err)
		if k.commit(k.swap(next), func() { k.take(next) }) != nil {
			k.take(next) // the table has been changed, and its restore goes by this
		}
	}
	k.swapping.Store(nil)
	close(swapped)

	k.remove(previous.rules)
	k.Announce()
	return nil
}

// AwaitReload returns when the kernel and the pool have the same policy. A worker that
// calls it before each packet never judges by the old one after the kernel has used the new.
func (k *Kernel) AwaitReload() {
	if swapped := k.swapping.Load(); swapped != nil {
		<-*swapped
	}
}

// commit tries again after a failure, which may be another program's change of the
// table that the guard is about to undo.
func (k *Kernel) commit(changes *nft.Changes, done func()) error {
	const attempts, attemptsWhileMissing, pause = 3, 20, 150 * time.Millisecond
	for attempt := 1; ; attempt++ {
		err := errors.Join(changes.Err, k.table.Commit(changes.Messages, done))
		if err == nil || attempt >= attemptsWhileMissing || attempt >= attempts && !errors.Is(err, unix.ENOENT) {
			return err
		}
		select {
		case <-k.loading.Done():
			return err
		case <-time.After(pause):
		}
	}
}

// swap returns the changes that put loaded rules in force.
func (k *Kernel) swap(next *loaded) *nft.Changes {
	changes := k.changes()
	changes.EmptyChain(ruleset.EntryChain)
	changes.EmptyChain(ruleset.UnroutedEntryChain)
	changes.AddChains(ruleset.EntryChains(next.rules)...)
	if next.rules != nil && k.numbers.stillInUse(next.rules.First, len(next.program.Leaves), time.Now()) {
		for _, s := range k.history() {
			if s.Data.Len != 0 {
				changes.EmptySet(s.Name)
			}
		}
		k.numbers.historyEmptied()
	}
	return changes
}

// take makes next the policy of the daemon.
func (k *Kernel) take(next *loaded) {
	now, all := time.Now(), *k.loaded.Load()
	all[len(all)-1].retired = now
	// Each repeated segment renews a handshake, so this leaves room for some.
	all = slices.DeleteFunc(slices.Clone(all), func(l *loaded) bool { return now.Sub(l.retired) > 4*k.cfg.Engine.State.HandshakeTimeout })
	all = append(all[max(len(all)-maxLoaded+1, 0):], next)
	k.loaded.Store(&all)
	k.pool.SetGeneration(next.generation)
}

func (k *Kernel) stage(r *ruleset.Ruleset, present bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.staged = slices.DeleteFunc(k.staged, func(other *ruleset.Ruleset) bool { return other == r }); present {
		k.staged = append(k.staged, r)
	}
}

// remove takes rules that are no longer in force out of the table.
func (k *Kernel) remove(r *ruleset.Ruleset) {
	if r == nil {
		return
	}
	k.readCounters()
	changes := k.changes()
	var chains []string
	for _, c := range r.Chains {
		chains = append(chains, c.Name)
	}
	changes.RemoveChains(chains...)
	for _, s := range r.Sets {
		changes.RemoveSet(s.Name)
	}
	if err := k.commit(changes, func() { k.stage(r, false) }); err != nil {
		k.stage(r, false)
		k.log.Warn("cannot remove the previous policy's rules, which are no longer in force", "error", err)
	}
	k.counts.retire(r)
	r.Chains, r.Sets = nil, nil // the handshakes that began under it need only its numbers
}
