package policy

import (
	"reflect"
	"testing"
	"time"

	"github.com/open-policy-agent/opa/v1/ast"
	"github.com/open-policy-agent/opa/v1/util"
)

// Whatever Rego parses, the checks and the analysis must not panic, and what they
// let through must be cached without a change.
func FuzzCompile(f *testing.F) {
	f.Add(`strip contains n if { some n, x in data.networks; net.cidr_contains(x.prefixes[_], input.client.ip) }`)
	f.Add(`rewrite contains {"value": min([input.path_mss, 1400])} if { input.option.name == "mss"; input.server.port in data.ports }`)
	f.Add("f([a, b]) := a if { b > 80 } else := 0\nlog contains $\"{f([1, input.client.port])}\" if every o in input.options { o != \"md5\" }")
	f.Add("p[k].q contains v if some k, v in input\ndrop contains \"x\" if not p.phase.q.syn with input.phase as input.from")
	data := util.MustUnmarshalJSON([]byte(generatedData)).(map[string]any)
	f.Fuzz(func(t *testing.T, rules string) {
		m, err := ast.ParseModule("p.rego", inOption+rules)
		if err != nil {
			return
		}
		p, err := Compile(&Sources{Modules: map[string]*ast.Module{"p.rego": m}, Data: data})
		if err != nil || len(p.Warnings()) > 0 {
			return
		}
		cached, uncached, in := p.NewEvaluator(time.Second, 64), p.NewEvaluator(time.Second, 0), linuxSYN()
		for i := range 8 {
			nthClient(in, i)
			var got, want Decisions
			if cached.Decide(in, &got) != nil || uncached.Decide(in, &want) != nil {
				return
			}
			if !reflect.DeepEqual(got.Options, want.Options) {
				t.Fatalf("got %s\nwant %s", show(got), show(want))
			}
		}
	})
}
