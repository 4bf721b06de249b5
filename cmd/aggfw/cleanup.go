package main

import (
	"github.com/spf13/cobra"

	"aggfw/queue"
)

func newCleanupCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "cleanup",
		Short: "Remove what a gateway left in the kernel",
		Long: `Cleanup removes the nftables table "inet aggfw" from this network namespace, if
it is there. With on_failure closed, that lets new connections pass again, with
nobody judging them. Stop the gateway first. It needs CAP_NET_ADMIN.`,
		Example: "  systemctl stop aggfw && aggfw cleanup",
		Args:    cobra.NoArgs,
		RunE:    func(*cobra.Command, []string) error { return queue.Cleanup() },
	}
}
