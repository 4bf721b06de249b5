package failing

import (
	"context"
	"slices"

	"github.com/open-policy-agent/opa/v1/ast"
	"github.com/open-policy-agent/opa/v1/metrics"
	"github.com/open-policy-agent/opa/v1/storage"
	"github.com/open-policy-agent/opa/v1/storage/inmem"
	"github.com/open-policy-agent/opa/v1/topdown"

	"aggfw/policy/internal/analysis"
	"aggfw/policy/internal/rules"
)

// A suspectTracer follows OPA's partial evaluation, with an unknown input, and notes the
// suspects that reach the call or the rule head where they fail. The result of that
// evaluation would not do: it leaves out whatever has a type error.
type suspectTracer struct {
	compiler *ast.Compiler
	suspects []suspect
	// reached has a flag for each suspect.
	reached []bool
	// root is the definition being evaluated, and member the expression that ends its query.
	root   *ast.Rule
	member *ast.Expr
	steps  int
}

// maxSteps bounds OPA's work for all definitions. Beyond it no more suspects are
// confirmed.
const maxSteps = 2_000_000

// confirm returns the suspects that are really reached from a rule that decides.
func confirm(p Policy, suspects []suspect) (confirmed []suspect) {
	t := &suspectTracer{compiler: p.Compiler, suspects: suspects, reached: make([]bool, len(suspects))}
	store := inmem.NewFromASTObject(p.Data)
	suspected := func(d *analysis.Definition) bool {
		return slices.ContainsFunc(suspects, func(s suspect) bool { return s.rule == d.Rule })
	}
	for _, pkg := range rules.Packages {
		for _, root := range p.Analysis.Roots[pkg] {
			if slices.ContainsFunc(analysis.NewPlan([]*analysis.Definition{root}).Live, suspected) {
				t.evaluate(store, root.Rule)
			}
		}
	}
	for i, s := range suspects {
		if t.reached[i] {
			confirmed = append(confirmed, s)
		}
	}
	return confirmed
}

func (t *suspectTracer) evaluate(store storage.Store, root *ast.Rule) {
	t.root, t.member = root, ast.Equality.Expr(ast.VarTerm("member"), root.Head.Key)
	query := root.Body.Copy()
	query.Append(t.member)
	ctx := context.Background()
	// An error only ends the search early.
	_ = storage.Txn(ctx, store, storage.TransactionParams{}, func(txn storage.Transaction) error {
		_, _, err := topdown.NewQuery(query).WithCompiler(t.compiler).WithStore(store).WithTransaction(txn).
			WithUnknowns([]*ast.Term{ast.NewTerm(ast.InputRootRef)}).WithPartialNamespace("partial").
			WithCancel(t).WithQueryTracer(t).WithMetrics(metrics.NoOp()).PartialRun(ctx)
		return err
	})
}

// Cancel and Cancelled count OPA's steps, as a topdown.Cancel.
func (t *suspectTracer) Cancel() { t.steps = maxSteps }

func (t *suspectTracer) Cancelled() bool { t.steps++; return t.steps > maxSteps }

// Enabled, Config and TraceEvent make a topdown.QueryTracer.
func (*suspectTracer) Enabled() bool { return true }

func (*suspectTracer) Config() topdown.TraceConfig { return topdown.TraceConfig{} }

func (t *suspectTracer) TraceEvent(e topdown.Event) {
	expr, ok := e.Node.(*ast.Expr)
	if !ok || e.Op != topdown.EvalOp || !expr.IsCall() {
		return
	}
	for i, s := range t.suspects {
		switch {
		case t.reached[i]:
		case expr == t.member:
			t.reached[i] = s.builtin == "" && s.rule == t.root && isOrHolds(e.Plug(t.root.Head.Key), s.value)
		case s.builtin != "" && expr.Location.Compare(s.at) == 0 && s.operand < len(expr.Operands()) && expr.Operator().String() == s.builtin:
			t.reached[i] = e.Plug(expr.Operand(s.operand)).Equal(s.value)
		}
	}
}

func isOrHolds(member, value *ast.Term) bool {
	object, ok := member.Value.(ast.Object)
	return member.Equal(value) || ok && object.Until(func(_, part *ast.Term) bool { return part.Equal(value) })
}
