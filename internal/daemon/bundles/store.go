package bundles

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/open-policy-agent/opa/v1/ast"
	"github.com/open-policy-agent/opa/v1/bundle"
	"github.com/open-policy-agent/opa/v1/storage"
	"github.com/open-policy-agent/opa/v1/storage/inmem"

	"aggfw/policy"
)

// A checkedStore commits only what passes aggfw's checks.
type checkedStore struct {
	storage.Store
	// expected names the configured bundles, sorted.
	expected []string
	active   atomic.Pointer[activation]
	writers  sync.Map // of the open transactions that write
}

// An activation is what the store holds after a commit.
type activation struct {
	// policy is nil until every bundle has arrived: half a policy is never in force.
	policy *policy.Policy
	// revisions are those of the manifests, by bundle.
	revisions map[string]string
	digest    string
}

func newCheckedStore() *checkedStore {
	s := &checkedStore{Store: inmem.New()}
	s.active.Store(new(activation))
	return s
}

func (s *checkedStore) NewTransaction(ctx context.Context, params ...storage.TransactionParams) (storage.Transaction, error) {
	txn, err := s.Store.NewTransaction(ctx, params...)
	if err == nil && len(params) > 0 && params[0].Write {
		s.writers.Store(txn, true)
	}
	return txn, err
}

func (s *checkedStore) Abort(ctx context.Context, txn storage.Transaction) {
	s.writers.Delete(txn)
	s.Store.Abort(ctx, txn)
}

func (s *checkedStore) Commit(ctx context.Context, txn storage.Transaction) error {
	if _, writes := s.writers.LoadAndDelete(txn); !writes {
		return s.Store.Commit(ctx, txn)
	}
	next, err := s.checkAndCompile(ctx, txn)
	if err != nil {
		s.Store.Abort(ctx, txn)
		return err
	}
	if err := s.Store.Commit(ctx, txn); err != nil {
		return err
	}
	s.active.Store(next)
	return nil
}

// checkAndCompile checks and compiles what a transaction would leave in the store.
func (s *checkedStore) checkAndCompile(ctx context.Context, txn storage.Transaction) (*activation, error) {
	c, err := s.read(ctx, txn)
	if err != nil {
		return nil, err
	}
	next := &activation{revisions: c.Revisions}
	if next.digest, err = c.digest(); err != nil {
		return nil, err
	}
	if current := s.active.Load(); next.digest == current.digest {
		return current, nil // sent again, by a server with no ETags
	}
	sources := &policy.Sources{Modules: map[string]*ast.Module{}, Data: c.Data, Revision: s.revision(next)}
	decides := false
	for name, text := range c.Modules {
		m, err := ast.ParseModuleWithOpts(name, text, ast.ParserOptions{RegoVersion: ast.RegoV1})
		if err != nil {
			// Not wrapped, or the plugin would report OPA's errors in place of this.
			return nil, fmt.Errorf("aggfw reads only Rego v1: %s", err.Error())
		}
		sources.Modules[name] = m
		decides = decides || isPolicyModule(name, m)
	}
	complete := len(c.Revisions) == len(s.expected)
	if !decides && !complete {
		return next, nil // data or a library for a bundle that is still to come
	}
	if !complete {
		// The data's schema describes the whole policy, and a part need not fit it.
		delete(sources.Data, "schemas")
	}
	p, err := policy.Compile(sources)
	switch {
	case err != nil:
		return nil, err
	case !decides:
		return nil, errors.New("no policy in it: nothing is in package aggfw.option or aggfw.segment")
	case complete:
		next.policy = p
	}
	return next, nil
}

// revision is the manifest's, or name=revision for each of several. A hash of
// the content stands in for one that is missing.
func (s *checkedStore) revision(a *activation) string {
	var parts []string
	for _, name := range s.expected {
		revision := cmp.Or(a.revisions[name], a.digest[:12])
		if len(s.expected) == 1 {
			return revision
		}
		parts = append(parts, name+"="+revision)
	}
	return strings.Join(parts, ",")
}

// content is all that the bundles have put in the store.
type content struct {
	Revisions map[string]string
	Modules   map[string]string
	Data      map[string]any
}

func (c *content) digest() (string, error) {
	sum := sha256.New()
	err := json.NewEncoder(sum).Encode(c)
	return hex.EncodeToString(sum.Sum(nil)), err
}

func (s *checkedStore) read(ctx context.Context, txn storage.Transaction) (*content, error) {
	c := &content{Revisions: map[string]string{}, Modules: map[string]string{}}
	names, err := bundle.ReadBundleNamesFromStore(ctx, s.Store, txn)
	if err != nil && !storage.IsNotFound(err) {
		return nil, err
	}
	for _, name := range names {
		if c.Revisions[name], err = bundle.ReadBundleRevisionFromStore(ctx, s.Store, txn, name); err != nil && !storage.IsNotFound(err) {
			return nil, err
		}
	}
	ids, err := s.ListPolicies(ctx, txn)
	if err != nil {
		return nil, err
	}
	for _, id := range ids {
		text, err := s.GetPolicy(ctx, txn, id)
		if err != nil {
			return nil, err
		}
		c.Modules[id] = string(text)
	}
	root, err := s.Read(ctx, txn, storage.RootPath)
	if err != nil {
		return nil, err
	}
	data, _ := root.(map[string]any)
	c.Data = maps.Clone(data)
	delete(c.Data, "system") // the plugin's own records
	return c, nil
}

var policyRoot = ast.MustParseRef("data.aggfw")

// isPolicyModule reports whether a module is policy, and not a library or a test.
func isPolicyModule(name string, m *ast.Module) bool {
	path := m.Package.Path
	return len(path) == 3 && path.HasPrefix(policyRoot) && !strings.HasSuffix(name, "_test.rego") &&
		(path[2].Equal(ast.StringTerm("option")) || path[2].Equal(ast.StringTerm("segment")))
}
