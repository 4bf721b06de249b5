package doctor

import (
	"slices"

	"aggfw/internal/daemon/admin"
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
