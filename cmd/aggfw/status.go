package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"aggfw/internal/daemon/admin"
	"aggfw/internal/daemon/doctor"
)

func newStatusCommand() *cobra.Command {
	var c controlFlags
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show a running gateway's state and counters",
		Long: `Status shows the policy revision, the steering and failure modes, the queues and
the kernel's drop counters, the cache's hit rate, and the options seen, stripped
and agreed. Above them are the findings of "aggfw doctor", and any change to the
config file that needs a restart. It exits 1 if the gateway is unhealthy or not
ready; a finding does not count.

With no gateway it exits 1, and says what the table that one left in the kernel
is doing to traffic.`,
		Example: `  aggfw status
  aggfw status --json | jq -r .policy.revision`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			status, err := c.client().Status(cmd.Context())
			if errors.Is(err, admin.ErrNoGateway) {
				return fmt.Errorf("%w\n%s", err, doctor.TableState())
			} else if err != nil {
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
