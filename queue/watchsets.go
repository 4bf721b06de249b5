package queue

import (
	"context"
	"encoding/binary"
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/google/nftables"
	"golang.org/x/sys/unix"

	"aggfw/internal/netfilter/nft"
)

// This file keeps the kernel's sets of watched connections in step with watches.

// appendKey appends what nft.Connection loads from a segment.
func appendKey(key []byte, sender, receiver netip.AddrPort) []byte {
	for _, end := range [...]netip.AddrPort{sender, receiver} {
		key = append(binary.BigEndian.AppendUint16(appendAddr(key, end.Addr()), end.Port()), 0, 0)
	}
	return key
}

// elements returns the keys of both directions.
func (c connection) elements(followed bool) []nftables.SetElement {
	elements := make([]nftables.SetElement, 2)
	for i := range elements {
		elements[i].Key = appendKey(nil, c[i], c[1-i])
		if followed {
			elements[i].Comment = followedComment
		}
	}
	if c[0] == c[1] { // a socket that is connected to itself
		return elements[:1]
	}
	return elements
}

// parseElement undoes elements.
func parseElement(e nftables.SetElement) (c connection, followed, ok bool) {
	half := len(e.Key) / 2
	if half != 4+4 && half != 16+4 {
		return c, false, false
	}
	for i := range c {
		end := e.Key[i*half:][:half]
		addr, _ := netip.AddrFromSlice(end[:half-4])
		c[i] = netip.AddrPortFrom(addr, binary.BigEndian.Uint16(end[half-4:]))
	}
	c, _ = connectionOf(c[0], c[1])
	return c, e.Comment == followedComment, true
}

// elements returns the whole content of the set of each family.
func (ws *watches) elements() (sets [len(families)][]nftables.SetElement) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	for _, c := range append(ws.transient.Keys(), ws.established.Keys()...) {
		w, _ := ws.find(c)
		sets[c.family()] = append(sets[c.family()], c.elements(w.followed)...)
	}
	return sets
}

// expireWatches keeps timed-out connections out of the table until ctx ends.
func (t *table) expireWatches(ctx context.Context) error {
	ticker := time.NewTicker(transientTimeout / 8)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return nil
		case now := <-ticker.C:
			for more := true; more; t.commitWatches(now) {
				more = t.watches.expire(now)
			}
		}
	}
}

// commitWatches brings the kernel's sets up to date with t.watches. A failure means that
// another program has changed the table, whose restore has the sets too.
func (t *table) commitWatches(now time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, change := range t.watches.takeChanges() {
		command := controlRelease
		if change.exists {
			command = controlWatch
		}
		// Only a transaction can give an element the comment of a followed connection.
		if !change.followed && t.control.send(change.connection, command) {
			continue
		}
		// These calls fail only for an anonymous set.
		tx, set, elements := nft.NewTransaction(), watchedSets(t.id)[change.family()], change.elements(change.followed)
		if change.existed {
			// Add before deleting, since a restore may have left the elements out already.
			_, _ = tx.SetAddElements(set, elements), tx.SetDeleteElements(set, change.elements(false))
		}
		if change.exists {
			_ = tx.SetAddElements(set, elements)
		}
		if err := tx.Commit(t.conn); err != nil {
			t.cfg.Logger.Debug("cannot change the watched connections", "error", err)
		}
	}
	if watching := t.needsWatching(now); watching != t.installed.watching {
		if err := t.setWatching(watching); err != nil {
			t.cfg.Logger.Warn("cannot change the rules for watched connections; this is tried again", "watching", watching, "error", err)
		}
	}
}

// lacksWatches reports whether a watched connection is missing from the kernel's sets. It asks
// for each, since a listing of a set that changes meanwhile may skip any element.
func (t *table) lacksWatches(r *nft.Reader) bool {
	sets := watchedSets(t.id)
	lacks := func(c connection) bool {
		name := sets[c.family()].Name
		return errors.Is(r.Ask(func(int, nft.Attributes) {},
			nft.ElementRequest(tableName, name, appendKey(nil, c[0], c[1])), nft.ElementRequest(tableName, name, appendKey(nil, c[1], c[0]))), unix.ENOENT)
	}
	return slices.ContainsFunc(t.watches.connections(), func(c connection) bool {
		if !lacks(c) {
			return false
		}
		t.mu.Lock() // so that no change is on its way to the kernel
		defer t.mu.Unlock()
		return t.watches.isCommitted(c) && lacks(c)
	})
}
