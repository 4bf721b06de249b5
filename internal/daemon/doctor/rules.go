package doctor

import (
	"fmt"
	"math"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"aggfw/internal/daemon/admin"
	"aggfw/internal/daemon/config"
	"aggfw/internal/netfilter/inspect"
)

// otherProgramsRules returns one rule from each of other programs' chains that has a
// statement, and can match TCP.
func otherProgramsRules(rules *inspect.Ruleset, statements ...string) (found []*inspect.Rule) {
	for i := range rules.Rules {
		r := &rules.Rules[i]
		if r.IsOwn() || r.NotTCP || !r.Has(statements...) {
			continue
		}
		if len(found) == 0 || found[len(found)-1].Place() != r.Place() {
			found = append(found, r)
		}
	}
	return found
}

func placesOf(rules []*inspect.Rule) string {
	var names []string
	for _, r := range rules {
		names = append(names, r.Place())
	}
	return joinFirstFew(names, "; ")
}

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

// priorityBefore says how to have the gateway's chains run before one at a priority.
func priorityBefore(rules *inspect.Ruleset, g Gateway, other int32) string {
	const gap = 10
	if other <= config.MinPriority {
		return fmt.Sprintf("give that chain a priority above aggfw's, which is %d", g.Priority)
	}
	return fmt.Sprintf("set queue.priority: %d, so that aggfw comes first, and restart it", freePriority(rules, g, max(other-gap, config.MinPriority)))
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

// forwardHookBypasses finds the rules that take forwarded packets past the forward hook.
func forwardHookBypasses(rules *inspect.Ruleset, g Gateway) (findings []admin.Finding) {
	if !g.inspects("forward") {
		return nil
	}
	if found := otherProgramsRules(rules, "flow_offload", "FLOWOFFLOAD"); len(found) > 0 {
		findings = append(findings, problem("flowtable",
			"a flowtable ("+placesOf(found)+") takes connections past the forward hook after their handshake: "+
				"watches, inspect_kinds, EDO and Inner Space see none of their later segments",
			`leave TCP out of the rule, as in "meta l4proto udp flow add @NAME", or at least the hosts whose later segments matter`))
	}
	if found := otherProgramsRules(rules, "fwd"); len(found) > 0 {
		findings = append(findings, problem("fwd",
			"a fwd statement ("+placesOf(found)+") sends packets from one interface to another past every hook, so they are not judged",
			"leave TCP out of the rule, and route or bridge it"))
	}
	if found := otherProgramsRules(rules, "tproxy", "TPROXY"); len(found) > 0 && !g.inspects("input") {
		findings = append(findings, problem("tproxy",
			"a transparent proxy ("+placesOf(found)+") ends connections on this host, so they never reach the forward hook and are not judged",
			"set hooks: [forward, input, output]"))
	}
	return findings
}

// notrackRules finds notrack rules. The gateway needs conntrack only to reassemble
// fragments, so they hide traffic only from a chain that runs before that.
func notrackRules(rules *inspect.Ruleset, g Gateway) (findings []admin.Finding) {
	const check, reassembly = "notrack", -400 // NF_IP_PRI_CONNTRACK_DEFRAG
	if !g.Conntrack {
		return nil
	}
	var early, late []*inspect.Rule
	for _, r := range otherProgramsRules(rules, "notrack", "NOTRACK") {
		if slices.ContainsFunc(rules.BaseChainsOf(r), func(c inspect.BaseChain) bool { return c.Priority <= reassembly }) {
			early = append(early, r)
		} else {
			late = append(late, r)
		}
	}
	if len(early) > 0 {
		findings = append(findings, problem(check,
			"notrack ("+placesOf(early)+") runs before IP fragments are reassembled, so a segment that is sent in fragments cannot be judged whole",
			"give that chain the priority raw (-300)"))
	}
	if len(late) > 0 {
		findings = append(findings, note(check,
			"notrack ("+placesOf(late)+") keeps some traffic from conntrack; aggfw still judges it, but turns conntrack on for all the rest",
			"if this host should track nothing, set conntrack: false"))
	}
	return findings
}

// queuesInUse finds the gateway's queue numbers in other programs' rules, or bound by
// other programs.
func queuesInUse(rules *inspect.Ruleset, g Gateway) (findings []admin.Finding) {
	const check = "queue"
	var own, others []*inspect.Queues
	var colliding []*inspect.Rule
	var numbers []string
	for i := range rules.Rules {
		switch r := &rules.Rules[i]; {
		case r.Queues == nil:
		case r.IsOwn():
			own = append(own, r.Queues)
		default:
			if others = append(others, r.Queues); r.Queues.Overlaps(g.FirstQueue, g.Queues) {
				colliding, numbers = append(colliding, r), append(numbers, fmt.Sprint(max(r.Queues.First, g.FirstQueue)))
			}
		}
	}
	var held []string
	bound, _ := inspect.BoundQueues() // only root can read them, but a failed start names the queue too
	for _, number := range bound {
		q := &inspect.Queues{First: number, Last: number}
		if others = append(others, q); !g.Running && q.Overlaps(g.FirstQueue, g.Queues) && !anyOverlaps(own, number, 1) {
			held = append(held, fmt.Sprint(number))
		}
	}
	free := g.FirstQueue
	for tries := 0; anyOverlaps(others, free, g.Queues) && tries < 1000; tries++ {
		free = uint16((int(free) + 300) % (math.MaxUint16 - 300))
	}
	cure := fmt.Sprintf("set queue.first: %d, from where the numbers are free", free)
	if len(colliding) > 0 {
		effect := "so aggfw takes other numbers"
		if g.Running && slices.ContainsFunc(colliding, func(r *inspect.Rule) bool { return r.Queues.Overlaps(g.InForce.FirstQueue, g.Queues) }) {
			effect = "so aggfw may accept packets that the other program is there to stop"
		}
		findings = append(findings, problem(check, fmt.Sprintf("another program's rule (%s) sends packets to queue %s, which queue.first asks for, %s",
			placesOf(colliding), joinFirstFew(numbers, ", "), effect), cure))
	}
	if len(held) > 0 {
		findings = append(findings, problem(check, fmt.Sprintf("another program holds queue %s, which queue.first asks for", joinFirstFew(held, ", ")), cure))
	}
	return findings
}

func anyOverlaps(ranges []*inspect.Queues, first uint16, count int) bool {
	return slices.ContainsFunc(ranges, func(q *inspect.Queues) bool { return q.Overlaps(first, count) })
}

// priorityInUse finds the chains whose order against the gateway's is left to chance.
func priorityInUse(rules *inspect.Ruleset, g Gateway) []admin.Finding {
	samePriority := chainsAt(rules, g, g.Priority)
	if len(samePriority) == 0 {
		return nil
	}
	return []admin.Finding{problem("priority",
		fmt.Sprintf("another chain (%s) has aggfw's priority, %d, so whichever was loaded last sees packets first", placesOf(samePriority), g.Priority),
		fmt.Sprintf("set queue.priority: %d, which is free, and restart aggfw", freePriority(rules, g, g.Priority)))}
}

func chainsAt(rules *inspect.Ruleset, g Gateway, priority int32) (chains []*inspect.Rule) {
	for i := range rules.BaseChains {
		if c := &rules.BaseChains[i]; !c.IsOwn() && g.inspects(c.Hook) && c.Priority == priority {
			chains = append(chains, &c.Rule)
		}
	}
	return chains
}

// freePriority returns the first priority from one on that no other chain has.
func freePriority(rules *inspect.Ruleset, g Gateway, from int32) int32 {
	for range config.MaxPriority - config.MinPriority {
		if len(chainsAt(rules, g, from)) == 0 {
			break
		}
		if from++; from > config.MaxPriority {
			from = config.MinPriority
		}
	}
	return from
}
