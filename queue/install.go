package queue

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/google/nftables"
	"golang.org/x/sys/unix"

	"aggfw/internal/netfilter/manifest"
	"aggfw/internal/netfilter/nft"
)

// installFirst installs the rules for the first time, in the best way the kernel has.
func (t *table) installFirst(first uint16) (err error) {
	// ENOENT is how the kernel says that it lacks an expression.
	for _, t.steering = range []Steering{Native, Xtables} {
		if err = t.probeSupport(t.steering, 0); !errors.Is(err, unix.ENOENT) {
			break
		}
	}
	if errors.Is(err, unix.ENOENT) {
		return errors.New("the kernel's nftables cannot queue packets: load the module nft_queue, or nft_compat and xt_NFQUEUE")
	}
	if t.protected = t.cfg.ProtectTable && t.probeSupport(t.steering, nft.Protected) == nil; t.protected != t.cfg.ProtectTable {
		t.cfg.Logger.Warn("protect_table needs Linux 6.9 or later; here another program can still flush the table, which is then restored")
	}
	t.inheritWatches()
	for err = t.moveTo(first); err != nil && t.extension != nil && t.extension.Refused(err); {
		err = t.moveTo(first)
	}
	if errors.Is(err, unix.ENOENT) {
		return fmt.Errorf("%w: the kernel needs the modules nft_ct, nft_hash and nft_reject_inet, and for a bridge nft_fib_inet and nft_limit", err)
	}
	return err
}

// probeSupport tests whether the kernel accepts a way of queueing and some table flags. It
// uses a scratch table, which the same transaction deletes. A failed attempt on the real
// table would lose queued packets when the kernel rolled its base chains back.
func (t *table) probeSupport(steering Steering, flags uint32) error {
	tx := nft.NewTransaction()
	tx.TableFlags = flags
	trial := tx.CreateTable(&nftables.Table{Family: t.id.Family, Name: tableName + "_trial"})
	c := tx.AddChain(&nftables.Chain{Table: trial, Name: "trial"})
	tx.AddRule(&nftables.Rule{Table: trial, Chain: c, Exprs: nft.Enqueue(0, false, steering == Xtables)})
	tx.DelTable(trial)
	return tx.Commit(t.conn)
}

// moveTo installs the rules for the queues from first on.
func (t *table) moveTo(first uint16) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.first = first
	return t.install()
}

// setBridges tells the rules whether the host has a bridge, and which MAC addresses are
// the host's own. The prerouting chain is never removed again, since the kernel discards
// queued packets when a base chain goes.
func (t *table) setBridges(present bool, ownMACs []string) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.cfg.Forward || !present && !t.bridged || t.bridged && slices.Equal(ownMACs, t.ownMACs) {
		return nil
	}
	hadChain := t.bridged
	switch t.bridged, t.ownMACs = true, ownMACs; {
	case t.manifest.Load() == nil:
		return nil
	case !hadChain:
		return t.install()
	}
	tx, set := nft.NewTransaction(), ownMACSet(t.id)
	tx.FlushSet(set)
	return errors.Join(tx.AddElements(set, t.ownMACElements()), t.commit(tx, t.manifest.Load()))
}

func (t *table) ownMACElements() (elements []nftables.SetElement) {
	for _, address := range t.ownMACs {
		elements = append(elements, nftables.SetElement{Key: []byte(address)})
	}
	return elements
}

func (t *table) ruleset() *ruleset {
	p := ruleParams{steering: t.steering, first: t.first, bridged: t.bridged, watching: t.needsWatching(time.Now())}
	if t.extension != nil {
		p.extension = t.extension.Chains()
	}
	return newRuleset(t.cfg, t.id, p)
}

// install makes the table what it should be, in one transaction. It keeps the
// base chains if it can, because the kernel discards every queued packet in the
// namespace, anyone's, when one is deleted. The caller holds mu.
func (t *table) install() error {
	err := t.replace(t.emptyInPlace)
	if err != nil && !errors.Is(err, unix.EPERM) { // the old table could not be emptied, so delete it
		err = t.replace(t.discard)
	}
	switch {
	case errors.Is(err, unix.EPERM):
		return fmt.Errorf("cannot install table inet %s: another program owns a table of that name", tableName)
	case err != nil:
		return fmt.Errorf("cannot install table inet %s: %w", tableName, err)
	}
	return nil
}

// replace commits one transaction: the deletions that makeRoom adds if there is an old
// table, and then the new chains, sets and rules.
func (t *table) replace(makeRoom func(tx *nft.Transaction, old *nftables.Table, rules *ruleset) error) error {
	tx, rules := nft.NewTransaction(), t.ruleset()
	if t.protected {
		tx.TableFlags = nft.Protected
	}
	old, err := t.find()
	if old != nil {
		err = makeRoom(tx, old, rules)
	}
	if err != nil {
		return err
	}
	tx.AddTable(t.id) // which also takes over a protected table that has lost its owner
	for _, c := range rules.chains {
		tx.AddChain(&c.Chain)
	}
	err = tx.AddSet(rules.workers, rules.targets)
	for i, elements := range t.watches.elements() {
		err = errors.Join(err, tx.AddSet(rules.watched[i], nil), tx.AddElements(rules.watched[i], elements))
	}
	if rules.ownMACs != nil {
		err = errors.Join(err, tx.AddSet(rules.ownMACs, nil), tx.AddElements(rules.ownMACs, t.ownMACElements()), addLinkDestinationSets(tx))
	}
	if t.extension != nil {
		err = errors.Join(err, tx.Append(t.extension.Install()...))
	}
	if err != nil {
		return err
	}
	for _, c := range rules.chains {
		c.addRulesTo(tx)
	}
	if err = t.commit(tx, manifest.New(tableName)); err == nil {
		t.installed = rules.ruleParams
	}
	return err
}

// emptyInPlace adds to tx the deletion of everything in the table, except for the chains
// that the new ruleset also has.
func (t *table) emptyInPlace(tx *nft.Transaction, old *nftables.Table, rules *ruleset) error {
	// A table cannot gain or lose protection, nor leave dormancy and gain chains at once.
	if (old.Flags != 0) != t.protected {
		return t.discard(tx, old, rules)
	}
	chains, chainsErr := t.lister.ListChainsOfTableFamily(t.id.Family)
	sets, setsErr := t.lister.GetSets(t.id)
	objects, objectsErr := t.lister.GetNamedObjects(t.id)
	flowtables, flowtablesErr := t.lister.ListFlowtables(t.id)
	if err := errors.Join(chainsErr, setsErr, objectsErr, flowtablesErr); err != nil {
		return err
	}
	tx.FlushTable(t.id)
	for _, s := range sets {
		if !s.Anonymous {
			tx.DelSet(s)
		}
	}
	for _, o := range objects {
		tx.DeleteObject(o)
	}
	for _, f := range flowtables {
		tx.DelFlowtable(f)
	}
	for _, c := range chains {
		if c.Table.Name == tableName && !slices.ContainsFunc(rules.chains, func(want *chain) bool { return sameChain(c, &want.Chain) }) {
			tx.DelChain(c)
		}
	}
	return nil
}

func sameChain(a, b *nftables.Chain) bool {
	if a.Name != b.Name || a.Type != b.Type {
		return false
	}
	return a.Type == "" || *a.Hooknum == *b.Hooknum && *a.Priority == *b.Priority
}

// discard adds to tx the deletion of the whole table.
func (t *table) discard(tx *nft.Transaction, _ *nftables.Table, _ *ruleset) error {
	tx.DelTable(t.id)
	return nil
}
