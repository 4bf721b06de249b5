package main

import (
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"aggfw/internal/daemon/admin"
)

func newWatchCommand() *cobra.Command {
	var (
		c     controlFlags
		count uint
	)
	cmd := &cobra.Command{
		Use:   "watch",
		Short: "Show a running gateway's decisions as they are made",
		Long: `Watch prints each segment that the gateway judges, with what was done to it and
the reason, file and line of the rule. It says "watching" on standard error once
it has subscribed. A reader that falls behind loses decisions, and is told how
many; it never slows a packet.

` + filterHelp,
		Example: `  aggfw watch
  aggfw watch --address 192.0.2.7 --port 443
  aggfw watch --option mptcp --action strip
  aggfw watch --action drop,reject --json --count 10`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			stream, err := c.client().Watch(cmd.Context(), c.filter)
			if err != nil {
				return filterErrorAsUsage(err)
			}
			defer stream.Close()
			cmd.PrintErrln("aggfw: watching")
			return printEvents(cmd, &c, stream, count)
		},
	}
	c.addFlags(cmd)
	addFilterFlags(cmd, &c.filter)
	cmd.Flags().UintVar(&count, "count", 0, "stop after `N` decisions")
	return cmd
}

func printEvents(cmd *cobra.Command, c *controlFlags, stream *admin.Stream, count uint) error {
	for printed := uint(0); count == 0 || printed < count; {
		event, err := stream.Next()
		_, lost := errors.AsType[admin.Lost](err)
		switch {
		case cmd.Context().Err() != nil:
			return nil //nolint:nilerr // Ctrl-C is how a watch ends
		case lost:
			cmd.PrintErrln("aggfw:", err)
			continue
		case errors.Is(err, io.EOF):
			return errors.New("the gateway has stopped")
		case err != nil:
			return fmt.Errorf("reading from %s: %w", c.socket, err)
		}
		if err := c.print(cmd, event); err != nil {
			return err
		}
		printed++
	}
	return nil
}
