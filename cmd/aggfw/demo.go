package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"syscall"

	"github.com/spf13/cobra"

	"aggfw/internal/testbed/lab"
	"aggfw/internal/tool/demo"
)

// demoParentEnv names a variable with the ID of the process that started the demo in new
// namespaces.
const demoParentEnv = "AGGFW_DEMO_PARENT"

func newDemoCommand() *cobra.Command {
	var paths []string
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Watch real connections cross a gateway, in throwaway namespaces",
		Long: `Demo builds a client, a gateway and a server in network namespaces, makes real
connections between them, and draws each handshake: what was sent, what arrived,
and which rule did it. The pictures are drawn from the packets on the links.

It runs as root, or as any user who may create a user namespace. It never touches
this machine's network, writes no file, and leaves nothing behind however it ends.

With --policy the connections meet your rules. The client is 192.0.2.10 on the
interface lan, and the server is 198.51.100.20 on wan. A connection that your
policy stops is a result and not a failure, so the exit code is still 0.`,
		Example: `  aggfw demo
  aggfw demo --policy guests.rego --policy /etc/aggfw/policy`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if os.Getenv(demo.GatewayEnv) != "" && os.Getenv(demoParentEnv) != "" {
				return demo.RunGateway(cmd.Context(), os.Stdout)
			}
			if os.Getenv(demoParentEnv) != strconv.Itoa(os.Getppid()) {
				return isolateDemo(cmd.Context())
			}
			err := demo.Run(cmd.Context(), demo.Options{Paths: paths, Out: os.Stdout, Color: wantsColor(os.Stdout), Warnings: os.Stderr})
			if cmd.Context().Err() != nil {
				return errFinding // Ctrl-C reaches the parent too, which tells of it
			}
			return err
		},
	}
	cmd.Flags().StringArrayVar(&paths, "policy", nil, "a policy file or folder, in place of the demo's; repeat it for each `PATH`")
	return cmd
}

// isolateDemo runs this command line again in new namespaces: a process with
// threads cannot enter a user namespace itself.
func isolateDemo(ctx context.Context) error {
	child, err := lab.StartIsolated(func() *exec.Cmd {
		// It is safe to kill: its namespaces and its children go with it.
		cmd := exec.CommandContext(ctx, "/proc/self/exe")
		cmd.Args = os.Args
		cmd.Env = append(os.Environ(), fmt.Sprint(demoParentEnv, "=", os.Getpid()))
		cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
		return cmd
	})
	if err == nil {
		err = child.Wait()
	}
	exit, hasExitStatus := errors.AsType[*exec.ExitError](err)
	switch {
	case err != nil && ctx.Err() != nil:
		return errors.New("interrupted")
	case !hasExitStatus:
		return err
	case exit.Exited(), exit.Sys().(syscall.WaitStatus).Signal() == syscall.SIGPIPE:
		return errFinding // it has printed its error, or its output was closed
	}
	return fmt.Errorf("the demo ended: %w", err)
}
