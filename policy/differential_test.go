package policy

import (
	"context"
	"encoding/json"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/open-policy-agent/opa/v1/ast"
	"github.com/open-policy-agent/opa/v1/rego"
	"github.com/open-policy-agent/opa/v1/storage/inmem"
	"github.com/open-policy-agent/opa/v1/util"
	"pgregory.net/rapid"

	"aggfw/internal/testbed/testenv"
)

// stockOPA answers through OPA's public API, from the rules as they were written
// and the input as JSON.
type stockOPA struct{ query rego.PreparedEvalQuery }

func newStockOPA(s *Sources) (stockOPA, error) {
	m := s.Modules["p.rego"]
	var fields []string
	for _, name := range []string{"drop", "reject", "strip", "log", "watch"} {
		if slices.ContainsFunc(m.Rules, func(r *ast.Rule) bool { return r.Head.Name == ast.Var(name) }) {
			fields = append(fields, fmt.Sprintf("%q: sort(%v.%s)", name, m.Package.Path, name))
		}
	}
	query, err := rego.New(rego.Query("{"+strings.Join(fields, ",")+"}"), rego.ParsedModule(m), rego.ParsedModule(s.Modules["lib.rego"]),
		rego.Store(inmem.NewFromObject(s.Data)), rego.StrictBuiltinErrors(true)).PrepareForEval(context.Background())
	return stockOPA{query}, err
}

func (s stockOPA) decide(input []byte) (*Decision, error) {
	results, err := s.query.Eval(context.Background(), rego.EvalInput(util.MustUnmarshalJSON(input)))
	if err != nil {
		return nil, err
	}
	fired := map[string]any{}
	for rule, members := range results[0].Expressions[0].Value.(map[string]any) {
		if len(members.([]any)) > 0 {
			fired[rule] = members
		}
	}
	if len(fired) == 0 {
		return nil, nil
	}
	d := new(Decision)
	return d, json.Unmarshal(util.MustMarshalJSON(fired), d)
}

func (s stockOPA) decideAll(in *Input, segment bool) (out Decisions, err error) {
	out.Options = make([]*Decision, len(in.Options))
	if segment {
		out.Segment, err = s.decide(in.SegmentJSON())
		return out, err
	}
	for i := 0; i < len(in.Options) && err == nil; i++ {
		out.Options[i], err = s.decide(in.OptionJSON(i))
	}
	return out, err
}

// The policies are all sound, so this also shows that the checks refuse none.
func TestTheCacheAgreesWithStockOPA(t *testing.T) {
	data := util.MustUnmarshalJSON([]byte(generatedData)).(map[string]any)
	var cached, evaluated, failed, fired, indexed int
	testenv.Check(t, func(t *rapid.T) {
		text := generatePolicy(t)
		fail := func(format string, args ...any) {
			t.Fatalf("%s\n%s\n%s", fmt.Sprintf(format, args...), text["p.rego"], text["lib.rego"])
		}
		sources := &Sources{Modules: map[string]*ast.Module{}, Data: data}
		for name := range text {
			m, err := ast.ParseModule(name, text[name])
			if sources.Modules[name] = m; err != nil {
				fail("%v", err)
			}
		}
		set := sources.withoutTests()
		set.WarnOnlySections = []string{"broken"} // so that rules fail on it as they run
		p, err := build(set, nil)
		if err != nil {
			fail("%v", err)
		}
		stock, err := newStockOPA(sources)
		if err != nil {
			fail("%v", err)
		}
		indexed += min(len(p.builtins), 1)

		e, in := p.NewEvaluator(0, pick(t, []int{2, 1000, 1000, 1000})), syn(pick(t, someOptions))
		for i := range 40 {
			if vary(t, in); i < 10 {
				continue // away from the common start
			}
			var got Decisions
			gotErr := e.Decide(in, &got)
			want, wantErr := stock.decideAll(in, p.segment != nil)
			want.Cached, want.Evaluated = got.Cached, got.Evaluated
			if (gotErr == nil) != (wantErr == nil) || gotErr == nil && !reflect.DeepEqual(withoutPlaces(got), want) {
				fail("%s\n%+v\ngot %s, %v\nwant %s, %v", in.SegmentJSON(), in.Options, show(got), gotErr, show(want), wantErr)
			}
			cached, evaluated = cached+got.Cached, evaluated+got.Evaluated
			if gotErr != nil {
				failed++
			} else if got.Segment != nil || got.Options[0] != nil {
				fired++
			}
		}
	})
	t.Logf("%d questions cached and %d evaluated; %d segments fired a rule and %d failed; %d policies indexed", cached, evaluated, fired, failed, indexed)
	if cached < evaluated || min(fired, failed, indexed) == 0 {
		t.Error("the generated cases no longer exercise the cache")
	}
}
