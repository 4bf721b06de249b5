package main

import (
	"context"
	"errors"
	"os"
	"os/signal"
	"runtime"
	"syscall"

	"github.com/spf13/cobra"

	"aggfw/internal/daemon/config"
	"aggfw/internal/daemon/gateway"
)

func newRunCommand() *cobra.Command {
	var (
		configFile, socket string
		paths              []string
		dryRun, offload    bool
	)
	cmd := &cobra.Command{
		Use:   "run",
		Short: "Run the gateway",
		Long: `Run judges the TCP handshakes that this host forwards, until it is stopped. It
logs "ready" on standard error once it is enforcing. With no policy, everything
is accepted and counted. It needs CAP_NET_ADMIN and CAP_NET_RAW. It logs the
findings of "aggfw doctor" at its start, and as they change.

The policy is loaded again on SIGHUP, on "aggfw reload" and when its files
change. A bad one leaves the old one in force.

The nftables table "inet aggfw" outlives the gateway, so that on_failure holds
across a restart. "aggfw cleanup" removes it.`,
		Example: `  aggfw run --policy policy --dry-run
  aggfw run --config /etc/aggfw/aggfw.yaml`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			// By default either signal would end the process: SIGHUP from a reload during the
			// start, and SIGPIPE when the log's reader has gone.
			hangup := make(chan os.Signal, 1)
			signal.Notify(hangup, syscall.SIGHUP)
			signal.Ignore(syscall.SIGPIPE)

			snapshot := config.TakeSnapshot(configFile)
			cfg, err := config.Load(configFile)
			if err != nil {
				return err
			}
			opts := gateway.Options{Version: buildVersion(), Log: cmd.ErrOrStderr(), Hangup: hangup, ConfigFile: snapshot, ExamineHost: true}
			if socket != "" {
				cfg.Admin.Socket = socket
			} else {
				opts.DefaultSocket = cfg.Admin.Socket == config.DefaultSocket
			}
			if len(paths) != 0 {
				cfg.Policy.Paths = paths
			}
			if cmd.Flags().Changed("dry-run") {
				cfg.Engine.DryRun = dryRun
			}
			if cmd.Flags().Changed("offload") {
				cfg.Offload = offload
			}
			tuneForOwnProcess(&cfg)
			opts.Config = cfg
			g, err := gateway.Open(cmd.Context(), opts)
			if errors.Is(err, context.Canceled) {
				return nil // stopped before it had changed anything
			} else if err != nil {
				return err
			}
			return g.Run(cmd.Context())
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&configFile, "config", "", "read the configuration from this `FILE`")
	flags.StringArrayVar(&paths, "policy", nil, "a policy file or folder, in place of the config's; repeat it for each `PATH`")
	flags.StringVar(&socket, "socket", "", socketUsage)
	flags.BoolVar(&dryRun, "dry-run", false, "decide and report, but let every packet pass unchanged")
	flags.BoolVar(&offload, "offload", false, "judge ordinary handshakes in the kernel, where the policy holds even if aggfw stops")
	return cmd
}

// tuneForOwnProcess sets what is right only when the gateway is the whole process, and not
// a part of the demo or a test.
func tuneForOwnProcess(cfg *config.Config) {
	cfg.Engine.State.Permanent = true
	// Each worker holds one of Go's processors while it waits for a packet, so the other
	// goroutines need more.
	const spareProcessors = 2
	if need := cfg.Queue.Workers + spareProcessors; os.Getenv("GOMAXPROCS") == "" && runtime.GOMAXPROCS(0) < need {
		runtime.GOMAXPROCS(need)
	}
}
