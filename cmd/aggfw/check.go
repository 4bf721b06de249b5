package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"aggfw/internal/daemon/admin"
	"aggfw/internal/daemon/bundles"
	"aggfw/internal/daemon/config"
	"aggfw/internal/daemon/gateway"
	"aggfw/policy"
	"aggfw/rego/schema"
)

func newCheckCommand() *cobra.Command {
	var configFile string
	var strict, local, printSchema, offload bool
	cmd := &cobra.Command{
		Use:   "check [PATH...]",
		Short: "Find the mistakes in a policy or a config file",
		Long: `Check reads a policy as run and reload do, and exits 1 if they would refuse it.
It names the file and line of what would otherwise do nothing in silence: a
misspelt field, name, rule or package, or a rule of the wrong shape. It warns of
rules that can never fire or that fire on the wrong options, of edits that the
safety rules would refuse, and of rules that defeat the cache.

A PATH is a file or a folder, and all of them together are one policy. With
--config the config file is checked too, the names of its bits are known, and
its policy.paths are read if no PATH is given. The gateway may run on another
machine, so an admin.group that this one lacks is only a warning. With --local
it is an error, and so is a metrics.listen at an address that is not here.

With --offload it also says, for each rule, whether a gateway with offload would
carry it out in the kernel, and if not, why and what to change.`,
		Example: `  aggfw check policy
  aggfw check --strict --config /etc/aggfw/aggfw.yaml
  aggfw check --offload policy
  aggfw check --schema > input.json`,
		RunE: func(cmd *cobra.Command, paths []string) error {
			switch checking := len(paths) > 0 || configFile != ""; {
			case printSchema && checking:
				return usageError{errors.New("--schema checks nothing; give it alone")}
			case printSchema:
				_, err := fmt.Fprint(cmd.OutOrStdout(), schema.Input)
				return err
			case !checking:
				return usageError{errors.New("name a policy file or folder, or give --config")}
			case local && configFile == "":
				return usageError{errors.New("--local needs --config")}
			}
			return check(cmd, configFile, paths, strict, local, offload)
		},
	}
	cmd.Flags().StringVar(&configFile, "config", "", "check this config `file` too")
	cmd.Flags().BoolVar(&strict, "strict", false, "exit 1 on warnings too")
	cmd.Flags().BoolVar(&local, "local", false, "the gateway runs on this machine, which must have the config's group and address")
	cmd.Flags().BoolVar(&offload, "offload", false, "say which rules would run in the kernel, and why the others would not")
	cmd.Flags().BoolVar(&printSchema, "schema", false, "print the JSON schema of the input")
	return cmd
}

func check(cmd *cobra.Command, configFile string, paths []string, strict, local, offload bool) error {
	cfg, err := config.Load(configFile)
	if err != nil {
		return err
	}
	warning, err := checkListeners(cmd.Context(), cfg, local)
	if err != nil {
		return fmt.Errorf("%s: %w", configFile, err)
	} else if warning != nil {
		fmt.Fprintf(cmd.ErrOrStderr(), "aggfw: warning: %s: %v\n", configFile, warning)
	}
	if cfg.Policy.OPAConfig != "" {
		if err := bundles.Check(cfg.Policy.OPAConfig); err != nil {
			return err
		}
	}
	if len(paths) == 0 {
		paths = cfg.Policy.Paths
	}
	p, err := policy.Load(paths)
	if err != nil {
		return err
	}
	queued := cfg.Queued()
	if configFile == "" {
		queued.Forward = false // the policy may be meant for any hooks
	}
	warnings := p.WarningsUnder(queued)
	for _, w := range warnings {
		fmt.Fprintln(cmd.ErrOrStderr(), "aggfw: warning:", w)
	}
	var exceeded string
	if offload {
		if exceeded, err = explainOffload(cmd.Context(), cmd.OutOrStdout(), &cfg, p); err != nil {
			return err
		} else if exceeded != "" {
			fmt.Fprintf(cmd.ErrOrStderr(), "aggfw: warning: the policy is past offload's bound, so a part of it would run in the queue: %s\n", exceeded)
		}
	}
	switch {
	case strict && (len(warnings) > 0 || warning != nil || exceeded != ""):
		return errFinding
	case len(paths) == 0:
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "ok: %s, which names no policy files\n", configFile)
	default:
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "ok: policy revision %s\n", p.Revision())
	}
	return err
}

// checkListeners finds what would keep a gateway from opening its sockets. The warning is
// for an admin.group that this machine lacks, when the gateway may run on another.
func checkListeners(ctx context.Context, cfg config.Config, local bool) (warning, err error) {
	if err := admin.CheckPath(cfg.Admin.Socket); err != nil {
		return nil, fmt.Errorf("admin.socket: %w", err)
	}
	_, groupErr := admin.GroupID(cfg.Admin.Group)
	if !local {
		return groupErr, nil
	}
	if cfg.MetricsListen != "" {
		if err := gateway.CheckMonitor(ctx, cfg.MetricsListen); err != nil {
			return nil, fmt.Errorf("metrics.listen: %w", err)
		}
	}
	return nil, groupErr
}
