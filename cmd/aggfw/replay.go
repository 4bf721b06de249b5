package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"aggfw/internal/daemon/config"
	"aggfw/internal/tool/replay"
	"aggfw/internal/wire/capture"
	"aggfw/internal/wire/segment"
	"aggfw/internal/wire/tcpopt"
	"aggfw/policy"
)

type replayCommand struct {
	replay.Options
	configFile, write string
	policies, against []string
	exitCode          bool
}

func newReplayCommand() *cobra.Command {
	var c replayCommand
	cmd := &cobra.Command{
		Use:   "replay CAPTURE",
		Short: "Show what a policy would do to the traffic in a capture",
		Long: `Replay runs the gateway's engine over a pcap or pcapng file, which may be
gzipped, or with - over standard input. It needs no privileges and sends nothing.

It draws each handshake that the policy affects, and ends with a summary by option
and by rule. Every frame that it cannot judge is counted with its cause.

Filters narrow what is reported; every segment is judged and written all the same.
` + filterHelp,
		Example: `  aggfw replay uplink.pcap --policy policy
  aggfw replay uplink.pcap --policy policy --against deployed
  aggfw replay uplink.pcap --policy policy --write after.pcap
  aggfw replay uplink.pcap --hosts --option mptcp
  aggfw replay uplink.pcap --input 17
  aggfw replay mirror.pcap --policy policy --decapsulate
  tcpdump -i eth0 -U -w - tcp | aggfw replay - --policy policy --json`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != 1 {
				return errors.New("name one capture, or - for standard input (mergecap joins several)")
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := c.checkFlags(cmd, args[0]); err != nil {
				return usageError{err}
			} else if err := c.load(cmd); err != nil {
				return err
			}
			return filterErrorAsUsage(c.run(cmd.Context(), args[0]))
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&c.configFile, "config", "", "the gateway's config `FILE`")
	flags.StringArrayVar(&c.policies, "policy", nil, "a policy file or folder, in place of the config's; repeat for each `PATH`")
	flags.StringArrayVar(&c.against, "against", nil, "show only what changes from the older policy at `PATH`; may be repeated")
	flags.BoolVar(&c.JSON, "json", false, "print one object a line for each segment that the gateway would see")
	flags.BoolVar(&c.All, "all", false, "draw every handshake, affected or not")
	flags.BoolVar(&c.Hosts, "hosts", false, "list each host's options and fingerprints, and what was done to them")
	addFilterFlags(cmd, &c.Filter)
	flags.BoolVar(&c.Decapsulate, "decapsulate", false, "judge the TCP inside mirrors and tunnels too: VXLAN, ERSPAN, GRE, Geneve, GTP-U and others")
	flags.StringVar(&c.write, "write", "", "save the capture as it would have left the gateway to `FILE` (gzipped if *.gz; - for standard output)")
	flags.IntVar(&c.Input, "input", 0, "print only the policy's input for this `FRAME`, to paste into a test")
	flags.BoolVar(&c.exitCode, "exit-code", false, "exit 1 if any connection is affected or, with --against, changes; or if nothing was judged")
	flags.IntVar(&c.MTU, "mtu", 1500, "the smaller MTU of the gateway's two interfaces, in `BYTES`")
	flags.StringVar(&c.Ifaces[tcpopt.Client], "client-iface", "", "the `NAME` in input.client.iface (default: as the capture has it)")
	flags.StringVar(&c.Ifaces[tcpopt.Server], "server-iface", "", "the `NAME` in input.server.iface (default: as the capture has it)")
	for _, other := range []string{"write", "against", "all", "exit-code", "hosts", "address", "port", "option", "action"} {
		cmd.MarkFlagsMutuallyExclusive("input", other)
	}
	cmd.MarkFlagsMutuallyExclusive("all", "json")
	cmd.MarkFlagsMutuallyExclusive("all", "hosts")
	cmd.MarkFlagsMutuallyExclusive("all", "against")
	return cmd
}

func (c *replayCommand) checkFlags(cmd *cobra.Command, name string) error {
	const leastMTU = 68 // RFC 791
	switch {
	case cmd.Flags().Changed("input") && c.Input < 1:
		return errors.New("--input: frames count from 1")
	case c.MTU < leastMTU || c.MTU > segment.MaxPacketLen+1:
		return fmt.Errorf("--mtu must be from %d to %d", leastMTU, segment.MaxPacketLen+1)
	case name == "-" && isTerminal(os.Stdin):
		return errors.New("standard input is a terminal: pipe a capture in, or name a file")
	case c.writesToStdout() && isTerminal(os.Stdout):
		return errors.New("--write: standard output is a terminal")
	case c.JSON && c.writesToStdout():
		return errors.New("--json and --write cannot share standard output")
	}
	return nil
}

func (c *replayCommand) writesToStdout() bool {
	target, _ := os.Stat(c.write)
	stdout, _ := os.Stdout.Stat()
	return c.write == "-" || os.SameFile(target, stdout) && c.write != os.DevNull
}

func (c *replayCommand) load(cmd *cobra.Command) error {
	cfg, err := config.Load(c.configFile)
	if err != nil {
		return err
	}
	if c.Engine = cfg.Engine; c.policies == nil {
		if c.policies = cfg.Policy.Paths; cfg.Policy.OPAConfig != "" {
			return fmt.Errorf("%s takes its policy from bundles, which replay does not fetch: name the policy's files with --policy", c.configFile)
		}
	}
	if c.Policy, err = policy.Load(c.policies); err != nil {
		return err
	}
	for _, warning := range c.Policy.WarningsUnder(policy.Queued{InspectKinds: cfg.Engine.InspectKinds, Catalog: cfg.Engine.Catalog}) {
		cmd.PrintErrln("aggfw: warning:", warning)
	}
	if c.against != nil {
		c.Against, err = policy.Load(c.against)
	}
	return err
}

func (c *replayCommand) run(ctx context.Context, name string) error {
	in := os.Stdin
	if c.Name = "standard input"; name != "-" {
		file, err := os.Open(name)
		if err != nil {
			return err
		}
		defer file.Close()
		in, c.Name = file, name
	}
	info, err := in.Stat()
	switch {
	case err != nil:
		return err
	case info.IsDir():
		return fmt.Errorf("%s is a folder, not a capture", c.Name)
	case info.Mode().IsRegular():
		c.Size = info.Size()
	}

	var found bool
	if c.write == "" {
		c.reportTo(os.Stdout)
		found, err = replay.Run(ctx, in, c.Options)
	} else {
		found, err = c.runAndWrite(ctx, in, info)
	}
	if err == nil && c.exitCode && found {
		return errFinding
	}
	return err
}

func (c *replayCommand) reportTo(out *os.File) {
	c.Out, c.Notices = out, os.Stderr
	c.Color = wantsColor(out)
	// A pager or jq further down a pipe would draw over the bar.
	if info, err := os.Stdout.Stat(); err == nil && info.Mode()&fs.ModeNamedPipe == 0 && takesEscapes(os.Stderr) {
		c.Progress = os.Stderr
	}
}

// runAndWrite is a replay with --write.
func (c *replayCommand) runAndWrite(ctx context.Context, in *os.File, info fs.FileInfo) (found bool, err error) {
	saved, out := capture.Pipe(os.Stdout), os.Stderr
	if !c.writesToStdout() {
		out = os.Stdout
		saved, err = capture.Create(c.write, c.inputs(info)...)
	} else if slices.ContainsFunc(c.inputs(info), isStdoutFile) {
		err = errors.New("standard output is a file that is being read")
	}
	if err != nil {
		return false, err
	}
	defer saved.Close()
	c.reportTo(out)
	c.Write = saved
	if found, err = replay.Run(ctx, in, c.Options); err == nil {
		return found, saved.Commit()
	} else if !c.writesToStdout() {
		err = fmt.Errorf("%w\n%s was not saved", err, c.write)
	}
	return false, err
}

func isStdoutFile(info fs.FileInfo) bool {
	stdout, _ := os.Stdout.Stat()
	return info.Mode().IsRegular() && os.SameFile(stdout, info)
}

// inputs returns the files that are read, those within a policy's folders too.
func (c *replayCommand) inputs(captured fs.FileInfo) []fs.FileInfo {
	inputs := []fs.FileInfo{captured}
	names := slices.Concat(c.policies, c.against, []string{c.configFile})
	for _, p := range []*policy.Policy{c.Policy, c.Against} {
		if p != nil {
			names = slices.AppendSeq(names, maps.Keys(p.Files()))
		}
	}
	for _, name := range names {
		if info, err := os.Stat(name); err == nil {
			inputs = append(inputs, info)
		}
	}
	return inputs
}
