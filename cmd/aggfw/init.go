package main

import (
	"errors"
	"fmt"
	"path/filepath"

	"github.com/spf13/cobra"

	"aggfw/rego"
)

func newInitCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "init [FOLDER]",
		Short: "Write out the shipped policies, to start from",
		Long: `Init writes the shipped policies, their tests and their settings into FOLDER,
which is "policy" unless you name another. As written they only observe: each
policy that acts is off until you turn it on in data.yaml. There is also a
small capture to try them on, tests/sample.pcap.

It never replaces a file. If one is in the way, it writes nothing and exits 1.`,
		Example: `  aggfw init
  aggfw init guests && aggfw test guests`,
		Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			dir := append(args, "policy")[0]
			if dir == "" {
				return usageError{errors.New("the folder's name is empty")}
			}
			if err := rego.Write(dir); err != nil {
				return err
			}
			_, err := fmt.Fprintf(cmd.OutOrStdout(), "Wrote the shipped policies. They only observe until you edit %s.\n", filepath.Join(dir, "data.yaml"))
			return err
		},
	}
}
