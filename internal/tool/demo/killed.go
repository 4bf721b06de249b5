package demo

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"

	"aggfw/internal/daemon/config"
	"aggfw/internal/daemon/gateway"
	"aggfw/internal/render/ladder"
	"aggfw/internal/testbed/lab"
)

// GatewayEnv names a variable that makes "aggfw demo" call RunGateway. A gateway that is
// to be killed needs a process of its own.
const GatewayEnv = "AGGFW_DEMO_GATEWAY"

// RunGateway runs a gateway with the demo's policy and offload. Once that is in force it
// prints a line, which says what keeps the policy out of the kernel if anything does.
func RunGateway(ctx context.Context, out io.Writer) error {
	p, err := builtInPolicy("guests.rego")
	if err != nil {
		return err
	}
	cfg := config.Default()
	cfg.Queue.Workers, cfg.Admin.Socket, cfg.Policy.Watch, cfg.Offload = 1, "", false, true
	g, err := gateway.Open(ctx, gateway.Options{Config: cfg, Policy: p, Log: io.Discard})
	if err != nil {
		return err
	}
	fmt.Fprintln(out, g.Status().Offload.Warning)
	return g.Run(ctx)
}

var killedScene = scene{"With offload, aggfw is killed; then Linux connects to port 443", func(ctx context.Context, n *network) (ladder.Ladder, error) {
	cmd := exec.CommandContext(ctx, "/proc/self/exe", "demo")
	cmd.Args[0], cmd.Env, cmd.Stderr = os.Args[0], append(os.Environ(), GatewayEnv+"=1"), os.Stderr
	out, err := cmd.StdoutPipe()
	if err == nil {
		err = n.Gateways[0].Start(cmd)
	}
	if err != nil {
		return ladder.Ladder{}, err
	}
	warning, err := bufio.NewReader(out).ReadString('\n')
	err = errors.Join(err, cmd.Process.Kill())
	exitErr := cmd.Wait()
	if err != nil {
		return ladder.Ladder{}, fmt.Errorf("the gateway did not start: %w", errors.Join(err, exitErr))
	} else if strings.TrimSpace(warning) != "" {
		return ladder.Ladder{}, missingFeature("way for these rules to edit packets; try it as root")
	}
	rec, err := n.record(ctx, n.betweenKernels(443, lab.Socket{MPTCP: n.Client.HasMPTCP()}, func(client, server lab.Info) string {
		return dataIntact + describeKernels(client, server)
	}))
	diagram := rec.diagram()
	diagram.Footer = append(diagram.Footer, fmt.Sprintf("aggfw had ended before the SYN (%v). The kernel made these edits.", exitErr))
	return diagram, err
}}
