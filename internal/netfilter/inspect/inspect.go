// Package inspect reads the firewall rules of the caller's network namespace,
// whoever made them: nftables, iptables over nftables, and legacy iptables. It
// changes nothing, and tells what a rule does, but little of what it matches.
package inspect

import (
	"fmt"
	"slices"

	"golang.org/x/sys/unix"
)

// A Rule is one rule of any firewall.
type Rule struct {
	// Family is one of unix.NFPROTO_*.
	Family       uint8
	Table, Chain string
	// Legacy says that the rule is legacy iptables', which nft does not list.
	Legacy bool
	// Statements has the kernel's names for the rule's nftables expressions, such as
	// "synproxy", and for its iptables target, such as "SYNPROXY". A statement that sets
	// or resets a TCP option is "edit_option", and CT --notrack is "NOTRACK".
	Statements []string
	// NotTCP says that an nftables rule matches only protocols other than TCP.
	NotTCP bool
	// OnlyIPv4 says that a rule in an inet table matches only IPv4.
	OnlyIPv4 bool
	// Jump is the chain that the rule jumps or goes to, if it names one.
	Jump string
	// Queues, if not nil, is where the rule sends packets.
	Queues *Queues

	// objectMap names the map from which the rule takes an object.
	objectMap string
}

// Queues is a range of NFQUEUE numbers.
type Queues struct {
	First, Last uint16
	// Bypass says that packets pass while no program has bound the queue.
	Bypass bool
}

// Overlaps reports whether any of count queues from first is in the range.
func (q *Queues) Overlaps(first uint16, count int) bool {
	return q != nil && q.Last >= first && int(q.First) < int(first)+count
}

func queueRange(first, count uint16, bypass bool) *Queues {
	return &Queues{First: first, Last: first + max(count, 1) - 1, Bypass: bypass}
}

// Has reports whether the rule has any of these statements.
func (r *Rule) Has(statements ...string) bool {
	return slices.ContainsFunc(r.Statements, func(s string) bool { return slices.Contains(statements, s) })
}

// IsOwn reports whether the rule is in aggfw's table.
func (r *Rule) IsOwn() bool { return r.Family == unix.NFPROTO_INET && r.Table == "aggfw" }

// Place says where an operator finds the rule.
func (r *Rule) Place() string {
	switch {
	case r.Legacy && r.Family == unix.NFPROTO_IPV6:
		return fmt.Sprintf("ip6tables-legacy -t %s, chain %s", r.Table, r.Chain)
	case r.Legacy:
		return fmt.Sprintf("iptables-legacy -t %s, chain %s", r.Table, r.Chain)
	}
	return fmt.Sprintf("table %s %s, chain %s", FamilyName(r.Family), r.Table, r.Chain)
}

// FamilyName returns nft's word for one of unix.NFPROTO_*.
func FamilyName(family uint8) string {
	return map[uint8]string{
		unix.NFPROTO_INET: "inet", unix.NFPROTO_IPV4: "ip", unix.NFPROTO_IPV6: "ip6",
		unix.NFPROTO_ARP: "arp", unix.NFPROTO_BRIDGE: "bridge", unix.NFPROTO_NETDEV: "netdev",
	}[family]
}

// Rules returns every rule. It needs CAP_NET_ADMIN.
func Rules() ([]Rule, error) {
	rules, err := NftablesRules()
	if err != nil {
		return nil, err
	}
	legacy, err := LegacyRules()
	return append(rules, legacy...), err
}
