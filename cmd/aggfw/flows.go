package main

import (
	"github.com/spf13/cobra"

	"aggfw/internal/daemon/admin"
)

func newFlowsCommand() *cobra.Command {
	var (
		c     controlFlags
		limit int
	)
	cmd := &cobra.Command{
		Use:   "flows",
		Short: "List recent connections, with what was done to them and why",
		Long: `Flows lists the connections that a running gateway remembers, the latest first,
with the options that were agreed, stripped, and offered in vain. Under each is
what was stripped, rewritten, dropped or refused, with the reason and the rule's
file and line. The two halves of an Inner Space dual handshake are shown together.

` + filterHelp,
		Example: `  aggfw flows
  aggfw flows --address 192.0.2.0/24 --option mptcp
  aggfw flows --action drop,reject
  aggfw flows --json --limit 1000 | jq '.flows[].agreed'`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			flows, err := c.client().Flows(cmd.Context(), c.filter, limit)
			if err != nil {
				return filterErrorAsUsage(err)
			}
			return c.print(cmd, flows)
		},
	}
	c.addFlags(cmd)
	addFilterFlags(cmd, &c.filter)
	cmd.Flags().IntVar(&limit, "limit", admin.DefaultFlows, "list at most `N` flows")
	return cmd
}
