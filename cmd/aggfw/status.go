package main

import "github.com/spf13/cobra"

func newStatusCommand() *cobra.Command {
	var c control
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show a running gateway's state and counters",
		Long: `Status shows the policy revision, the steering and failure modes, the queues and
the kernel's drop counters, the cache's hit rate, and the options seen, stripped
and agreed. It exits 1 if the gateway is unhealthy or not ready.`,
		Example: `  aggfw status
  aggfw status --json | jq -r .policy.revision`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			status, err := c.client().Status(cmd.Context())
			if err != nil {
				return err
			}
			if err := c.print(cmd, status); err != nil || status.Healthy && status.Ready {
				return err
			}
			return errFinding
		},
	}
	c.addFlags(cmd)
	return cmd
}
