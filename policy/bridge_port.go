package policy

import (
	"slices"

	"github.com/open-policy-agent/opa/v1/ast"

	"aggfw/policy/internal/analysis"
	"aggfw/policy/internal/field"
)

// matchesEndsWithoutBridgePort reports whether a policy never names bridge_port, and
// compares a whole endpoint with an object of the other three fields:
//
//	input.server == {"ip": "192.0.2.1", "port": 22, "iface": "wan"}
//
// With a fourth field that would never be true, so such a policy's input has no
// bridge_port.
func matchesEndsWithoutBridgePort(c *ast.Compiler, mentions *analysis.Mentions) bool {
	const ends field.Set = 1<<field.Client | 1<<field.Server | 1<<field.Source | 1<<field.Destination
	bridgePort := ast.StringTerm(field.ClientBridgePort.Key())
	isEnd := func(t *ast.Term) bool {
		object, ok := t.Value.(ast.Object)
		has := func(f field.Field) bool { return object.Get(ast.InternedTerm(f.Key())) != nil }
		return ok && object.Len() == 3 && has(field.ClientIP) && has(field.ClientPort) && has(field.ClientIface)
	}
	matches := slices.ContainsFunc(mentions.Comparisons, func(test analysis.Comparison) bool {
		return test.Fields&ends != 0 && slices.ContainsFunc(test.Constants, isEnd)
	})
	named := false
	for _, r := range analysis.Rules(c) {
		ast.WalkTerms(r, func(t *ast.Term) bool {
			matches, named = matches || isEnd(t) && !t.IsGround(), named || t.Equal(bridgePort)
			return false
		})
	}
	return matches && !named
}
