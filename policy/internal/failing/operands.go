package failing

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/open-policy-agent/opa/v1/ast"
	"github.com/open-policy-agent/opa/v1/metrics"
	"github.com/open-policy-agent/opa/v1/topdown"
	"github.com/open-policy-agent/opa/v1/types"

	"aggfw/policy/internal/analysis"
)

// validOperands has, for the built-ins that refuse some values of the right type,
// operands that they take. Each operand is good or bad whatever the others are.
var validOperands = map[string][]*ast.Term{
	ast.NetCIDRContains.Name:        terms(`["0.0.0.0/0", "192.0.2.1"]`),
	ast.NetCIDRContainsMatches.Name: terms(`["0.0.0.0/0", "192.0.2.1"]`),
	ast.NetCIDRIntersects.Name:      terms(`["0.0.0.0/0", "0.0.0.0/0"]`),
	ast.RegexMatch.Name:             terms(`["a", "a"]`),
	ast.GlobMatch.Name:              terms(`["a", [], "a"]`),
	ast.Minus.Name:                  terms(`[1, 1]`),
	ast.Divide.Name:                 terms(`[1, 1]`),
	ast.Rem.Name:                    terms(`[1, 1]`),
	ast.BitsAnd.Name:                terms(`[1, 1]`),
	ast.BitsOr.Name:                 terms(`[1, 1]`),
	ast.ToNumber.Name:               terms(`[1]`),
	ast.HexDecode.Name:              terms(`["00"]`),
}

// sampleOfEachType has a value of each type.
var sampleOfEachType = terms(`["a", 1, true, [], {}, set(), null]`)

func terms(array string) (elements []*ast.Term) {
	list, _ := ast.MustParseTerm(array).Value.(*ast.Array)
	list.Foreach(func(t *ast.Term) { elements = append(elements, t) })
	return elements
}

func badOperands(calls []analysis.Call) (found []suspect) {
	for _, call := range calls {
		for i, values := range call.Operands {
			for _, t := range values {
				if !fromData(t) {
					continue
				}
				if cause := operandError(call.Builtin, i, t); cause != "" {
					s := suspect{value: t, cause: cause, at: call.At, rule: call.Rule, builtin: call.Builtin, operand: i}
					if !slices.Contains(found, s) {
						found = append(found, s)
					}
				}
				if len(found) == maxSuspects {
					return found
				}
			}
		}
	}
	return found
}

// operandError returns why a built-in refuses a value as its operand i, or "".
func operandError(name string, i int, value *ast.Term) string {
	if valid, ok := validOperands[name]; ok {
		return run(name, slices.Replace(slices.Clone(valid), i, i+1, value))
	}
	// Any other is run only with a value of the wrong type, and so ends at once.
	builtin := ast.BuiltinMap[name]
	if builtin == nil {
		return ""
	}
	wanted := builtin.Decl.FuncArgs().Args
	if i >= len(wanted) || hasType(value, wanted[i]) {
		return ""
	}
	operands := make([]*ast.Term, len(wanted))
	for j, t := range wanted {
		operands[j] = sampleOfEachType[max(slices.IndexFunc(sampleOfEachType, func(sample *ast.Term) bool { return hasType(sample, t) }), 0)]
	}
	operands[i] = value
	if cause := run(name, operands); strings.Contains(cause, fmt.Sprintf("operand %d ", i+1)) {
		return cause
	}
	return ""
}

// hasType looks no deeper than the value itself.
func hasType(value *ast.Term, t types.Type) bool {
	switch t := t.(type) {
	case *types.NamedType:
		return hasType(value, t.Type)
	case types.Any:
		return len(t) == 0 || slices.ContainsFunc(t, func(one types.Type) bool { return hasType(value, one) })
	}
	return strings.HasPrefix(t.String(), ast.ValueName(value.Value))
}

// run returns the error of a built-in, as an evaluation would give it, or "".
func run(name string, operands []*ast.Term) string {
	builtin := topdown.GetBuiltin(name)
	if builtin == nil {
		return ""
	}
	call := topdown.BuiltinContext{Context: context.Background(), Metrics: metrics.NoOp(), Cancel: topdown.NewCancel()}
	if failure, ok := errors.AsType[*topdown.Error](builtin(call, operands, func(*ast.Term) error { return nil })); ok {
		return failure.Message
	}
	return ""
}
