// Package manifest lists what a program has put into its nftables table, and tells
// whether the kernel still has just that.
package manifest

import (
	"errors"
	"maps"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"aggfw/internal/netfilter/nft"
)

// A Manifest describes a table of the inet family after one transaction. It never changes.
type Manifest struct {
	table string
	parts map[part]tally
}

// A part is something in the table, with the kind of message that lists it. A chain's rules
// are one part, and so are the elements of a set.
type part struct {
	kind int
	name string
}

// A tally sums up a part.
//
// The count is known from the changes that were sent, and so is the digest of elements. The
// kernel lists all else in a form of its own, so those digests are read just after the
// transaction. One that could not be read is 0.
type tally struct {
	count  int
	digest uint64
	// first is the key of a set's first element.
	first string
}

// New returns the manifest of a table that does not exist yet.
func New(table string) *Manifest { return &Manifest{table: table, parts: map[part]tally{}} }

// After returns the manifest of the table after some changes, which have just been made.
// They may empty a chain or a set, but not remove single rules or elements.
func (m *Manifest) After(changes []netlink.Message, r *nft.Reader) *Manifest {
	next := &Manifest{table: m.table, parts: maps.Clone(m.parts)}
	for _, change := range changes {
		next.apply(nft.Decode(change))
	}
	listed, err := next.list(r)
	for p, t := range next.parts {
		if err == nil && p.kind != unix.NFT_MSG_GETSETELEM && t.digest == 0 {
			next.parts[p] = tally{count: t.count, digest: listed[p].digest}
		}
	}
	return next
}

func (m *Manifest) apply(kind int, a nft.Attributes) {
	chain := part{unix.NFT_MSG_GETCHAIN, a.Find(unix.NFTA_CHAIN_NAME).AsText()}
	rules := part{unix.NFT_MSG_GETRULE, a.Find(unix.NFTA_RULE_CHAIN).AsText()}
	set := part{unix.NFT_MSG_GETSET, a.Find(unix.NFTA_SET_NAME).AsText()}
	elements := part{unix.NFT_MSG_GETSETELEM, a.Find(unix.NFTA_SET_ELEM_LIST_SET).AsText()}
	switch kind {
	case unix.NFT_MSG_NEWTABLE:
		m.parts[part{kind: unix.NFT_MSG_GETTABLE}] = tally{}
	case unix.NFT_MSG_NEWCHAIN:
		if _, exists := m.parts[chain]; !exists {
			m.parts[chain] = tally{}
		}
	case unix.NFT_MSG_DELCHAIN:
		delete(m.parts, chain)
	case unix.NFT_MSG_NEWRULE:
		m.parts[rules] = tally{count: m.parts[rules].count + 1}
	case unix.NFT_MSG_DELRULE:
		delete(m.parts, rules)
	case unix.NFT_MSG_NEWSET:
		if !isAnonymous(a) {
			m.parts[set] = tally{}
			if filledByRules := a.Find(unix.NFTA_SET_FLAGS).AsNumber()&unix.NFT_SET_EVAL != 0; !filledByRules {
				m.parts[part{elements.kind, set.name}] = tally{}
			}
		}
	case unix.NFT_MSG_DELSET:
		delete(m.parts, set)
		delete(m.parts, part{elements.kind, set.name})
	case unix.NFT_MSG_NEWSETELEM:
		if t, listed := m.parts[elements]; listed {
			m.parts[elements] = t.withElements(a)
		}
	case unix.NFT_MSG_DELSETELEM:
		if _, listed := m.parts[elements]; listed {
			m.parts[elements] = tally{}
		}
	}
}

// isAnonymous reports whether a set belongs to a rule. The kernel lets nobody edit such a set.
func isAnonymous(set nft.Attributes) bool {
	return set.Find(unix.NFTA_SET_FLAGS).AsNumber()&unix.NFT_SET_ANONYMOUS != 0
}

// TableIsGone reports whether the table has been deleted, even if another has taken its
// name. It takes one short request.
func (m *Manifest) TableIsGone(r *nft.Reader) bool {
	table, listed := part{kind: unix.NFT_MSG_GETTABLE}, listing{}
	err := r.Ask(func(_ int, a nft.Attributes) { listed.add(table.kind, a) }, nft.Request(table.kind, 0, m.table, nil))
	return errors.Is(err, unix.ENOENT) || err == nil && m.differs(table, listed[table])
}

// RulesDiffer reports whether anything in the table has changed but the elements of its sets.
//
// A listing comes in pieces, and a transaction between two of them can make the kernel skip
// or repeat a chain of any table. So only rules are missed if they are absent. Nothing
// that a rule uses can go without it.
func (m *Manifest) RulesDiffer(r *nft.Reader) (bool, error) {
	listed, err := m.list(r)
	if errors.Is(err, unix.ENOENT) {
		return true, nil
	} else if err != nil {
		return false, err
	}
	for p, t := range listed {
		if m.differs(p, t) {
			return true, nil
		}
	}
	for p := range m.parts {
		if _, found := listed[p]; !found && p.kind == unix.NFT_MSG_GETRULE {
			return true, nil
		}
	}
	return false, nil
}

func (m *Manifest) differs(p part, found tally) bool {
	want, known := m.parts[p]
	return !known || found.count != want.count || want.digest != 0 && found.digest != want.digest
}
