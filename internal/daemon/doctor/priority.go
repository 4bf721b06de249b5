package doctor

import (
	"fmt"

	"aggfw/internal/daemon/admin"
	"aggfw/internal/daemon/config"
	"aggfw/internal/netfilter/inspect"
)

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

// priorityBefore says how to have the gateway's chains run before one at a priority.
func priorityBefore(rules *inspect.Ruleset, g Gateway, other int32) string {
	const gap = 10
	if other <= config.MinPriority {
		return fmt.Sprintf("give that chain a priority above aggfw's, which is %d", g.Priority)
	}
	return fmt.Sprintf("set queue.priority: %d, so that aggfw comes first, and restart it", freePriority(rules, g, max(other-gap, config.MinPriority)))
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
