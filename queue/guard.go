package queue

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"os"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
	"golang.org/x/time/rate"

	"aggfw/internal/netfilter/inspect"
	"aggfw/internal/netfilter/nft"
)

const (
	// restoreInterval limits the rate of restores, in case they fail or another program
	// undoes each one. The first restoreBurst are not delayed.
	restoreInterval = 100 * time.Millisecond
	restoreBurst    = 10

	// tableNameAttribute names the table in a message about any object.
	tableNameAttribute = 1
	newRule            = unix.NFNL_SUBSYS_NFTABLES<<8 | unix.NFT_MSG_NEWRULE
	endOfTransaction   = unix.NFNL_SUBSYS_NFTABLES<<8 | unix.NFT_MSG_NEWGEN
)

// subscribe returns a netlink socket that has joined some multicast groups.
func subscribe(family int, groups ...uint32) (*netlink.Conn, error) {
	var mask uint32
	for _, group := range groups {
		mask |= 1 << (group - 1)
	}
	return netlink.Dial(family, &netlink.Config{Groups: mask})
}

// listen subscribes to other programs' changes to nftables. A socket filter drops the
// events of the gateway's own changes, which could overrun the socket and so trigger one
// restore after another.
func (t *table) listen() (err error) {
	if t.events, err = subscribe(unix.NETLINK_NETFILTER, unix.NFNLGRP_NFTABLES); err != nil {
		return err
	}
	const portOffset = 12 // in struct nlmsghdr
	filter, err := bpf.Assemble([]bpf.Instruction{
		bpf.LoadAbsolute{Off: portOffset, Size: 4},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: binary.BigEndian.Uint32(nft.Native32(t.conn.PID())), SkipTrue: 1},
		bpf.RetConstant{Val: math.MaxUint32},
		bpf.RetConstant{Val: 0},
	})
	if err != nil {
		return err
	}
	return t.events.SetBPF(filter)
}

// commit makes the gateway's own changes. The caller holds mu.
//
// While anyone listens, the kernel takes 8 KiB for the event of each set element, and frees
// none before the transaction ends: 1.6 GB for 100,000 prefixes. So for many elements
// the gateway stops listening, and looks afterwards for what it may have missed.
func (t *table) commit(tx *nft.Transaction) error {
	if err := tx.Flush(); err != nil {
		return err
	}
	if !tx.HasManyElements() || t.events.LeaveGroup(unix.NFNLGRP_NFTABLES) != nil {
		return tx.Commit(t.conn)
	}
	err := tx.Commit(t.conn)
	if t.events.JoinGroup(unix.NFNLGRP_NFTABLES) != nil {
		t.events.Close() // so that the guard fails, and is not left deaf
	}
	if t.noteQueueRule(); !t.ruleCountsMatch() {
		_ = t.events.SetReadDeadline(time.Now()) // which wakes the guard
	}
	return err
}

// guard puts the table back whenever another program changes it.
func (t *table) guard(ctx context.Context) error {
	defer context.AfterFunc(ctx, func() { t.events.Close() })()
	pace := rate.NewLimiter(rate.Every(restoreInterval), restoreBurst)
	for changed := false; ; {
		seen, err := t.awaitChange()
		if ctx.Err() != nil || pace.Wait(ctx) != nil {
			return nil // stopping closed the socket
		} else if err != nil {
			return fmt.Errorf("listening for changes to nftables: %w", err)
		}
		_ = t.events.SetReadDeadline(time.Time{}) // fails only once it is closed
		// After an overrun the kernel says nothing more until the socket is empty.
		discardUnread(t.events)
		t.noteQueueRule() // one may have been among those events

		t.mu.Lock()
		if !t.protected {
			changed = changed || seen || !t.ruleCountsMatch()
			err = t.install()
		}
		t.mu.Unlock()
		if err != nil {
			_ = t.events.SetReadDeadline(time.Now().Add(restoreInterval))
			if t.restoreErr.Swap(&err) == nil {
				t.cfg.Logger.Error("nothing is being judged: the nftables table was changed and cannot be restored", "error", err)
			}
		} else if t.restoreErr.Store(nil); changed {
			changed = false
			t.restores.Add(1)
			t.cfg.Logger.Warn("restored the nftables table, which another program had changed", "table", "inet "+tableName)
		}
	}
}

// awaitChange blocks until the table must be installed again. seen is false if no change
// to the table was actually observed, as when a large transaction overran the socket and
// its events were lost.
func (t *table) awaitChange() (seen bool, _ error) {
	for {
		events, err := t.events.Receive()
		if errors.Is(err, unix.ENOBUFS) || errors.Is(err, os.ErrDeadlineExceeded) {
			return seen, nil
		} else if err != nil {
			return false, err
		}
		ended := false
		for _, m := range events {
			seen = seen || concernsTable(m)
			if m.Header.Type == newRule && inspect.DecodeRule(m).Queues != nil {
				t.noteQueueRule()
			}
			ended = m.Header.Type == endOfTransaction
		}
		if seen && ended {
			return true, nil
		} else if seen { // the end may have been lost
			_ = t.events.SetReadDeadline(time.Now().Add(restoreInterval))
		}
	}
}

// noteQueueRule says that another program may have added a rule that queues.
func (t *table) noteQueueRule() {
	select {
	case t.queueRules <- struct{}{}:
	default:
	}
}

// ruleCountsMatch reports whether each chain has the expected number of rules. It finds a
// flush, but is too weak to justify skipping a restore after lost events. The caller holds mu.
func (t *table) ruleCountsMatch() bool {
	if found, _ := t.find(); found == nil {
		return false
	}
	for _, c := range t.ruleset().chains {
		if rules, err := t.lister.GetRules(t.id, &c.Chain); err != nil || len(rules) != len(c.rules) {
			return false
		}
	}
	return true
}

func concernsTable(m netlink.Message) bool {
	if len(m.Data) < nfgenmsgLen || m.Data[0] != unix.NFPROTO_INET {
		return false
	}
	attributes, err := netlink.NewAttributeDecoder(m.Data[nfgenmsgLen:])
	for err == nil && attributes.Next() {
		if attributes.Type() == tableNameAttribute {
			return attributes.String() == tableName
		}
	}
	return false
}
