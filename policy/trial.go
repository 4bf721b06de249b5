package policy

import (
	"errors"
	"net/netip"

	"github.com/open-policy-agent/opa/v1/ast"
	"github.com/open-policy-agent/opa/v1/topdown"

	"aggfw/internal/wire/tcpopt"
	"aggfw/policy/internal/analysis"
	"aggfw/policy/internal/field"
)

// planSteps bounds the trials for one plan, which a packet waits for.
const planSteps = 100_000

var errFound = errors.New("found a result")

// tryOnInput runs a part of a rule until its first result.
func (p *Policy) tryOnInput(input *ast.Term, query ast.Body, budget *analysis.Budget) analysis.Outcome {
	if !budget.Begin() {
		return analysis.Undecided
	}
	switch err := p.newEvaluation(input, budget).run(query, func(topdown.QueryResult) error { return errFound }); {
	case errors.Is(err, errFound):
		return analysis.Holds
	case err == nil && !budget.Cancelled():
		return analysis.Refuted
	}
	return analysis.Undecided
}

// trials returns a function that tries queries on one input.
func (p *Policy) trials(in *Input, o *tcpopt.Option) func(ast.Body) analysis.Outcome {
	input, budget := document(in.segmentItems(p.analysis.Named), o), &analysis.Budget{Steps: planSteps}
	return func(query ast.Body) analysis.Outcome { return p.tryOnInput(input, query, budget) }
}

// tryInSituation runs a query of package aggfw.option that reads only situational fields.
func (p *Policy) tryInSituation(s field.Situation, query ast.Body, budget *analysis.Budget) analysis.Outcome {
	unspecified := Endpoint{IP: netip.IPv4Unspecified()}
	in := Input{Phase: s.Phase, From: s.From, Client: unspecified, Server: unspecified}
	o := tcpopt.Option{Feature: s.Name, Form: s.Form}
	if s.Name == tcpopt.MPTCP && s.Form != tcpopt.Bit {
		o.Raw = []byte{30, 3, byte(s.Subtype) << 4}
	}
	return p.tryOnInput(document(in.segmentItems(p.analysis.Named), &o), query, budget)
}
