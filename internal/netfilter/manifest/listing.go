package manifest

import (
	"encoding/binary"
	"hash/maphash"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"aggfw/internal/netfilter/nft"
)

// Attributes that package unix lacks, from linux/netfilter/nf_tables.h.
const (
	tableHandle = 4
	setHandle   = 16
)

var seed = maphash.MakeSeed()

// A listing has the parts that the kernel lists.
type listing map[part]tally

// list reads all but the elements of sets. It fails with ENOENT if there is no table.
func (m *Manifest) list(r *nft.Reader) (listing, error) {
	listed := listing{}
	for _, kind := range []int{
		unix.NFT_MSG_GETTABLE, unix.NFT_MSG_GETRULE, unix.NFT_MSG_GETCHAIN, unix.NFT_MSG_GETSET, unix.NFT_MSG_GETOBJ, unix.NFT_MSG_GETFLOWTABLE,
	} {
		flags := netlink.Dump
		if kind == unix.NFT_MSG_GETTABLE {
			flags = 0
		}
		err := r.Ask(func(_ int, a nft.Attributes) {
			if a.Find(nft.TableAttribute).AsText() == m.table { // the kernel lists the chains of every table
				listed.add(kind, a)
			}
		}, nft.Request(kind, flags, m.table, nil))
		if err != nil {
			return nil, err
		}
	}
	return listed, nil
}

// add records one object. Its digest leaves out what changes without an edit, such as counts.
func (l listing) add(kind int, a nft.Attributes) {
	digest := func(attributes ...uint16) uint64 {
		var h maphash.Hash
		h.SetSeed(seed)
		for _, attribute := range attributes {
			h.Write(a.Find(attribute))
		}
		return h.Sum64()
	}
	switch kind {
	case unix.NFT_MSG_GETTABLE:
		l[part{kind: kind}] = tally{digest: digest(tableHandle, unix.NFTA_TABLE_FLAGS)}
	case unix.NFT_MSG_GETCHAIN:
		l[part{kind, a.Find(unix.NFTA_CHAIN_NAME).AsText()}] = tally{digest: digest(unix.NFTA_CHAIN_HANDLE, unix.NFTA_CHAIN_POLICY)}
	case unix.NFT_MSG_GETSET:
		if !isAnonymous(a) {
			l[part{kind, a.Find(unix.NFTA_SET_NAME).AsText()}] = tally{digest: digest(setHandle, unix.NFTA_SET_TIMEOUT, unix.NFTA_SET_GC_INTERVAL, unix.NFTA_SET_DESC)}
		}
	case unix.NFT_MSG_GETRULE:
		rules := part{kind, a.Find(unix.NFTA_RULE_CHAIN).AsText()}
		l[rules] = l[rules].withRule(a)
	default: // no manifest has one
		l[part{kind: kind}] = tally{}
	}
}

// withRule adds the next rule of a chain. A rule that has been replaced keeps its handle.
func (t tally) withRule(rule nft.Attributes) tally {
	var h maphash.Hash
	h.SetSeed(seed)
	h.Write(binary.BigEndian.AppendUint64(nil, t.digest))
	h.Write(rule.Find(unix.NFTA_RULE_HANDLE))
	rule.Find(unix.NFTA_RULE_EXPRESSIONS).Each(func(_ uint16, expression nft.Attributes) {
		if name := expression.Find(unix.NFTA_EXPR_NAME); string(name) == "counter\x00" {
			expression = name
		}
		h.Write(expression)
	})
	return tally{count: t.count + 1, digest: h.Sum64()}
}
