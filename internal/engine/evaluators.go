package engine

import (
	"slices"
	"time"

	"aggfw/policy"
)

// maxPolicies bounds the policies that one engine keeps, the current one
// included, for the sake of connections that began under them.
const maxPolicies = 8

// A Generation is a policy and its place in the order of reloads.
type Generation struct {
	id     uint32
	policy *policy.Policy
}

// An evaluator is one engine's evaluator of one generation.
type evaluator struct {
	*policy.Evaluator
	generation *Generation
	used       time.Time
}

// evaluators has one engine's evaluator for each policy that is still in use.
type evaluators struct {
	kept []*evaluator // oldest first
	// override, unless it is nil, replaces the current policy for new connections: see
	// Engine.JudgeUnder.
	override *Generation
}

// update adds an evaluator for the current policy. It drops the oldest evaluator if there
// are too many, or if no handshake can still need it and no connection is being followed.
func (s *evaluators) update(current *Generation, cfg *Config, now time.Time, following bool) {
	s.keep(current, cfg)
	if len(s.kept) > 1 && now.Sub(s.kept[0].used) > cfg.State.HandshakeTimeout && !following {
		s.kept = slices.Delete(s.kept, 0, 1)
	}
	if s.override != nil {
		s.keep(s.override, cfg)
	}
}

// keep adds an evaluator for a generation, if there is none.
func (s *evaluators) keep(g *Generation, cfg *Config) {
	i := len(s.kept)
	for i > 0 && s.kept[i-1].generation.id > g.id {
		i--
	}
	if i > 0 && s.kept[i-1].generation == g {
		return
	}
	s.kept = slices.Insert(s.kept, i, &evaluator{Evaluator: g.policy.NewEvaluator(cfg.PolicyTimeout, cfg.CacheSize), generation: g})
	if len(s.kept) > maxPolicies {
		s.kept = slices.Delete(s.kept, 0, 1)
	}
}

// of returns the evaluator of the policy that a connection began under (safety
// rule 7), or the newest if that is gone or the connection is new.
func (s *evaluators) of(id uint32, now time.Time) *evaluator {
	if id == 0 && s.override != nil {
		id = s.override.id
	}
	chosen := s.kept[len(s.kept)-1]
	for _, earlier := range s.kept {
		if earlier.generation.id == id {
			chosen = earlier
		}
	}
	chosen.used = now
	return chosen
}
