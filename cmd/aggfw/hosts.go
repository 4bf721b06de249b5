package main

import (
	"github.com/spf13/cobra"

	"aggfw/internal/daemon/admin"
)

func newHostsCommand() *cobra.Command {
	var (
		c     controlFlags
		limit int
	)
	cmd := &cobra.Command{
		Use:   "hosts",
		Short: "List who uses which options and fingerprints",
		Long: `Hosts lists the addresses that have sent handshakes through a running gateway,
the busiest first. For each it shows the options that it offered and agreed, what
was done to its segments, and the fingerprints of its SYNs, which paste into the
"fingerprints" section of data.yaml.

` + filterHelp,
		Example: `  aggfw hosts --option mptcp
  aggfw hosts --address 192.0.2.0/24 --action strip
  aggfw hosts --json --limit 1000 | jq -r '.hosts[].address'`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			hosts, err := c.client().Hosts(cmd.Context(), c.filter, limit)
			if err != nil {
				return filterErrorAsUsage(err)
			}
			return c.print(cmd, hosts)
		},
	}
	c.addFlags(cmd)
	addFilterFlags(cmd, &c.filter)
	cmd.Flag("address").Usage = "only hosts at this `ADDRESS` or prefix"
	cmd.Flag("port").Usage = "only hosts with a connection to this server `PORT`"
	cmd.Flags().IntVar(&limit, "limit", admin.DefaultFlows, "list at most `N` hosts")
	return cmd
}
