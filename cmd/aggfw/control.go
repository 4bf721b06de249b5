package main

import (
	"encoding/json"
	"errors"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"aggfw/internal/daemon/admin"
	"aggfw/internal/daemon/config"
	"aggfw/internal/render/filter"
)

const socketUsage = "the gateway's control socket, a `PATH` (default " + config.DefaultSocket + ")"

// controlFlags are the flags of the commands that use a gateway's control socket.
type controlFlags struct {
	socket string
	json   bool
	filter admin.Filter
}

func (c *controlFlags) addFlags(cmd *cobra.Command) {
	cmd.Flags().StringVar(&c.socket, "socket", "", socketUsage)
	cmd.Flags().BoolVar(&c.json, "json", false, "print JSON, one object a line")
}

// filterHelp ends the help of each command with filters.
const filterHelp = `A filter can be repeated, or hold a list with commas, and takes names as reports
print them: kind76, mss=1460, mptcp[inner], must_agree. Different filters must all
match, and --option with --action means that action on that option.`

func addFilterFlags(cmd *cobra.Command, f *filter.Filter) {
	flags := cmd.Flags()
	flags.StringSliceVar(&f.Addresses, "address", nil, "only connections with an end at this `ADDRESS` or prefix")
	flags.StringSliceVar(&f.Ports, "port", nil, "only connections with an end at this `PORT`")
	flags.StringSliceVar(&f.Options, "option", nil, "only those with the option of this `NAME`, in any form")
	flags.StringSliceVar(&f.Actions, "action", nil, "only those with this `ACTION`: "+strings.Join(filter.Actions(), ", "))
	completeWith(cmd, "option", filter.Options())
	completeWith(cmd, "action", filter.Actions())
}

func completeWith(cmd *cobra.Command, flag string, words []string) {
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc(flag, cobra.FixedCompletions(words, cobra.ShellCompDirectiveNoFileComp)))
}

func (c *controlFlags) client() *admin.Client {
	if c.socket == "" {
		c.socket = admin.FindDefault(config.DefaultSocket)
	}
	return admin.NewClient(c.socket)
}

func (c *controlFlags) print(cmd *cobra.Command, report interface{ Text() string }) error {
	if c.json {
		return json.NewEncoder(admin.SafeJSON(cmd.OutOrStdout())).Encode(report)
	}
	_, err := io.WriteString(cmd.OutOrStdout(), report.Text())
	return err
}

// filterErrorAsUsage turns the error of a filter that was not understood into a
// usageError.
func filterErrorAsUsage(err error) error {
	if _, ok := errors.AsType[admin.FilterError](err); ok {
		return usageError{err}
	}
	return err
}
