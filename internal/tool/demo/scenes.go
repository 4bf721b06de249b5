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

const intact = "Data arrived intact. "

var plainScene = scene{"Linux connects to port 443", func(ctx context.Context, n *network) (ladder.Ladder, error) {
	before, err := n.Gateways[0].QueueStats()
	if err != nil {
		return ladder.Ladder{}, err
	}
	var after lab.QueueStats
	var statsErr error
	t, err := n.record(ctx, n.betweenKernels(443, lab.Socket{}, func(client, server lab.Info) string {
		after, statsErr = n.Gateways[0].QueueStats()
		return intact + kernelsUse(client, server)
	}))
	picture := t.picture()
	if err != nil {
		return picture, err
	}
	picture.Footer = append(picture.Footer, fmt.Sprintf("Of its %d packets, %d went to aggfw. The others never left the kernel.",
		len(t.traces), after.Queued-before.Queued))
	return picture, statsErr
}}

var multipathScene = scene{"Linux asks for Multipath TCP", func(ctx context.Context, n *network) (ladder.Ladder, error) {
	if !n.Client.HasMPTCP() {
		return ladder.Ladder{}, missingFeature("Multipath TCP (CONFIG_MPTCP)")
	}
	t, err := n.record(ctx, n.betweenKernels(80, lab.Socket{MPTCP: true}, func(client, server lab.Info) string {
		if !client.MPTCP && !server.MPTCP {
			return intact + "Both kernels fell back to plain TCP."
		}
		return intact + kernelsUse(client, server)
	}))
	return t.picture(), err
}}

var fastOpenScene = scene{"Linux uses Fast Open, on its second visit", func(ctx context.Context, n *network) (ladder.Ladder, error) {
	t, err := n.secondAttempt(ctx, n.betweenKernels(80, lab.Socket{FastOpen: true}, func(_, server lab.Info) string {
		if server.SYNData {
			return intact + "The server took the request from the SYN."
		}
		return intact + "The server took the request only after the handshake."
	}))
	return t.picture(), err
}}

var aggregatedScene = scene{"An Aggregated SYN offers each feature as one bit", func(ctx context.Context, n *network) (ladder.Ladder, error) {
	cfg := peer.Config{Options: []peer.Option{peer.Bit(peer.SACKPermitted()), peer.Bit(peer.MPTCP())}, EDO: peer.EDOWords, EDOAsBit: true}
	t, err := n.record(ctx, n.betweenPeers(8000, cfg, cfg, func(client, server *peer.Conn) string {
		return intact + inUse("ends", client.Agreed(), server.Agreed())
	}))
	return t.picture(), err
}}

var formsScene = scene{"One rule, four forms: MPTCP in every place where an option can be", func(ctx context.Context, n *network) (ladder.Ladder, error) {
	var picture ladder.Ladder
	var failed error
	for i, initiator := range []peer.Config{
		{Options: []peer.Option{peer.Plain(peer.MPTCP())}},
		{Options: []peer.Option{peer.Bit(peer.MPTCP())}},
		{Options: []peer.Option{peer.Extended(peer.MPTCP())}, EDO: peer.EDOWords},
		{Options: []peer.Option{peer.Inner(peer.MPTCP())}, InnerSpace: peer.Implicit},
	} {
		form := initiator.Options[0].Form
		responder := peer.Config{EDO: initiator.EDO, InnerSpace: initiator.InnerSpace}
		t, err := n.record(ctx, n.betweenPeers(8001+uint16(i), initiator, responder, func(client, server *peer.Conn) string {
			outcome := "The server never saw mptcp."
			if slices.ContainsFunc(server.Sightings(), func(s peer.Sighting) bool { return s.Feature == tcpopt.MPTCP }) {
				outcome = "The server saw mptcp."
			}
			if form == tcpopt.Inner && !client.Handshake().Upgraded {
				return intact + outcome + " The client fell back to ordinary TCP."
			}
			return intact + outcome
		}))
		if _, ok := errors.AsType[connectionError](err); err != nil && !ok {
			return picture, err
		}
		failed = errors.Join(failed, err)
		for _, step := range t.firstWith(tcpopt.MPTCP) {
			if step.Skip == 0 {
				step.Label = form.String() + ": " + step.Label
			}
			picture.Steps = append(picture.Steps, step)
		}
		picture.Footer = append(picture.Footer, fmt.Sprintf("%-9s %s", form.String()+":", t.outcome))
	}
	return picture, failed
}}

// The first connection shows the near gateway that the far one reads bits.
var translationScene = scene{"Two gateways translate for unmodified Linux, on its second visit", func(ctx context.Context, n *network) (ladder.Ladder, error) {
	t, err := n.secondAttempt(ctx, n.betweenKernels(80, lab.Socket{MPTCP: n.Client.HasMPTCP()}, func(client, server lab.Info) string {
		return intact + kernelsUse(client, server)
	}))
	picture := t.picture()
	picture.Hosts = []string{"client", "near gateway", "far gateway", "server"}
	return picture, err
}}

func kernelsUse(client, server lab.Info) string {
	return inUse("kernels", featuresOf(client), featuresOf(server))
}

// secondAttempt records an attempt twice, and returns the first only if it failed.
func (n *network) secondAttempt(ctx context.Context, v attempt) (recording, error) {
	if t, err := n.record(ctx, v); err != nil {
		t.outcome = "This is the first visit. " + t.outcome
		return t, err
	}
	return n.record(ctx, v)
}

// picture draws the handshake, the gateways' resets, and the first later
// segments that a gateway had something to say about.
func (t recording) picture() ladder.Ladder {
	const mostLater = 2
	picture, later := ladder.Ladder{Footer: []string{t.outcome}}, 0
	for _, j := range t.traces {
		handshake := j.flags.Has(segment.SYN) || j.Skip > 0
		if !handshake && len(j.Notes) > 0 {
			later++
		}
		if handshake || len(j.Notes) > 0 && later <= mostLater {
			picture.Steps = append(picture.Steps, j.Step)
		}
	}
	if later > mostLater {
		picture.Footer = append(picture.Footer, fmt.Sprintf("Not drawn: %d more segments that a rule acted on.", later-mostLater))
	}
	return picture
}

// firstWith returns the first segment that left with a feature, or else the first
// of all. With it come the first of its connection that did not arrive, and the
// resets that the gateway sent.
func (t recording) firstWith(f tcpopt.Feature) (steps []ladder.Step) {
	first := max(0, slices.IndexFunc(t.traces, func(j trace) bool {
		return slices.ContainsFunc(j.Legs[0].Options, func(option string) bool { return strings.HasPrefix(option, f.String()) })
	}))
	stopped := false
	for i, j := range t.traces {
		if client := t.traces[first].src; j.src != client && j.dst != client {
			continue
		}
		lost := j.Skip == 0 && len(j.Legs) == 1
		if i == first || j.Skip > 0 || lost && !stopped {
			steps = append(steps, j.Step)
		}
		stopped = stopped || lost
	}
	return steps
}
