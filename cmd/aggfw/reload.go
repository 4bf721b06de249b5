package main

import "github.com/spf13/cobra"

func newReloadCommand() *cobra.Command {
	var c controlFlags
	cmd := &cobra.Command{
		Use:   "reload",
		Short: "Make a running gateway load its policy again",
		Long: `Reload has the gateway read and check its policy, and waits for the result. The
change is atomic and loses no packet. A bad policy leaves the old one in force:
reload then prints why, and exits 1.

A change to the config file needs a restart, and reload warns of one.`,
		Example: `  aggfw reload
  aggfw reload --socket /tmp/aggfw.sock --json`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			result, err := c.client().Reload(cmd.Context())
			if err != nil {
				return err
			}
			if err := c.print(cmd, result); err != nil || result.Error == "" {
				return err
			}
			return errFinding
		},
	}
	c.addFlags(cmd)
	return cmd
}
