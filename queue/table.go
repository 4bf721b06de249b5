package queue

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"sync/atomic"
	"time"

	"github.com/google/nftables"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

const (
	tableName = "aggfw"
	// tableBuffer holds a transaction for the most workers, or its echo.
	tableBuffer = 2 << 20
	// tableTimeout is for the kernel's answer, which may have to load modules.
	tableTimeout = 30 * time.Second
)

// A table is the right to change "inet aggfw", and the means.
type table struct {
	cfg      Config
	id       *nftables.Table
	steering Steering // fixed by claim

	// One socket serves for life, so that its port tells the gateway's own changes
	// from those of others.
	nft    *nftables.Conn
	conn   *netlink.Conn // beneath nft
	lock   io.Closer
	events *netlink.Conn

	restores atomic.Uint64
	broken   atomic.Pointer[error]
}

func openTable(cfg Config) (_ *table, err error) {
	t := &table{cfg: cfg, id: &nftables.Table{Family: nftables.TableFamilyINet, Name: tableName}}
	t.nft, err = nftables.New(nftables.AsLasting(), nftables.WithSockOptions(func(c *netlink.Conn) error {
		t.conn = c
		return errors.Join(c.SetReadBuffer(tableBuffer), c.SetWriteBuffer(tableBuffer), c.SetOption(netlink.CapAcknowledge, true))
	}))
	if err != nil {
		return nil, fmt.Errorf("cannot talk to netfilter (the kernel needs CONFIG_NETFILTER_NETLINK): %w", err)
	}
	switch _, err = t.find(); {
	case errors.Is(err, unix.EPERM):
		err = errors.New("cannot use nftables without CAP_NET_ADMIN: run as root, or grant CAP_NET_ADMIN and CAP_NET_RAW")
	case err != nil:
		err = fmt.Errorf("cannot use nftables (the kernel needs CONFIG_NF_TABLES): %w", err)
	default:
		t.lock, err = takeLock()
	}
	if err != nil {
		t.conn.Close()
		return nil, err
	}
	return t, nil
}

// Close leaves the rules in the kernel.
func (t *table) Close() error {
	if t.events != nil {
		t.events.Close()
	}
	return errors.Join(t.conn.Close(), t.lock.Close())
}

// claim installs the rules for the first time, in the best way the kernel has.
func (t *table) claim() (err error) {
	// Listening comes first, so that no change falls between the two.
	if err := t.listen(); err != nil {
		return fmt.Errorf("cannot listen for changes to nftables: %w", err)
	}
	// ENOENT is how the kernel says that it lacks an expression.
	for _, t.steering = range []Steering{Native, Xtables} {
		if err = t.try(t.steering); !errors.Is(err, unix.ENOENT) {
			break
		}
	}
	if errors.Is(err, unix.ENOENT) {
		return errors.New("the kernel's nftables cannot queue packets: load the module nft_queue, or nft_compat and xt_NFQUEUE")
	}
	if err = t.install(); errors.Is(err, unix.ENOENT) {
		return fmt.Errorf("%w: the kernel needs the modules nft_ct, nft_hash and nft_reject_inet", err)
	}
	return err
}

// try has the kernel check a rule that queues, in a table that is gone by the end
// of the same transaction. A failed attempt at the real table would cost queued
// packets, as the kernel took its base chains away again.
func (t *table) try(steering Steering) error {
	trial := t.nft.CreateTable(&nftables.Table{Family: t.id.Family, Name: tableName + "_trial"})
	c := t.nft.AddChain(&nftables.Chain{Table: trial, Name: "trial"})
	t.nft.AddRule(&nftables.Rule{Table: trial, Chain: c, Exprs: enqueue(steering, 0, false)})
	t.nft.DelTable(trial)
	t.prepare()
	return t.nft.Flush()
}

// install makes the table what it should be, in one transaction. It keeps the
// base chains if it can, because the kernel discards every queued packet in the
// namespace, anyone's, when one is deleted.
func (t *table) install() error {
	rules := newRuleset(t.cfg, t.id, t.steering)
	err := t.transact(func() error { return t.emptyInPlace(rules) }, rules)
	if err != nil && !errors.Is(err, unix.EPERM) { // what is there may be too tangled for that
		err = t.transact(t.discard, rules)
	}
	switch errno, ok := errors.AsType[unix.Errno](err); {
	case errno == unix.EPERM:
		return fmt.Errorf("cannot install table inet %s: another program owns a table of that name", tableName)
	case ok: // the library repeats it for each message that failed
		return fmt.Errorf("cannot install table inet %s: %w", tableName, errno)
	case err != nil:
		return fmt.Errorf("cannot install table inet %s: %w", tableName, err)
	}
	return nil
}

// transact sends what makeRoom asks for, and then the rules.
func (t *table) transact(makeRoom func() error, rules *ruleset) error {
	if err := makeRoom(); err != nil {
		return err
	}
	t.nft.AddTable(t.id)
	for _, c := range rules.chains {
		t.nft.AddChain(&c.Chain)
	}
	if err := errors.Join(t.nft.AddSet(rules.spread, rules.targets), t.nft.AddSet(rules.followed, nil)); err != nil {
		return err
	}
	for _, c := range rules.chains {
		for _, exprs := range c.rules {
			t.nft.AddRule(&nftables.Rule{Table: t.id, Chain: &c.Chain, Exprs: exprs})
		}
	}
	t.prepare()
	return t.nft.Flush()
}

// emptyInPlace asks for the removal of all but the chains and the set that rules
// has too.
func (t *table) emptyInPlace(rules *ruleset) error {
	old, err := t.find()
	if old == nil {
		return err
	}
	if old.Flags != 0 { // a dormant table cannot wake and gain chains at once
		return t.discard()
	}
	chains, chainsErr := t.nft.ListChainsOfTableFamily(t.id.Family)
	sets, setsErr := t.nft.GetSets(t.id)
	objects, objectsErr := t.nft.GetNamedObjects(t.id)
	flowtables, flowtablesErr := t.nft.ListFlowtables(t.id)
	if err := errors.Join(chainsErr, setsErr, objectsErr, flowtablesErr); err != nil {
		return err
	}
	t.nft.FlushTable(t.id)
	for _, s := range sets {
		if !s.Anonymous && s.Name != rules.followed.Name {
			t.nft.DelSet(s)
		}
	}
	for _, o := range objects {
		t.nft.DeleteObject(o)
	}
	for _, f := range flowtables {
		t.nft.DelFlowtable(f)
	}
	for _, c := range chains {
		if c.Table.Name == tableName && !slices.ContainsFunc(rules.chains, func(want *chain) bool { return sameChain(c, &want.Chain) }) {
			t.nft.DelChain(c)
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

// discard asks for the removal of the table. Adding it first makes that succeed
// when there is none.
func (t *table) discard() error {
	t.nft.AddTable(t.id)
	t.nft.DelTable(t.id)
	return nil
}

func (t *table) remove() error {
	old, err := t.find()
	if old != nil {
		t.nft.DelTable(t.id)
		err = t.nft.Flush()
	}
	if err != nil {
		return fmt.Errorf("cannot remove table inet %s: %w", tableName, err)
	}
	return nil
}

// find returns the table that the kernel has, or nil.
func (t *table) find() (*nftables.Table, error) {
	t.prepare()
	found, err := t.nft.ListTableOfFamily(tableName, t.id.Family)
	if errors.Is(err, unix.ENOENT) {
		return nil, nil
	}
	return found, err
}

// prepare readies the socket for a request. The library leaves answers unread
// after a transaction that failed. If the socket is broken, the request says so.
func (t *table) prepare() {
	_ = t.conn.SetDeadline(time.Now().Add(tableTimeout))
	discardUnread(t.conn)
}

func discardUnread(c *netlink.Conn) {
	raw, err := c.SyscallConn()
	if err != nil {
		return
	}
	_ = raw.Control(func(fd uintptr) {
		for err == nil || errors.Is(err, unix.ENOBUFS) {
			_, _, err = unix.Recvfrom(int(fd), make([]byte, 1), unix.MSG_DONTWAIT)
		}
	})
}
