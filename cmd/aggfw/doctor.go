package main

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"aggfw/internal/daemon/admin"
	"aggfw/internal/daemon/config"
	"aggfw/internal/daemon/doctor"
	"aggfw/queue"
)

func newDoctorCommand() *cobra.Command {
	var (
		c          controlFlags
		configFile string
	)
	cmd := &cobra.Command{
		Use:   "doctor",
		Short: "Find what on this host would hide traffic from aggfw, or collide with it",
		Long: `Doctor reads this host and changes nothing. It names each thing that would keep
a gateway from seeing traffic or from starting, with its cure: bridges, SYNPROXY,
flowtables, notrack, queues and priorities in use, a missing module, a user
namespace, forwarding that is off, a leftover table, and a saved ruleset that
will not load. It exits 1 if there is a problem; a note does not count.

It examines the host for the settings in --config, or else for those of the
gateway that runs here, or else for the defaults. Run it as root.`,
		Example: `  aggfw doctor
  aggfw doctor --config /etc/aggfw/aggfw.yaml
  aggfw doctor --json | jq -r '.findings[].cure'`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			diagnosis, err := diagnose(cmd.Context(), &c, configFile)
			if err != nil {
				return err
			}
			if err := c.print(cmd, diagnosis); err != nil || !diagnosis.HasProblem() {
				return err
			}
			return errFinding
		},
	}
	c.addFlags(cmd)
	cmd.Flags().StringVar(&configFile, "config", "", "examine the host for the settings in this `FILE`")
	return cmd
}

func diagnose(ctx context.Context, c *controlFlags, configFile string) (*admin.Diagnosis, error) {
	cfg, err := config.Load(configFile)
	if err != nil {
		return nil, err
	}
	if c.socket == "" && cfg.Admin.Socket != config.DefaultSocket {
		c.socket = cfg.Admin.Socket
	}
	socketChosen := c.socket != ""
	subject := doctor.Gateway{Settings: doctor.SettingsOf(&cfg)}
	d := &admin.Diagnosis{Subject: "a gateway with the default settings"}
	if configFile != "" {
		d.Subject = "a gateway with " + configFile
	}

	// A gateway that is frozen must not hold up the diagnosis.
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	status, err := c.client().Status(ctx)
	switch {
	case err != nil || status.Settings == nil || len(status.Queues) == 0:
	case status.Settings.Namespace == subject.Namespace:
		subject.Running = true
		subject.InForce = doctor.InForce{Steering: queue.Steering(status.Steering), FirstQueue: status.Queues[0].Number, Protected: status.TableProtected}
		if configFile == "" {
			subject.Settings, d.Subject, d.Findings = *status.Settings, fmt.Sprintf("the running gateway (pid %d)", status.PID), status.Findings
		}
	case socketChosen && configFile == "":
		return &admin.Diagnosis{Subject: "the gateway at " + c.socket + ", in another network namespace", Findings: status.Findings}, nil
	}

	// If this process lacks the rights for some check, use the running gateway's findings.
	// Otherwise keep only those about its sockets and config files, which nobody else can
	// make.
	local := doctor.Examine(subject)
	isUnchecked := func(f admin.Finding) bool { return f.Check == doctor.Unchecked }
	if subject.Running && configFile == "" && slices.ContainsFunc(local, isUnchecked) {
		local = nil
	} else {
		d.Findings = slices.DeleteFunc(d.Findings, func(f admin.Finding) bool { return !f.AboutGateway() })
	}
	d.Findings = doctor.Merge(d.Findings, local)
	return d, nil
}
