package search

import (
	"slices"

	"github.com/open-policy-agent/opa/v1/ast"

	"aggfw/policy/internal/analysis"
	"aggfw/policy/internal/field"
)

// A definitionIndex stands in for OPA's own index of a rule's definitions, which goes
// by equality and knows nothing of prefixes.
type definitionIndex struct {
	ast.RuleIndex
	prefixes  *index
	addresses []ast.Ref
	// indexed has a definition for each position in prefixes, and others the rest.
	indexed, others []*ast.Rule
	// all is set if OPA's index need not be asked, which takes a step for each
	// definition. It is that index's answer when it rules nothing out.
	all *ast.IndexResult
}

// fewOthers is how many definitions are quicker to run than a thousand are to look up.
const fewOthers = 4

func indexDefinitions(c *ast.Compiler, searches analysis.Searches) {
	c.RuleTree.DepthFirst(func(node *ast.TreeNode) bool {
		// OPA gives rules with variables in their paths one index, at the top of them.
		if node.Index != nil && len(node.Children) == 0 && slices.ContainsFunc(node.Values, func(r *ast.Rule) bool { return searches.Bodies[r] != nil }) {
			node.Index = newDefinitionIndex(node, searches)
		}
		return false
	})
}

func newDefinitionIndex(node *ast.TreeNode, searches analysis.Searches) *definitionIndex {
	x := &definitionIndex{RuleIndex: node.Index}
	var conditions []analysis.PrefixCondition
	var tested field.Set
	// Running a definition that OPA would rule out does no harm, unless it can fail.
	harmless := true
	for _, r := range node.Values {
		if condition := searches.Bodies[r]; condition != nil {
			x.indexed, conditions = append(x.indexed, r), append(conditions, *condition)
			tested |= condition.Addresses
		} else if !r.Default {
			x.others = append(x.others, r)
		}
		harmless = harmless && searches.CannotFail[r] && r.Else == nil
	}
	x.prefixes = newIndex(conditions)
	for f := range tested.All() {
		x.addresses = append(x.addresses, ast.MustParseRef(f.String()))
	}
	if all, err := node.Index.AllRules(nil); err == nil && harmless && len(x.others) <= fewOthers {
		x.all = all
	}
	return x
}

// Lookup leaves out the definitions with no prefix that contains their address.
func (x *definitionIndex) Lookup(resolver ast.ValueResolver) (*ast.IndexResult, error) {
	candidates, err := x.candidates(resolver)
	if err != nil {
		return nil, err
	}
	if x.all != nil {
		return &ast.IndexResult{Rules: candidates, Kind: x.all.Kind, Default: x.all.Default, OnlyGroundRefs: x.all.OnlyGroundRefs}, nil
	}
	result, err := x.RuleIndex.Lookup(resolver)
	if err != nil {
		return nil, err
	}
	wanted := make(map[*ast.Rule]bool, len(candidates))
	for _, r := range candidates {
		wanted[r] = true
	}
	result.Rules = slices.DeleteFunc(result.Rules, func(r *ast.Rule) bool { return !wanted[r] })
	return result, nil
}

func (x *definitionIndex) candidates(resolver ast.ValueResolver) (found []*ast.Rule, err error) {
	addresses := make([]ast.Value, len(x.addresses))
	for i, ref := range x.addresses {
		if addresses[i], err = resolver.Resolve(ref); err != nil {
			return nil, err
		}
	}
	positions, err := x.prefixes.find(addresses)
	for _, position := range positions {
		found = append(found, x.indexed[position])
	}
	return append(found, x.others...), err
}
