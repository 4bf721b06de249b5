package policy

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/open-policy-agent/opa/v1/ast"
	"github.com/open-policy-agent/opa/v1/metrics"
	"github.com/open-policy-agent/opa/v1/storage"
	"github.com/open-policy-agent/opa/v1/topdown"

	"aggfw/policy/internal/analysis"
	"aggfw/policy/internal/diag"
	"aggfw/policy/internal/rules"
)

// A question holds the queries for one package: aggfw.segment or aggfw.option. Each
// definition of a rule that decides is a query of its own, so that it is known which one
// gave a member.
type question struct {
	pkg   *rules.Package
	roots []*analysis.Definition
	// indexes has OPA's index for each rule, which picks the definitions that
	// may apply to an input.
	indexes     []ast.RuleIndex
	definitions map[*ast.Rule]*definition
}

// A definition is one "strip contains ... if ...", ready to run.
type definition struct {
	rule  string
	place Place
	// query is the body, and then binds memberVar.
	query ast.Body
}

const memberVar ast.Var = "$member"

func (p *Policy) newQuestion(pkg *rules.Package) *question {
	q := &question{pkg: pkg, roots: p.analysis.Roots[pkg], definitions: map[*ast.Rule]*definition{}}
	for _, name := range pkg.Rules {
		found := p.compiler.GetRulesExact(pkg.Ref(name))
		for _, r := range found {
			d := &definition{rule: name, place: Place{r.Location.File, r.Location.Row}, query: slices.Clone(r.Body)}
			d.query.Append(ast.Equality.Expr(ast.NewTerm(memberVar), r.Head.Key).SetLocation(r.Location))
			q.definitions[r] = d
		}
		if len(found) > 0 {
			q.indexes = append(q.indexes, p.compiler.RuleIndex(pkg.Ref(name)))
		}
	}
	if len(q.indexes) == 0 {
		return nil
	}
	return q
}

// An evaluation is what the queries about one input share.
type evaluation struct {
	policy *Policy
	input  *ast.Term
	cancel topdown.Cancel
	now    time.Time
	// helpers has the values of the rules that queries have used. A helper that met
	// an error is in it as undefined, so it must not outlive a query that failed.
	helpers topdown.VirtualCache
}

func (p *Policy) newEvaluation(input *ast.Term, cancel topdown.Cancel) *evaluation {
	return &evaluation{policy: p, input: input, cancel: cancel, now: time.Now()}
}

// run evaluates a compiled query, and calls found with each result.
func (e *evaluation) run(query ast.Body, found func(topdown.QueryResult) error) error {
	p, ctx := e.policy, context.Background()
	txn, err := p.store.NewTransaction(ctx)
	if err != nil {
		return err
	}
	defer p.store.Abort(ctx, txn)
	if e.helpers == nil {
		e.helpers = topdown.NewVirtualCache()
	}
	err = topdown.NewQuery(query).WithCompiler(p.compiler).WithStore(p.store).WithTransaction(txn).
		WithBuiltins(p.builtins).WithInput(e.input).WithCancel(e.cancel).WithMetrics(metrics.NoOp()).
		WithTime(e.now).WithVirtualCache(e.helpers).WithStrictBuiltinErrors(true).WithStackTraces(true).
		Iter(ctx, found)
	if err != nil {
		e.helpers = nil
	}
	return err
}

// Resolve gives OPA's indexes the values that they choose definitions by, and nil
// for what is undefined.
func (e *evaluation) Resolve(ref ast.Ref) (value ast.Value, _ error) {
	if ref[0].Equal(ast.InputRootDocument) {
		value, _ = e.input.Value.Find(ref[1:])
	} else if path, err := storage.NewPathForRef(ref); err == nil {
		stored, _ := storage.ReadOne(context.Background(), e.policy.store, path)
		value, _ = stored.(ast.Value)
	}
	return value, nil
}

// candidates returns the definitions that may apply, in the order of the files.
func (e *evaluation) candidates(q *question) ([]*definition, error) {
	var found []*definition
	for _, index := range q.indexes {
		result, err := index.Lookup(e)
		if err != nil {
			return nil, err
		}
		first := len(found)
		for _, r := range result.Rules {
			found = append(found, q.definitions[r])
		}
		ast.IndexResultPool.Put(result)
		slices.SortFunc(found[first:], func(a, b *definition) int {
			return cmp.Or(cmp.Compare(a.place.File, b.place.File), cmp.Compare(a.place.Line, b.place.Line))
		})
	}
	return found, nil
}

// runDefinition runs a definition, and adds its members to a decision. It reports whether
// there were any. After an error the decision is as it was.
func (e *evaluation) runDefinition(d *definition, to *Decision) (bool, error) {
	var members []ast.Value
	err := e.run(d.query, func(r topdown.QueryResult) error {
		members = append(members, r[memberVar].Value)
		return nil
	})
	if err != nil || len(members) == 0 {
		return false, err
	}
	if err := to.add(d.rule, members, &d.place); err != nil {
		return false, fmt.Errorf("%v: %s: %w", &d.place, d.rule, err)
	}
	return true, nil
}

// explain gives an error of OPA's as "file:line: rule: cause". If that is in a helper, it
// also names the definition that failed because of it.
func (p *Policy) explain(d *definition, e *topdown.Error, cause string) error {
	loc := e.Location
	for _, frame := range e.StackTrace {
		if loc == nil || loc.File == "" {
			loc = frame.Location
		}
	}
	r := analysis.RuleAt(p.compiler, loc)
	switch {
	case r == nil:
		return fmt.Errorf("%v: %s: %s", &d.place, d.rule, cause)
	case d.place != Place{r.Location.File, r.Location.Row}:
		cause += fmt.Sprintf(" (for %s at %v)", d.rule, &d.place)
	}
	return diag.At(loc, "%s: %s", rules.NameOf(r), cause).Err()
}
