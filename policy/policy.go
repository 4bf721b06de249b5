// Package policy asks OPA what to do with a segment and each of its options.
//
// A policy goes through these stages: [Read] parses its files, [Compile] checks
// it and works out what it can read of the input, and an [Evaluator] answers
// questions, from its cache where it can. docs/policy.md is the reference.
package policy

import (
	"context"
	"maps"
	"slices"

	"github.com/open-policy-agent/opa/v1/ast"

	"aggfw/policy/internal/diag"
	"aggfw/policy/internal/rules"
	"aggfw/policy/internal/source"
)

// A Finding is a remark about a place in a policy. It has the fields File, Line
// and Text, and prints as "file:line: text".
type Finding = diag.Finding

// Sources are the parts of a policy, parsed but not yet checked.
type Sources struct {
	// Modules are keyed by file name. Those that end in _test.rego are tests.
	Modules map[string]*ast.Module
	// Data is the base document, as JSON decodes.
	Data     map[string]any
	Revision string

	// read has the schemas and the lines of the data, if Read made the sources.
	read *source.Set
}

// Read parses files and folders as Load does, and their tests too.
func Read(paths []string) (*Sources, error) {
	set, err := source.Read(paths, true)
	if err != nil {
		return nil, err
	}
	return &Sources{Modules: set.Modules, Data: set.Data, Revision: set.Revision, read: set}, nil
}

// Capabilities returns what a policy may use: all of OPA but the network.
func Capabilities() *ast.Capabilities { return rules.Capabilities() }

// Load reads, checks and compiles the policy in files and folders. The error
// has a line for each mistake. With no paths the policy accepts everything.
func Load(paths []string) (*Policy, error) {
	if len(paths) == 0 {
		return &Policy{revision: "none"}, nil
	}
	set, err := source.Read(paths, false)
	if err != nil {
		return nil, err
	}
	return build(set, paths)
}

// Compile is Load for sources that are at hand, such as a bundle's. It leaves
// out tests, and neither changes nor keeps the sources.
func Compile(s *Sources) (*Policy, error) { return build(s.withoutTests(), nil) }

// Watch returns once it is watching what Load would read at paths, so a Load
// that follows misses nothing. Until ctx ends it then calls changed, from one
// goroutine, after each burst of changes: writes, renames, new files and
// folders, and a swap of any link on the way to them.
func Watch(ctx context.Context, paths []string, changed func()) error {
	return source.Watch(ctx, paths, changed)
}

// Revision identifies the policy: a short hash of its rules and data, the
// revision of its Sources, or "none" for no policy.
func (p *Policy) Revision() string { return p.revision }

// Files returns a hash of each file that Load read, by its path. Unlike Revision
// it changes with a rename. A policy from Compile has none.
func (p *Policy) Files() map[string]string { return maps.Clone(p.files) }

// Warnings returns what the checks found that does not stop the policy.
func (p *Policy) Warnings() []Finding { return slices.Clone(p.warnings) }

// Stateful reports whether the policy can read input.negotiation, or has an
// expand or aggregate rule that can fire.
func (p *Policy) Stateful() bool { return p.stateful }

// Aggregates reports whether the policy has an aggregate rule that can fire.
func (p *Policy) Aggregates() bool { return p.aggregates }

// ReadsPathMSS reports whether a decision can depend on input.path_mss. If not,
// nobody need look up the route for it.
func (p *Policy) ReadsPathMSS() bool { return p.readsPathMSS }

// ReadsBridgePort reports whether a decision can depend on either end's bridge_port. If
// not, nobody need ask the bridge for it.
func (p *Policy) ReadsBridgePort() bool { return p.readsBridgePort }

// JudgesValues reports whether the policy can read input.option.value, or has a
// rewrite rule that can fire.
func (p *Policy) JudgesValues() bool { return p.judgesValues }
