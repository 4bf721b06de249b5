package main

import (
	"context"
	"fmt"
	"io"
	"strings"

	"aggfw/internal/daemon/config"
	"aggfw/internal/daemon/gateway"
	"aggfw/internal/offload"
	"aggfw/internal/offload/program"
	"aggfw/internal/render/ladder"
	"aggfw/policy"
)

// explainOffload says where each rule of a policy would run, and returns the bound that
// the policy is past, if any.
func explainOffload(ctx context.Context, out io.Writer, cfg *config.Config, p *policy.Policy) (exceeded string, err error) {
	compiled, rules := offload.Plan(ctx, gateway.OffloadConfig(cfg), p)
	var text strings.Builder
	count := map[program.Where]int{}
	for _, r := range compiled.Placements(rules.Exceeded) {
		count[r.Where]++
		fmt.Fprintf(&text, "%-6s  %s:%d: %s\n", r.Where, ladder.Safe(r.File), r.Line, r.Rule)
		if r.Why != "" && r.Where != program.Unused {
			fmt.Fprintf(&text, "        why: %s\n        change: %s\n", ladder.Safe(r.Why), r.Advice)
		}
	}
	fmt.Fprintf(&text, "offload: %d in the kernel, %d partly, %d in the queue, %d unused; %d nftables rules, %d address ranges\n",
		count[program.Kernel], count[program.Partly], count[program.Queue], count[program.Unused], rules.Rules, rules.Ranges)
	if count[program.Unused] > 0 {
		text.WriteString("An unused rule fires for no ordinary SYN or SYN-ACK: its data turns it off, or it is about segments that are always queued.\n")
	}
	_, err = io.WriteString(out, text.String())
	return rules.Exceeded, err
}
