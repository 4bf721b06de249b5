package manifest

import (
	"bytes"
	"errors"
	"maps"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"aggfw/internal/netfilter/nft"
)

// TableIsGone reports whether the kernel has no such table. It takes one short request.
func (m *Manifest) TableIsGone(r *nft.Reader) bool {
	return errors.Is(r.Ask(func(int, nft.Attributes) {}, nft.Request(unix.NFT_MSG_GETTABLE, 0, m.table, nil)), unix.ENOENT)
}

// RulesDiffer reports whether the table has changed in anything but single elements of sets.
//
// A listing comes in pieces, and a transaction between two of them can make the kernel skip
// or repeat a chain of any table. So only rules are missed if they are absent. Nothing
// that a rule uses can go without it.
func (m *Manifest) RulesDiffer(r *nft.Reader) (differ bool, _ error) {
	rules := map[string]int{}
	for _, kind := range []int{
		unix.NFT_MSG_GETTABLE, unix.NFT_MSG_GETRULE, unix.NFT_MSG_GETCHAIN, unix.NFT_MSG_GETSET, unix.NFT_MSG_GETOBJ, unix.NFT_MSG_GETFLOWTABLE,
	} {
		flags := netlink.Dump
		if kind == unix.NFT_MSG_GETTABLE {
			flags = 0
		}
		err := r.Ask(func(_ int, a nft.Attributes) {
			if a.Find(nft.TableAttribute).AsText() != m.table { // the kernel lists the chains of every table
				return
			}
			if differ = differ || !m.has(kind, a); kind == unix.NFT_MSG_GETRULE {
				rules[a.Find(unix.NFTA_RULE_CHAIN).AsText()]++
			}
		}, nft.Request(kind, flags, m.table, nil))
		if err != nil {
			return missing(err)
		}
	}
	if differ || !maps.Equal(rules, m.rules) {
		return true, nil
	}
	return m.anySetFlushed(r)
}

// has reports whether an object in a listing is one of the manifest's.
func (m *Manifest) has(listing int, a nft.Attributes) bool {
	switch listing {
	case unix.NFT_MSG_GETTABLE:
		return a.Find(unix.NFTA_TABLE_FLAGS).AsNumber() == m.flags
	case unix.NFT_MSG_GETRULE:
		return bytes.HasSuffix(a.Find(unix.NFTA_RULE_USERDATA), nft.Signature)
	case unix.NFT_MSG_GETCHAIN:
		policy, known := m.policies[a.Find(unix.NFTA_CHAIN_NAME).AsText()]
		return known && a.Find(unix.NFTA_CHAIN_POLICY).AsNumber() == policy
	case unix.NFT_MSG_GETSET:
		const longestTick = 10 * time.Millisecond // to which the kernel rounds a timeout
		want, known := m.sets[a.Find(unix.NFTA_SET_NAME).AsText()]
		found := boundsOf(a)
		// An anonymous set belongs to its rule, and the kernel lets nobody edit it.
		return hasFlag(a, unix.NFT_SET_ANONYMOUS) || known && (want.size == 0 || found.size == want.size) && (found.timeout-want.timeout).Abs() <= longestTick
	}
	return false
}

// missing takes the kernel's word that something is not there for a difference.
func missing(err error) (differ bool, _ error) {
	if errors.Is(err, unix.ENOENT) {
		return true, nil
	}
	return false, err
}
