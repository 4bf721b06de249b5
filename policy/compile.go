package policy

import (
	"fmt"

	"github.com/open-policy-agent/opa/v1/ast"
	"github.com/open-policy-agent/opa/v1/storage"
	"github.com/open-policy-agent/opa/v1/storage/inmem"

	"aggfw/policy/internal/diag"
	"aggfw/policy/internal/rules"
	"aggfw/policy/internal/source"
)

// A Policy is a checked and compiled policy. It is safe for concurrent use.
type Policy struct {
	revision string
	warnings []Finding
	stateful bool

	compiler *ast.Compiler
	store    storage.Store
	// A question is nil when its package has no rule that decides.
	segment, option *question
}

func compile(set *source.Set, _ []string) (*Policy, error) {
	value, err := ast.InterfaceToValue(set.Data)
	if err != nil {
		return nil, fmt.Errorf("the policy's data: %w", err)
	}
	data, ok := value.(ast.Object)
	if !ok {
		data = ast.NewObject()
	}
	c := ast.NewCompiler().WithCapabilities(rules.Capabilities())
	if c.Compile(set.Modules); c.Failed() {
		var findings []Finding
		for _, e := range c.Errors {
			findings = append(findings, diag.FromOPA(e))
		}
		return nil, diag.Join(findings)
	}
	return &Policy{
		revision: set.Revision, warnings: set.Warnings, stateful: true,
		compiler: c, store: inmem.NewFromASTObject(data),
		segment: newQuestion(c, rules.Segment), option: newQuestion(c, rules.Option),
	}, nil
}
