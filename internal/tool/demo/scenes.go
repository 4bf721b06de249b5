package demo

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"aggfw/internal/render/ladder"
	"aggfw/internal/testbed/lab"
	"aggfw/internal/testbed/peer"
	"aggfw/internal/wire/segment"
	"aggfw/internal/wire/tcpopt"
)

// A scene is one picture. Its title says what is tried and never what happens,
// since the policy may be anyone's.
type scene struct {
	title string
	play  func(context.Context, *network) (ladder.Ladder, error)
}

// A missingFeature error leaves out one scene.
type missingFeature string

func (what missingFeature) Error() string { return "this kernel has no " + string(what) }

const dataIntact = "Data arrived intact. "

var plainScene = scene{"Linux connects to port 443", func(ctx context.Context, n *network) (ladder.Ladder, error) {
	before, err := n.Gateways[0].QueueStats()
	if err != nil {
		return ladder.Ladder{}, err
	}
	var after lab.QueueStats
	var statsErr error
	rec, err := n.record(ctx, n.betweenKernels(443, lab.Socket{}, func(client, server lab.Info) string {
		after, statsErr = n.Gateways[0].QueueStats()
		return dataIntact + describeKernels(client, server)
	}))
	diagram := rec.diagram()
	if err != nil {
		return diagram, err
	}
	diagram.Footer = append(diagram.Footer, fmt.Sprintf("Of its %d packets, %d went to aggfw. The others never left the kernel.",
		len(rec.traces), after.Queued-before.Queued))
	return diagram, statsErr
}}

var multipathScene = scene{"Linux asks for Multipath TCP", func(ctx context.Context, n *network) (ladder.Ladder, error) {
	if !n.Client.HasMPTCP() {
		return ladder.Ladder{}, missingFeature("Multipath TCP (CONFIG_MPTCP)")
	}
	rec, err := n.record(ctx, n.betweenKernels(80, lab.Socket{MPTCP: true}, func(client, server lab.Info) string {
		if !client.MPTCP && !server.MPTCP {
			return dataIntact + "Both kernels fell back to plain TCP."
		}
		return dataIntact + describeKernels(client, server)
	}))
	return rec.diagram(), err
}}

var fastOpenScene = scene{"Linux uses Fast Open, on its second visit", func(ctx context.Context, n *network) (ladder.Ladder, error) {
	rec, err := n.secondAttempt(ctx, n.betweenKernels(80, lab.Socket{FastOpen: true}, func(_, server lab.Info) string {
		if server.SYNData {
			return dataIntact + "The server took the request from the SYN."
		}
		return dataIntact + "The server took the request only after the handshake."
	}))
	return rec.diagram(), err
}}

var aggregatedScene = scene{"An Aggregated SYN offers each feature as one bit", func(ctx context.Context, n *network) (ladder.Ladder, error) {
	cfg := peer.Config{Options: []peer.Option{peer.Bit(peer.SACKPermitted()), peer.Bit(peer.MPTCP())}, EDO: peer.EDOWords, EDOAsBit: true}
	rec, err := n.record(ctx, n.betweenPeers(8000, cfg, cfg, func(client, server *peer.Conn) string {
		return dataIntact + describeFeatures("ends", client.Agreed(), server.Agreed())
	}))
	return rec.diagram(), err
}}

var formsScene = scene{"One rule, four forms: MPTCP in every place where an option can be", func(ctx context.Context, n *network) (ladder.Ladder, error) {
	var diagram ladder.Ladder
	var failed error
	for i, initiator := range []peer.Config{
		{Options: []peer.Option{peer.Plain(peer.MPTCP())}},
		{Options: []peer.Option{peer.Bit(peer.MPTCP())}},
		{Options: []peer.Option{peer.Extended(peer.MPTCP())}, EDO: peer.EDOWords},
		{Options: []peer.Option{peer.Inner(peer.MPTCP())}, InnerSpace: peer.Implicit},
	} {
		form := initiator.Options[0].Form
		responder := peer.Config{EDO: initiator.EDO, InnerSpace: initiator.InnerSpace}
		rec, err := n.record(ctx, n.betweenPeers(8001+uint16(i), initiator, responder, func(client, server *peer.Conn) string {
			outcome := "The server never saw mptcp."
			if slices.ContainsFunc(server.Sightings(), func(s peer.Sighting) bool { return s.Feature == tcpopt.MPTCP }) {
				outcome = "The server saw mptcp."
			}
			if form == tcpopt.Inner && !client.Handshake().Upgraded {
				return dataIntact + outcome + " The client fell back to ordinary TCP."
			}
			return dataIntact + outcome
		}))
		if _, ok := errors.AsType[connectionError](err); err != nil && !ok {
			return diagram, err
		}
		failed = errors.Join(failed, err)
		for _, step := range rec.firstWith(tcpopt.MPTCP) {
			if step.Skip == 0 {
				step.Label = form.String() + ": " + step.Label
			}
			diagram.Steps = append(diagram.Steps, step)
		}
		diagram.Footer = append(diagram.Footer, fmt.Sprintf("%-9s %s", form.String()+":", rec.outcome))
	}
	return diagram, failed
}}

// The first connection shows the near gateway that the far one reads bits.
var translationScene = scene{"Two gateways translate for unmodified Linux, on its second visit", func(ctx context.Context, n *network) (ladder.Ladder, error) {
	rec, err := n.secondAttempt(ctx, n.betweenKernels(80, lab.Socket{MPTCP: n.Client.HasMPTCP()}, func(client, server lab.Info) string {
		return dataIntact + describeKernels(client, server)
	}))
	diagram := rec.diagram()
	diagram.Hosts = []string{"client", "near gateway", "far gateway", "server"}
	return diagram, err
}}

func describeKernels(client, server lab.Info) string {
	return describeFeatures("kernels", featuresOf(client), featuresOf(server))
}

// secondAttempt records an attempt twice, and returns the first only if it failed.
func (n *network) secondAttempt(ctx context.Context, try attempt) (recording, error) {
	if rec, err := n.record(ctx, try); err != nil {
		rec.outcome = "This is the first visit. " + rec.outcome
		return rec, err
	}
	return n.record(ctx, try)
}

// diagram draws the handshake, the gateways' resets, and the first later
// segments that a gateway had something to say about.
func (rec recording) diagram() ladder.Ladder {
	const maxLater = 2
	diagram, later := ladder.Ladder{Footer: []string{rec.outcome}}, 0
	for _, tr := range rec.traces {
		handshake := tr.flags.Has(segment.SYN) || tr.Skip > 0
		if !handshake && len(tr.Notes) > 0 {
			later++
		}
		if handshake || len(tr.Notes) > 0 && later <= maxLater {
			diagram.Steps = append(diagram.Steps, tr.Step)
		}
	}
	if later > maxLater {
		diagram.Footer = append(diagram.Footer, fmt.Sprintf("Not drawn: %d more segments that a rule acted on.", later-maxLater))
	}
	return diagram
}

// firstWith returns the first segment that left with a feature, or else the first
// of all. With it come the first of its connection that did not arrive, and the
// resets that the gateway sent.
func (rec recording) firstWith(f tcpopt.Feature) (steps []ladder.Step) {
	first := max(0, slices.IndexFunc(rec.traces, func(tr trace) bool {
		return slices.ContainsFunc(tr.Legs[0].Options, func(option string) bool { return strings.HasPrefix(option, f.String()) })
	}))
	stopped := false
	for i, tr := range rec.traces {
		if client := rec.traces[first].src; tr.src != client && tr.dst != client {
			continue
		}
		lost := tr.Skip == 0 && len(tr.Legs) == 1
		if i == first || tr.Skip > 0 || lost && !stopped {
			steps = append(steps, tr.Step)
		}
		stopped = stopped || lost
	}
	return steps
}
