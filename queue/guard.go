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
)

const (
	// restoreInterval paces restores that fail, and a fight with a program that
	// undoes each one. The first restoreBurst come at once.
	restoreInterval = 100 * time.Millisecond
	restoreBurst    = 10

	nfgenmsgLen = 4
	// tableNameAttribute names the table in a message about any object.
	tableNameAttribute = 1
	endOfTransaction   = unix.NFNL_SUBSYS_NFTABLES<<8 | unix.NFT_MSG_NEWGEN
)

// subscribe returns a socket that hears one group's events.
func subscribe(family int, group uint32) (*netlink.Conn, error) {
	return netlink.Dial(family, &netlink.Config{Groups: 1 << (group - 1)})
}

// listen subscribes to the changes of other programs. The kernel filters out the
// gateway's own, which could overrun the socket and so call for more of the same.
func (t *table) listen() (err error) {
	if t.events, err = subscribe(unix.NETLINK_NETFILTER, unix.NFNLGRP_NFTABLES); err != nil {
		return err
	}
	const portOffset = 12 // in struct nlmsghdr
	filter, err := bpf.Assemble([]bpf.Instruction{
		bpf.LoadAbsolute{Off: portOffset, Size: 4},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: binary.BigEndian.Uint32(native32(t.conn.PID())), SkipTrue: 1},
		bpf.RetConstant{Val: math.MaxUint32},
		bpf.RetConstant{Val: 0},
	})
	if err != nil {
		return err
	}
	return t.events.SetBPF(filter)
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
		// After an overrun the kernel says nothing more until the socket is empty.
		discardUnread(t.events)
		changed = changed || seen || !t.looksWhole()

		var retry time.Time
		if err := t.install(); err != nil {
			retry = time.Now().Add(restoreInterval)
			if t.broken.Swap(&err) == nil {
				t.cfg.Logger.Error("nothing is being judged: the nftables table was changed and cannot be restored", "error", err)
			}
		} else if t.broken.Store(nil); changed {
			changed = false
			t.restores.Add(1)
			t.cfg.Logger.Warn("restored the nftables table, which another program had changed", "table", "inet "+tableName)
		}
		_ = t.events.SetReadDeadline(retry) // fails only once it is closed
	}
}

// awaitChange returns when the table must be installed again, and reports whether
// it saw a change. It may not have: a large transaction overruns the socket, and
// nobody knows what was in the events that were lost.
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
			ended = m.Header.Type == endOfTransaction
		}
		if seen && ended {
			return true, nil
		} else if seen { // the end may have been lost
			_ = t.events.SetReadDeadline(time.Now().Add(restoreInterval))
		}
	}
}

// looksWhole reports whether each chain has its number of rules. That is too weak
// a test to spare a restore, but tells whether to count one.
func (t *table) looksWhole() bool {
	t.prepare()
	for _, c := range newRuleset(t.cfg, t.id, t.steering).chains {
		if rules, err := t.nft.GetRules(t.id, &c.Chain); err != nil || len(rules) != len(c.rules) {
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
