package replay

import (
	"bytes"

	"aggfw/internal/engine"
	"aggfw/policy"
)

// A gateway is one policy's engines. An engine knows a connection by its
// addresses and ports, so connections that differ only in their network (a VLAN
// or a tunnel's ID) each need another engine. Most captures need one.
type gateway struct {
	config  engine.Config
	policy  *policy.Policy
	engines [maxNetworks]*engine.Engine
}

const maxNetworks = 64

// newGateway returns nil for no policy, and that gateway sees nothing.
func newGateway(config engine.Config, p *policy.Policy) *gateway {
	if p == nil {
		return nil
	}
	config.DryRun, config.Replay = false, true // replay predicts the gateway that enforces
	return &gateway{config: config, policy: p}
}

func (g *gateway) sees(network int, p *engine.Packet) bool {
	if g == nil {
		return false
	}
	if g.engines[network] == nil {
		g.engines[network] = engine.NewPool(g.config, 1, g.policy).Engine(0)
	}
	return g.engines[network].WouldQueue(p)
}

// judge has each gateway that sees a segment judge it.
func (r *replay) judge(s *judgedSegment, network int, p *engine.Packet, seen, seenBefore bool) {
	if seenBefore {
		s.before = r.oldGateway.engines[network].Judge(p)
	}
	if seen {
		s.result = r.gateway.engines[network].Judge(p)
	} else {
		s.result = unqueuedResult(s.before)
	}
	if r.oldGateway == nil {
		return
	} else if !seenBefore {
		s.before = unqueuedResult(s.result)
	}
	s.changed = s.result.Verdict != s.before.Verdict ||
		s.result.Verdict == engine.Accept && !bytes.Equal(s.result.Data, s.before.Data)
}

// unqueuedResult returns what becomes of r's segment when it is not queued.
func unqueuedResult(r *engine.Result) *engine.Result {
	plain := &engine.Result{Input: r.Input, Outcomes: make([]engine.Outcome, len(r.Outcomes)), SpaceIn: r.SpaceIn, SpaceOut: r.SpaceIn}
	plain.Input.Anomalies = 0
	return plain
}
