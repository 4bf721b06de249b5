package analysis

import (
	"maps"
	"slices"

	"github.com/open-policy-agent/opa/v1/ast"
)

// A node is a place under data that has rules at it or beneath it. A rule
// sits at the part of its path that is made of constant strings.
type node struct {
	rules    []*ast.Rule
	children map[string]*node
}

func newTree(c *ast.Compiler) *node {
	root := &node{children: map[string]*node{}}
	for _, r := range Rules(c) {
		n := root.place(r)
		n.rules = append(n.rules, r)
	}
	return root
}

func (n *node) place(r *ast.Rule) *node {
	for _, name := range names(r.Ref()) {
		if n.children[name] == nil {
			n.children[name] = &node{children: map[string]*node{}}
		}
		n = n.children[name]
	}
	return n
}

// names returns the constant strings that follow a reference's head.
func names(ref ast.Ref) (out []string) {
	for _, t := range ref[1:] {
		s, ok := t.Value.(ast.String)
		if !ok {
			break
		}
		out = append(out, string(s))
	}
	return out
}

// suffix returns the part of a rule's path that is beyond its node.
func suffix(r *ast.Rule) []*ast.Term {
	ref := r.Head.Ref()
	return ref[1+len(names(ref)):]
}

// resolve follows a reference into data for as long as it passes through
// packages. It returns the value there, and what is left of the reference.
func (tr *tracer) resolve(ref ast.Ref) (value, []*ast.Term) {
	n, base, at := tr.tree, constant(tr.data), 1
	for _, name := range names(ref) {
		if n != nil && len(n.rules) > 0 {
			break
		}
		child := tr.child(base, ref[at])
		var below *node
		if n != nil {
			below = n.children[name]
		}
		if below == nil && len(child.constants) == 0 {
			tr.noteMissing(ref[:at+1], n, base)
			tr.record(Use{Kind: OfData})
			return value{}, ref[at+1:]
		}
		n, base, at = below, child, at+1
	}
	if len(base.constants) > 0 {
		tr.record(Use{Kind: OfData})
	}
	if n == nil {
		return base, ref[at:]
	}
	if len(n.rules) > 0 && len(base.constants) == 0 {
		if v, ok := tr.rulesAt(n); ok {
			return v, ref[at:]
		}
	}
	// A package, a rule with a general path, or a function that mocks another.
	tr.step.MayFail = true
	for _, r := range tr.compiler.GetRulesDynamicWithOpts(ref, ast.RulesOptions{IncludeHiddenModules: true}) {
		d := tr.define(r)
		tr.useRule(d)
		tr.read(d.value)
	}
	return anything, ref[at:]
}

// function returns the definitions of the function that a call names.
func (tr *tracer) function(operator ast.Ref) []*ast.Rule {
	if !operator.HasPrefix(ast.DefaultRootRef) {
		return nil
	}
	n := tr.tree
	for _, name := range names(operator) {
		if n = n.children[name]; n == nil {
			return nil
		}
	}
	return n.rules
}

func (n *node) childNames() []string {
	if n == nil {
		return nil
	}
	return slices.Sorted(maps.Keys(n.children))
}
