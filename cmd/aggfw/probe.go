package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"aggfw/internal/daemon/config"
	"aggfw/internal/tool/probe"
	"aggfw/internal/wire/tcpopt"
)

type probeCommand struct {
	output               controlFlags
	configFile, listen   string
	timeout              time.Duration
	ipv4, ipv6, exitCode bool
}

func newProbeCommand() *cobra.Command {
	var c probeCommand
	cmd := &cobra.Command{
		Use:   "probe HOST:PORT",
		Short: "Find out which options and schemes survive to a host",
		Long: `Probe sends one handshake for each option and scheme, about twenty in all, and
prints whether each was agreed, ignored, reflected or lost. The server sees one
connection with no data; the other handshakes are reset before they end.

With "aggfw probe --listen PORT" running at the far end, it also tells an option
that was stripped, and in which direction, from one that is unsupported.

Both need root or CAP_NET_RAW, and neither changes anything on its host.`,
		Example: `  aggfw probe 198.51.100.20:443
  aggfw probe --listen 7000
  aggfw probe '[2001:db8:2::20]:7000' --json | jq '.results[] | select(.result == "stripped")'`,
		Args: func(cmd *cobra.Command, args []string) error {
			if listens := cmd.Flags().Changed("listen"); listens && len(args) != 0 || !listens && len(args) != 1 {
				return errors.New("name one HOST:PORT to probe, or give --listen PORT alone")
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			cfg, err := config.Load(c.configFile)
			if err != nil {
				return err
			} else if len(args) == 0 {
				return c.serve(cmd, cfg.Engine.Catalog)
			}
			return c.probe(cmd, args[0], cfg.Engine.Catalog)
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&c.listen, "listen", "", "answer probes on this `PORT`, or ADDRESS:PORT, until interrupted")
	flags.StringVar(&c.configFile, "config", "", "a config `FILE` to take the code points, bits and revision from")
	flags.BoolVar(&c.output.json, "json", false, "print JSON, one object a line")
	flags.DurationVar(&c.timeout, "timeout", 5*time.Second, "how long a SYN may stay unanswered")
	flags.BoolVarP(&c.ipv4, "ipv4", "4", false, "use the host's IPv4 address")
	flags.BoolVarP(&c.ipv6, "ipv6", "6", false, "use the host's IPv6 address")
	flags.BoolVar(&c.exitCode, "exit-code", false, "exit 1 if anything is lost, stripped or reflected")
	cmd.MarkFlagsMutuallyExclusive("ipv4", "ipv6")
	for _, other := range []string{"timeout", "ipv4", "ipv6", "exit-code"} {
		cmd.MarkFlagsMutuallyExclusive("listen", other)
	}
	return cmd
}

func (c *probeCommand) probe(cmd *cobra.Command, hostPort string, catalog *tcpopt.Catalog) error {
	if c.timeout < 100*time.Millisecond {
		return usageError{errors.New("--timeout must be 100ms or more")}
	}
	target, err := c.resolve(cmd.Context(), hostPort)
	if err != nil {
		return err
	}
	prober := probe.Prober{Target: target, Catalog: catalog, Timeout: c.timeout}
	report, err := prober.Run(cmd.Context())
	if errors.Is(err, context.Canceled) {
		return errors.New("interrupted")
	} else if err != nil {
		return err
	}
	if err = c.output.print(cmd, report); err == nil && c.exitCode && report.HasInterference() {
		return errFinding
	}
	return err
}

func (c *probeCommand) resolve(ctx context.Context, hostPort string) (netip.AddrPort, error) {
	host, portText, _ := net.SplitHostPort(hostPort)
	port, ok := parseProbePort(portText)
	if !ok || host == "" {
		return netip.AddrPort{}, usageError{fmt.Errorf("%q is not a host and a port, such as 198.51.100.20:443 or [2001:db8::20]:443", hostPort)}
	}
	network := "ip"
	if c.ipv4 {
		network = "ip4"
	} else if c.ipv6 {
		network = "ip6"
	}
	addrs, err := net.DefaultResolver.LookupNetIP(ctx, network, host)
	if err != nil {
		return netip.AddrPort{}, err
	}
	addr := addrs[0].Unmap().WithZone("")
	if !addr.IsGlobalUnicast() && !addr.IsLoopback() {
		return netip.AddrPort{}, usageError{fmt.Errorf("cannot probe %v: it is a multicast, broadcast, link-local or unspecified address", addr)}
	}
	return netip.AddrPortFrom(addr, port), nil
}

func parseProbePort(text string) (uint16, bool) {
	port, err := strconv.ParseUint(text, 10, 16)
	return uint16(port), err == nil && port != 0
}

func (c *probeCommand) serve(cmd *cobra.Command, catalog *tcpopt.Catalog) error {
	at, err := netip.ParseAddrPort(c.listen)
	if port, ok := parseProbePort(strings.TrimPrefix(c.listen, ":")); ok {
		at = netip.AddrPortFrom(netip.Addr{}, port)
	} else if err != nil || at.Port() == 0 {
		return usageError{fmt.Errorf("--listen: %q is not a port from 1 to 65535, or an address and such a port", c.listen)}
	}
	listener, err := probe.Listen(netip.AddrPortFrom(at.Addr().Unmap(), at.Port()), catalog)
	if err != nil {
		return err
	}
	cmd.PrintErrln("aggfw: listening on", strings.Join(listener.Addrs(), " and "))
	ctx, stop := context.WithCancel(cmd.Context())
	defer stop()
	var printErr error
	err = listener.Serve(ctx, func(v probe.Visit) {
		if printErr == nil {
			if printErr = c.output.print(cmd, v); printErr != nil {
				stop()
			}
		}
	})
	return errors.Join(err, printErr)
}
