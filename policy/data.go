package policy

import (
	"maps"
	"slices"

	"github.com/open-policy-agent/opa/v1/ast"

	"aggfw/policy/internal/analysis"
	"aggfw/policy/internal/diag"
	"aggfw/policy/internal/failing"
	"aggfw/policy/internal/settings"
	"aggfw/policy/internal/source"
)

// CheckData checks the data against the policy's schemas, as Load and Compile do first. It
// returns the warnings, or an error with a line for each mistake.
func (s *Sources) CheckData() ([]Finding, error) {
	warnings, err := settings.Check(s.withoutTests())
	return diag.Capped(warnings), err
}

func (s *Sources) withoutTests() *source.Set {
	modules := maps.Clone(s.Modules)
	maps.DeleteFunc(modules, func(name string, _ *ast.Module) bool { return source.IsTest(name) })
	set := &source.Set{Modules: modules, Data: s.Data, Revision: s.Revision}
	if s.read != nil {
		set.Schemas, set.DataFiles = s.read.Schemas, s.read.DataFiles
	}
	return set
}

// build checks the data, and then compiles the rules with it.
func build(set *source.Set, paths []string) (*Policy, error) {
	warnings, err := settings.Check(set)
	if err != nil {
		return nil, err
	}
	set.Warnings = append(set.Warnings, warnings...)
	p, err := compile(set, paths)
	if err != nil {
		return nil, err
	}
	p.texts = set.Texts
	// The checks of the rules find some of the same mistakes, with a less exact message, so
	// those are dropped.
	p.warnings = slices.DeleteFunc(p.warnings, func(f Finding) bool {
		return f.Line > 0 && !slices.Contains(warnings, f) &&
			slices.ContainsFunc(warnings, func(w Finding) bool { return w.File == f.File && w.Line == f.Line })
	})
	return p, nil
}

func (p *Policy) checkFailingData(set *source.Set, data ast.Object, mentions *analysis.Mentions) error {
	warnings, err := failing.Check(failing.Policy{Set: set, Data: data, Compiler: p.compiler, Analysis: p.analysis, Mentions: mentions})
	p.warnings = append(p.warnings, diag.Capped(warnings)...)
	return err
}
