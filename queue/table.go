package queue

import (
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/google/nftables"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"aggfw/internal/netfilter/extension"
	"aggfw/internal/netfilter/manifest"
	"aggfw/internal/netfilter/nft"
)

const (
	tableName = "aggfw"
	// tableTimeout is for the kernel's answer, which may have to load modules.
	tableTimeout = 30 * time.Second
)

// A table manages the nftables table "inet aggfw". It holds the lock that keeps other
// gateways from changing that table.
type table struct {
	cfg     Config
	id      *nftables.Table
	watches *watches
	// extension is nil if there is none.
	extension extension.Extension
	// steering and protected are fixed by installFirst.
	steering  Steering
	protected bool

	// mu guards the socket and all the fields that install reads. The socket is never
	// replaced, since it owns the table if that is protected.
	mu      sync.Mutex
	conn    *netlink.Conn
	lister  *nftables.Conn // over conn
	first   uint16
	bridged bool
	ownMACs []string
	// installed is what the rules in the kernel were made from.
	installed ruleParams
	// lastWatched is when a connection was last seen to be watched.
	lastWatched time.Time
	// manifest is nil until the table is installed. It changes only while mu is held.
	manifest atomic.Pointer[manifest.Manifest]

	control controlSockets
	lock    io.Closer
}

func openTable(cfg Config) (_ *table, err error) {
	t := &table{
		cfg: cfg, id: &nftables.Table{Family: nftables.TableFamilyINet, Name: tableName},
		watches: newWatches(),
	}
	t.lister, err = nftables.New(nftables.AsLasting(), nftables.WithSockOptions(func(c *netlink.Conn) error {
		t.conn = c
		return c.SetOption(netlink.CapAcknowledge, true)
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
	t.control = openControlSockets()
	return t, nil
}

// Close leaves the rules in the kernel.
func (t *table) Close() error {
	return errors.Join(t.conn.Close(), t.control.Close(), t.lock.Close())
}

// commit makes changes to the table that a manifest describes. The caller holds mu.
func (t *table) commit(tx *nft.Transaction, before *manifest.Manifest) error {
	err := tx.Commit(t.conn)
	if err == nil {
		t.manifest.Store(before.After(tx.Messages()))
	}
	return err
}

func (t *table) remove() error {
	old, err := t.find()
	if old != nil {
		tx := nft.NewTransaction()
		tx.DelTable(t.id)
		err = tx.Commit(t.conn)
	}
	if err != nil {
		return fmt.Errorf("cannot remove table inet %s: %w", tableName, err)
	}
	return nil
}

// find returns the table that the kernel has, or nil. Call it before any other listing: it
// renews the socket's deadline and discards stale replies.
func (t *table) find() (*nftables.Table, error) {
	_ = t.conn.SetDeadline(time.Now().Add(tableTimeout)) // if the socket is broken, the request says so
	discardUnread(t.conn)
	found, err := t.lister.ListTableOfFamily(tableName, t.id.Family)
	if errors.Is(err, unix.ENOENT) {
		return nil, nil
	}
	return found, err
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
