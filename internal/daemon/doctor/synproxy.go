package doctor

import (
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"

	"aggfw/internal/daemon/admin"
	"aggfw/internal/netfilter/inspect"
)

// synproxies finds those that answer a client's SYN before the gateway has seen it.
func synproxies(rules *inspect.Ruleset, g Gateway) (findings []admin.Finding) {
	const check, effect = "synproxy", "answers SYNs before aggfw sees them, so the policy does not decide the options of those connections"
	proxies := otherProgramsRules(rules, "synproxy", "SYNPROXY")
	for _, r := range proxies {
		for _, base := range rules.BaseChainsOf(r) {
			message := fmt.Sprintf("SYNPROXY in %s (%s hook, priority %d) %s", r.Place(), base.Hook, base.Priority, effect)
			// nft_synproxy checks the checksum of an IPv6 segment as if it were IPv4's,
			// which fails for one that has come back from a queue.
			dropsIPv6 := r.Has("synproxy") && r.Family != unix.NFPROTO_IPV4 && !r.OnlyIPv4
			const moveIPv6 = `limit the statement to IPv4 with "meta nfproto ipv4", and use ip6tables' SYNPROXY for IPv6`
			cure := priorityBefore(rules, g, base.Priority)
			if dropsIPv6 {
				cure = moveIPv6 + ", as nft's drops the IPv6 SYNs that aggfw has seen; then " + cure
			}
			switch inspected := g.inspects(base.Hook); {
			case inspected && base.Priority <= g.Priority:
				findings = append(findings, problem(check, message, cure))
			case inspected && dropsIPv6:
				findings = append(findings, problem(check,
					"the synproxy statement in "+r.Place()+" drops each IPv6 SYN that aggfw has seen, in a dry run too, through a fault of the kernel", moveIPv6))
			case !inspected && base.Hook == "forward" && g.inspects("output"): // it sees the proxy's own segments
				findings = append(findings, problem(check, message, cure+"; and add forward to hooks"))
			}
		}
	}
	const legacyFilter = 0 // the priority of its chains
	if len(proxies) == 0 && g.Priority >= legacyFilter && !LegacyIsReadable() && synproxyHasAnswered() {
		findings = append(findings, problem(check,
			"the kernel has counted SYNs for a SYNPROXY, which may be in legacy iptables, whose rules only root can read; there it "+effect,
			"run aggfw doctor as root to find it, or "+priorityBefore(rules, g, legacyFilter)))
	}
	return findings
}

// LegacyIsReadable reports whether the rules of legacy iptables, if the kernel has
// any, are among those that Examine sees.
func LegacyIsReadable() bool {
	for _, name := range []string{"ip_tables_names", "ip6_tables_names"} {
		if _, err := os.ReadFile("/proc/thread-self/net/" + name); os.IsPermission(err) {
			return false
		}
	}
	return true
}

// synproxyHasAnswered reads the column syn_received, which has a row for each CPU.
func synproxyHasAnswered() bool {
	counters, _ := os.ReadFile("/proc/thread-self/net/stat/synproxy")
	for line := range strings.Lines(string(counters)) {
		var entries, received uint32
		if _, err := fmt.Sscanf(line, "%x %x", &entries, &received); err == nil && received > 0 {
			return true
		}
	}
	return false
}
