package inspect

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"aggfw/internal/netfilter/nft"
)

// A Ruleset is every rule that is in force, and the chains by which packets enter.
type Ruleset struct {
	Rules      []Rule
	BaseChains []BaseChain
}

// A BaseChain is a chain that the kernel calls at a hook of IPv4, IPv6 or both.
type BaseChain struct {
	// Rule has the chain's place, and no statements.
	Rule
	// Hook is nft's word for it, such as "forward".
	Hook     string
	Priority int32
}

type tableID struct {
	family uint8
	name   string
	legacy bool
}

func (r *Rule) table() tableID { return tableID{r.Family, r.Table, r.Legacy} }

// legacyPriorities are those of the tables that can hold any target. The chains of
// the nat table see only a connection's first packet.
var legacyPriorities = map[string]int32{"raw": -300, "mangle": -150, "filter": 0, "security": 50}

// Read returns the ruleset, less the dormant tables. It needs CAP_NET_ADMIN.
func Read() (*Ruleset, error) {
	rules, err := Rules()
	if err != nil {
		return nil, err
	}
	s := &Ruleset{Rules: rules}
	for _, step := range []func() error{s.addBaseChains, s.resolveObjectMaps, s.removeDormant} {
		if err := step(); err != nil {
			return nil, fmt.Errorf("cannot list the nftables ruleset: %w", err)
		}
	}
	return s, nil
}

func (s *Ruleset) addBaseChains() error {
	messages, err := dump(unix.NFT_MSG_GETCHAIN)
	for _, m := range messages {
		family, chain := m.Data[0], nft.Attributes(m.Data[nfgenmsgLen:])
		hook := chain.Find(unix.NFTA_CHAIN_HOOK)
		number := int(hook.Find(unix.NFTA_HOOK_HOOKNUM).AsNumber())
		if len(hook) != 0 && number < len(builtinChains) && slices.Contains([]uint8{unix.NFPROTO_INET, unix.NFPROTO_IPV4, unix.NFPROTO_IPV6}, family) {
			s.BaseChains = append(s.BaseChains, BaseChain{
				Rule: Rule{Family: family, Table: chain.Find(unix.NFTA_CHAIN_TABLE).AsText(), Chain: chain.Find(unix.NFTA_CHAIN_NAME).AsText()},
				Hook: strings.ToLower(builtinChains[number]), Priority: int32(hook.Find(unix.NFTA_HOOK_PRIORITY).AsNumber()),
			})
		}
	}
	// A built-in chain always has one rule, its policy, and its rules are adjacent.
	for i, r := range s.Rules {
		priority, known := legacyPriorities[r.Table]
		if r.Legacy && known && slices.Contains(builtinChains[:], r.Chain) && (i == 0 || s.Rules[i-1].Place() != r.Place()) {
			s.BaseChains = append(s.BaseChains, BaseChain{
				Rule: Rule{Family: r.Family, Table: r.Table, Chain: r.Chain, Legacy: true}, Hook: strings.ToLower(r.Chain), Priority: priority,
			})
		}
	}
	return err
}

// resolveObjectMaps finds the rules that take a synproxy from a map.
func (s *Ruleset) resolveObjectMaps() error {
	messages, err := dump(unix.NFT_MSG_GETSET)
	for _, m := range messages {
		set := nft.Attributes(m.Data[nfgenmsgLen:])
		if set.Find(unix.NFTA_SET_OBJ_TYPE).AsNumber() != unix.NFT_OBJECT_SYNPROXY {
			continue
		}
		table := tableID{family: m.Data[0], name: set.Find(unix.NFTA_SET_TABLE).AsText()}
		for i := range s.Rules {
			if r := &s.Rules[i]; r.table() == table && r.objectMap == set.Find(unix.NFTA_SET_NAME).AsText() {
				r.Statements = append(r.Statements, "synproxy")
			}
		}
	}
	return err
}

func (s *Ruleset) removeDormant() error {
	messages, err := dump(unix.NFT_MSG_GETTABLE)
	for _, m := range messages {
		if table := nft.Attributes(m.Data[nfgenmsgLen:]); table.Find(unix.NFTA_TABLE_FLAGS).AsNumber()&unix.NFT_TABLE_F_DORMANT != 0 {
			dormant := tableID{family: m.Data[0], name: table.Find(unix.NFTA_TABLE_NAME).AsText()}
			s.Rules = slices.DeleteFunc(s.Rules, func(r Rule) bool { return r.table() == dormant })
			s.BaseChains = slices.DeleteFunc(s.BaseChains, func(c BaseChain) bool { return c.table() == dormant })
		}
	}
	return err
}

// BaseChainsOf returns the base chains from which packets can reach a rule. Verdict maps
// are not read, so if no jump leads to the rule's chain, it returns the table's base
// chains that lead to any lookup.
func (s *Ruleset) BaseChainsOf(r *Rule) []BaseChain {
	callers, lookups := map[string][]string{}, map[string]bool{}
	for i := range s.Rules {
		if other := &s.Rules[i]; other.table() == r.table() {
			callers[other.Jump] = append(callers[other.Jump], other.Chain)
			if other.Has("lookup") {
				lookups[other.Chain] = true
			}
		}
	}
	baseChainsReaching := func(chains ...string) (found []BaseChain) {
		reached := map[string]bool{}
		for len(chains) > 0 {
			chain := chains[0]
			if chains = chains[1:]; !reached[chain] {
				reached[chain] = true
				chains = append(chains, callers[chain]...)
			}
		}
		for _, base := range s.BaseChains {
			if base.table() == r.table() && reached[base.Chain] {
				found = append(found, base)
			}
		}
		return found
	}
	if found := baseChainsReaching(r.Chain); len(found) > 0 {
		return found
	}
	return baseChainsReaching(slices.Collect(maps.Keys(lookups))...)
}
