// Package manifest lists what aggfw has put into its nftables table, and tells whether the
// kernel still has just that.
//
// A manifest is made from the changes that were sent. One read back from the kernel
// could already have another program's edit in it.
package manifest

import (
	"maps"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"aggfw/internal/netfilter/nft"
)

// A Manifest describes a table of the inet family after one transaction. It never changes.
type Manifest struct {
	table string
	flags uint32
	// policies has every chain, with 0 for one that is no base chain.
	policies map[string]uint32
	// rules has the number of rules in each chain that has any.
	rules map[string]int
	// sets has every named set, and elements those that no rule fills.
	sets     map[string]bounds
	elements map[string]elements
}

// bounds are what can be changed in a set's definition while rules use it. Either may be 0.
type bounds struct {
	size    uint32
	timeout time.Duration
}

// New returns the manifest of a table that does not exist yet.
func New(table string) *Manifest {
	return &Manifest{table: table, policies: map[string]uint32{}, rules: map[string]int{}, sets: map[string]bounds{}, elements: map[string]elements{}}
}

// After returns the manifest of the table after some changes. They may empty a chain or a
// set, but not remove single rules or elements. Each rule must have nft.Signature.
func (m *Manifest) After(changes []netlink.Message) *Manifest {
	next := &Manifest{m.table, m.flags, maps.Clone(m.policies), maps.Clone(m.rules), maps.Clone(m.sets), maps.Clone(m.elements)}
	for _, change := range changes {
		next.apply(nft.Decode(change))
	}
	return next
}

func (m *Manifest) apply(kind int, a nft.Attributes) {
	switch kind {
	case unix.NFT_MSG_NEWTABLE:
		m.flags = a.Find(unix.NFTA_TABLE_FLAGS).AsNumber()
	case unix.NFT_MSG_NEWCHAIN:
		m.policies[a.Find(unix.NFTA_CHAIN_NAME).AsText()] = a.Find(unix.NFTA_CHAIN_POLICY).AsNumber()
	case unix.NFT_MSG_DELCHAIN:
		delete(m.policies, a.Find(unix.NFTA_CHAIN_NAME).AsText())
	case unix.NFT_MSG_NEWRULE:
		m.rules[a.Find(unix.NFTA_RULE_CHAIN).AsText()]++
	case unix.NFT_MSG_DELRULE:
		delete(m.rules, a.Find(unix.NFTA_RULE_CHAIN).AsText())
	case unix.NFT_MSG_NEWSET:
		if name := a.Find(unix.NFTA_SET_NAME).AsText(); !hasFlag(a, unix.NFT_SET_ANONYMOUS) {
			if m.sets[name] = boundsOf(a); !hasFlag(a, unix.NFT_SET_EVAL) {
				m.elements[name] = elements{}
			}
		}
	case unix.NFT_MSG_DELSET:
		delete(m.sets, a.Find(unix.NFTA_SET_NAME).AsText())
		delete(m.elements, a.Find(unix.NFTA_SET_NAME).AsText())
	case unix.NFT_MSG_NEWSETELEM, unix.NFT_MSG_DELSETELEM:
		name := a.Find(unix.NFTA_SET_ELEM_LIST_SET).AsText()
		if before, listed := m.elements[name]; listed && kind == unix.NFT_MSG_NEWSETELEM {
			m.elements[name] = before.with(a)
		} else if listed {
			m.elements[name] = elements{}
		}
	}
}

func hasFlag(set nft.Attributes, flag uint32) bool {
	return set.Find(unix.NFTA_SET_FLAGS).AsNumber()&flag != 0
}

func boundsOf(set nft.Attributes) bounds {
	return bounds{set.Find(unix.NFTA_SET_DESC, unix.NFTA_SET_DESC_SIZE).AsNumber(), set.Find(unix.NFTA_SET_TIMEOUT).AsMilliseconds()}
}
