package main

import (
	"errors"
	"strings"

	"github.com/spf13/cobra"

	"aggfw/internal/daemon/admin"
	"aggfw/internal/render/filter"
)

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

// filterErrorAsUsage turns the error of a filter that was not understood into a
// usageError.
func filterErrorAsUsage(err error) error {
	if _, ok := errors.AsType[admin.FilterError](err); ok {
		return usageError{err}
	}
	return err
}
