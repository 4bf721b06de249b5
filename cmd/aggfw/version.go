package main

import (
	"cmp"
	"fmt"
	"runtime"
	"runtime/debug"

	opa "github.com/open-policy-agent/opa/v1/version"
	"github.com/spf13/cobra"
)

// version is set by the Makefile.
var version string

func newVersionCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "version",
		Short:   "Show which build this is",
		Long:    "Version shows the release and commit of this build, and the Go and OPA in it.",
		Example: "  aggfw version",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			_, err := fmt.Fprintf(cmd.OutOrStdout(), "aggfw %s\ncommit %s\n%s %s/%s\nOPA %s\n",
				buildVersion(), buildCommit(), runtime.Version(), runtime.GOOS, runtime.GOARCH, opa.Version)
			return err
		},
	}
}

func buildVersion() string { return cmp.Or(version, "devel") }

func buildCommit() string {
	vcs := map[string]string{}
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, setting := range info.Settings {
			vcs[setting.Key] = setting.Value
		}
	}
	if vcs["vcs.revision"] == "" {
		return "unknown"
	}
	commit := fmt.Sprintf("%.12s of %s", vcs["vcs.revision"], vcs["vcs.time"])
	if vcs["vcs.modified"] == "true" {
		commit += ", with changes"
	}
	return commit
}
