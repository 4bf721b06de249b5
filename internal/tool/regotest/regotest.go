// Package regotest runs a policy's Rego tests with OPA's own runner.
package regotest

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/open-policy-agent/opa/v1/ast"
	"github.com/open-policy-agent/opa/v1/cover"
	"github.com/open-policy-agent/opa/v1/storage"
	"github.com/open-policy-agent/opa/v1/storage/inmem"
	"github.com/open-policy-agent/opa/v1/tester"

	"aggfw/internal/opa/numberkeys"
	"aggfw/policy"
)

// Options say which tests run, and what is printed.
type Options struct {
	// Filter is a regular expression for the tests' full names, or "" for all.
	Filter string
	// Timeout is for each test.
	Timeout time.Duration
	// Verbose lists the tests that pass too.
	Verbose bool
	// Coverage lists each file's coverage, and the lines that no test reached.
	Coverage bool
	// Threshold is the least coverage that passes, in percent.
	Threshold float64
}

// ErrFailed is Run's error after it has printed which tests failed.
var ErrFailed = errors.New("tests failed")

// Run runs the tests in sources and prints the results. It is an error if none ran.
func Run(ctx context.Context, sources *policy.Sources, opts Options, out io.Writer) error {
	coverage := cover.New()
	results, err := evaluate(ctx, sources, opts, coverage)
	if err != nil {
		return err
	}
	ran, failed := 0, false
	queue := make(chan *tester.Result, len(results))
	for _, r := range results {
		if !r.Skip {
			ran, failed = ran+1, failed || !r.Pass()
		}
		queue <- r
	}
	close(queue)
	if err := (tester.PrettyReporter{Output: out, Verbose: opts.Verbose}).Report(queue); err != nil {
		return err
	}
	switch {
	case failed:
		return ErrFailed
	case ran == 0 && opts.Filter != "":
		return fmt.Errorf("no test ran: none has a name that matches %q", opts.Filter)
	case ran == 0:
		return errors.New("no test ran: a test is a rule named test_..., in a file named ..._test.rego")
	}
	return reportCoverage(coverage, sources.Modules, opts, out)
}

func evaluate(ctx context.Context, sources *policy.Sources, opts Options, coverage *cover.Cover) ([]*tester.Result, error) {
	store := inmem.NewFromObject(sources.Data)
	txn, err := store.NewTransaction(ctx, storage.WriteParams)
	if err != nil {
		return nil, err
	}
	defer store.Abort(ctx, txn)
	compiler := numberkeys.Allow(ast.NewCompiler(), sources.Data).WithCapabilities(policy.Capabilities()).WithEnablePrintStatements(true).
		WithPathConflictsCheck(storage.NonEmpty(ctx, store, txn))
	// A built-in's error fails a gateway's evaluation, so it fails a test too.
	queue, err := tester.NewRunner().SetCompiler(compiler).SetStore(store).SetModules(sources.Modules).
		SetCoverageQueryTracer(coverage).SetCoverageRuns(nil).CapturePrintOutput(true).RaiseBuiltinErrors(true).
		SetTimeout(opts.Timeout).Filter(opts.Filter).RunTests(ctx, txn)
	if err != nil {
		return nil, err
	}
	var results []*tester.Result
	for r := range queue {
		results = append(results, r)
	}
	// They ran in parallel.
	slices.SortStableFunc(results, func(a, b *tester.Result) int { return a.Location.Compare(b.Location) })
	return results, ctx.Err()
}
