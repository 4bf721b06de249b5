// Package numberkeys makes a rule that looks a number up in data fire. In
//
//	drop contains "blocked" if data.ports[input.server.port]
//
// OPA's evaluator finds the key "23" for the port 23, since data has only strings for keys.
// But OPA's rule index, which is asked first, looks for the number itself, and so rules the
// definition out. This package keeps the index from looking into data with such keys.
package numberkeys

import (
	"slices"
	"strconv"

	"github.com/open-policy-agent/opa/v1/ast"
)

// Allow sets a compiler up for some data, before it compiles.
func Allow(c *ast.Compiler, data map[string]any) *ast.Compiler {
	sections := map[ast.String]bool{}
	for name, section := range data {
		if hasNumberKey(section) {
			sections[ast.String(name)] = true
		}
	}
	if len(sections) == 0 {
		return c
	}
	wrap := func(c *ast.Compiler) *ast.Error {
		c.RuleTree.DepthFirst(func(node *ast.TreeNode) bool {
			if node.Index != nil {
				node.Index = index{node.Index, sections}
			}
			return false
		})
		return nil
	}
	return c.WithStageAfterID(ast.StageBuildRuleIndices, ast.CompilerStageDefinition{Name: "AllowNumberKeys", MetricName: "allow_number_keys", Stage: wrap})
}

func hasNumberKey(value any) bool {
	switch v := value.(type) {
	case []any:
		return slices.ContainsFunc(v, hasNumberKey)
	case map[string]any:
		for key, member := range v {
			if _, err := strconv.ParseFloat(key, 64); err == nil || hasNumberKey(member) {
				return true
			}
		}
	}
	return false
}

// An index is OPA's, except that the collections in some sections of data are unknown to it.
type index struct {
	ast.RuleIndex
	sections map[ast.String]bool
}

func (x index) Lookup(r ast.ValueResolver) (*ast.IndexResult, error) {
	return x.RuleIndex.Lookup(resolver{r, x.sections})
}

type resolver struct {
	ast.ValueResolver
	sections map[ast.String]bool
}

func (r resolver) Resolve(ref ast.Ref) (ast.Value, error) {
	value, err := r.ValueResolver.Resolve(ref)
	if len(ref) < 2 || !ref.HasPrefix(ast.DefaultRootRef) {
		return value, err
	}
	section, _ := ref[1].Value.(ast.String)
	if value != nil && !ast.IsScalar(value) && r.sections[section] {
		return nil, ast.UnknownValueErr{}
	}
	return value, err
}
