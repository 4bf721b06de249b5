package policy

import (
	"context"
	"fmt"
	"slices"

	"github.com/open-policy-agent/opa/v1/ast"
	"github.com/open-policy-agent/opa/v1/storage"
	"github.com/open-policy-agent/opa/v1/storage/inmem"
	"github.com/open-policy-agent/opa/v1/topdown"

	"aggfw/policy/internal/analysis"
	"aggfw/policy/internal/check"
	"aggfw/policy/internal/field"
	"aggfw/policy/internal/rules"
	"aggfw/policy/internal/search"
	"aggfw/policy/internal/source"
	"aggfw/policy/internal/witness"
)

// A Policy is a checked and compiled policy. It is safe for concurrent use.
type Policy struct {
	revision        string
	files           map[string]string
	texts           []source.File
	warnings        []Finding
	aggregates      bool
	stateful        bool
	readsPathMSS    bool
	readsBridgePort bool
	judgesValues    bool

	compiler *ast.Compiler
	store    storage.Store
	builtins map[string]*topdown.Builtin
	analysis *analysis.Analysis
	// A question is nil when its package has no rule that decides.
	segment, option *question
}

func compile(set *source.Set, paths []string) (*Policy, error) {
	value, err := ast.InterfaceToValue(set.Data)
	if err != nil {
		return nil, fmt.Errorf("the policy's data: %w", err)
	}
	data, ok := value.(ast.Object)
	if !ok {
		data = ast.NewObject()
	}
	p := &Policy{revision: set.Revision, files: set.Files, store: inmem.NewFromASTObject(data)}
	checker := check.New(set, paths)
	ctx := context.Background()
	err = storage.Txn(ctx, p.store, storage.TransactionParams{}, func(txn storage.Transaction) (err error) {
		p.compiler, err = checker.Compile(storage.NonEmpty(ctx, p.store, txn))
		return err
	})
	if err != nil {
		return nil, err
	}
	var mentions *analysis.Mentions
	var searches analysis.Searches
	p.analysis, mentions, searches = analysis.Analyze(p.compiler, data)
	if matchesEndsWithoutBridgePort(p.compiler, mentions) {
		p.analysis.Named &^= field.BridgePorts
	}
	if p.warnings, err = checker.Finish(p.analysis, mentions, p.tryInSituation, witness.NewFinder(p.analysis, p.tryOnInput)); err != nil {
		return nil, err
	}
	if err := p.checkFailingData(set, data, mentions); err != nil {
		return nil, err
	}
	p.stateful = stateful(p.analysis, checker.CanFire)
	p.aggregates = fires(p.analysis, rules.Aggregate, checker.CanFire)
	p.readsPathMSS = reads(p.analysis, 1<<field.PathMSS, checker.CanFire)
	p.readsBridgePort = reads(p.analysis, field.BridgePorts, checker.CanFire)
	p.judgesValues = reads(p.analysis, 1<<field.Value, checker.CanFire) || fires(p.analysis, rules.Rewrite, checker.CanFire)
	p.builtins = search.Install(p.compiler, searches)
	p.segment, p.option = p.newQuestion(rules.Segment), p.newQuestion(rules.Option)
	return p, nil
}

// reads reports whether a rule that can fire reads any of these fields.
func reads(a *analysis.Analysis, fields field.Set, canFire func(*analysis.Definition) bool) bool {
	return slices.ContainsFunc(slices.Concat(a.Roots[rules.Segment], a.Roots[rules.Option]), func(d *analysis.Definition) bool {
		plan := analysis.NewPlan([]*analysis.Definition{d})
		return (plan.Whole|plan.Classed)&fields != 0 && canFire(d)
	})
}

// fires reports whether an option rule of this name can fire.
func fires(a *analysis.Analysis, name string, canFire func(*analysis.Definition) bool) bool {
	return slices.ContainsFunc(a.Roots[rules.Option], func(d *analysis.Definition) bool {
		return rules.NameOf(d.Rule) == name && canFire(d)
	})
}

func stateful(a *analysis.Analysis, canFire func(*analysis.Definition) bool) bool {
	reads := analysis.NewPlan(slices.Concat(a.Roots[rules.Segment], a.Roots[rules.Option])).Whole
	return reads&field.Negotiation.Leaves() != 0 || fires(a, rules.Expand, canFire) || fires(a, rules.Aggregate, canFire)
}
