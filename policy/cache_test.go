package policy

import (
	"encoding/json"
	"fmt"
	"io/fs"
	"net/netip"
	"strings"
	"testing"
	"time"

	"aggfw/internal/wire/tcpopt"
	"aggfw/rego"
)

// thousand has a thousand prefixes in each of the shapes that data comes in.
func thousand() string {
	var list []string
	networks := map[string]any{}
	for i := range 1000 {
		prefix := fmt.Sprintf("10.%d.%d.0/24", i/250, i%250)
		list = append(list, prefix)
		networks[fmt.Sprint("n", i)] = map[string]any{"prefix": prefix, "prefixes": []string{prefix}, "allow": []string{"mss", "timestamps"}}
	}
	text, _ := json.Marshal(map[string]any{"guests": list, "networks": networks})
	return string(text)
}

// typical is a strip, a rule on the client's network and a clamp by port.
func typical() files {
	return files{"d.json": thousand(), "p.rego": inOption + `
strip contains "no fast open" if input.option.name == "fast_open"
strip contains "no multipath from guests" if {
	input.option.name == "mptcp"
	some prefix in data.guests
	net.cidr_contains(prefix, input.client.ip)
}
rewrite contains {"value": 1400} if { input.option.name == "mss"; input.server.port == 443 }`,
		"s.rego": inSegment + `reject contains "sign BGP" if { input.server.port == 179; not "md5" in input.options }`}
}

// allowList has something to say about every option, for a thousand networks.
func allowList() files {
	return files{"d.json": thousand(), "p.rego": inOption + `
in_any(prefixes, ip) if { some prefix in prefixes; net.cidr_contains(prefix, ip) }
strip contains name if {
	some name, network in data.networks
	in_any(network.prefixes, input.client.ip)
	not input.option.name in network.allow
}`}
}

// shipped has all the shipped policies turned on, with a thousand guest prefixes.
func shipped(tb testing.TB) files {
	names, err := fs.Glob(rego.Files, "*.*")
	must(tb, err)
	f := files{}
	for _, name := range names {
		text, err := rego.Files.ReadFile(name)
		must(tb, err)
		f[name] = string(text)
	}
	var data struct{ Guests []string }
	must(tb, json.Unmarshal([]byte(thousand()), &data))
	f["data.yaml"] = strings.NewReplacer("\n  #", "\n  ", "192.0.2.0/24", strings.Join(data.Guests, ", ")).Replace(f["data.yaml"])
	return f
}

// nthClient gives the input one of 100,000 addresses, in and around the thousand
// prefixes, and new timestamps.
func nthClient(in *Input, n int) {
	at := n % 100_000 * 7919 % 100_000 * 3
	in.Client.IP = netip.AddrFrom4([4]byte{10, byte(at >> 16), byte(at >> 8), byte(at)})
	in.Client.Port = uint16(1024 + n%60_000)
	in.Options[2].Raw[5] = byte(n)
}

func evaluations(t *testing.T, e *Evaluator, clients int) (n int) {
	t.Helper()
	in, out := linuxSYN(), new(Decisions)
	for i := range clients {
		nthClient(in, i)
		must(t, e.Decide(in, out))
		n += out.Evaluated
	}
	return n
}

func TestOPAIsAskedOnceForEachClassOfClient(t *testing.T) {
	const mptcp = `input.option.name == "mptcp"; `
	for name, c := range map[string]struct {
		policy files
		want   int
	}{
		"typical":                   {typical(), 4},
		"a literal prefix":          {stripIf(mptcp + `net.cidr_contains("10.1.0.0/16", input.client.ip)`), 2},
		"a wildcard index":          {stripIf(mptcp + `net.cidr_contains(data.guests[_], input.client.ip)`), 2},
		"through a library":         {stripIf(mptcp+`not data.lib.among(data.guests, input.client)`).and("l.rego", "package lib\namong(l, e) if { some p in l; net.cidr_contains(p, e.ip) }"), 2},
		"each network":              {stripIf(mptcp + `some n in data.networks; net.cidr_contains(n.prefix, input.client.ip); "mss" in n.allow`), 1001},
		"a range of ports":          {stripIf(mptcp + `input.client.port >= 32768`), 3},
		"data against constants":    {stripIf(`input.option.data in {"", "0101"}`), 4},
		"any option":                {stripIf(`input.server.port == 443`), 1},
		"a rare log of the address": {segment(`log contains sprintf("%s", [input.client.ip]) if input.server.port == 179`), 1},
		"data of a rare kind":       {stripIf(`input.option.kind == 76; startswith(input.option.data, "01")`), 5},
		"a rare use of the clock":   {segment(`drop contains "x" if { input.server.port == 22; time.now_ns() > 0 }`), 1},
	} {
		t.Run(name, func(t *testing.T) {
			e := c.policy.and("d.json", thousand()).mustLoad(t).NewEvaluator(time.Minute, 1<<14)
			if got := evaluations(t, e, 40_000); got != c.want {
				t.Errorf("OPA was asked %d times, want %d", got, c.want)
			}
		})
	}
}

func TestTheShippedPoliciesCacheWell(t *testing.T) {
	p := shipped(t).mustLoad(t)
	if n := evaluations(t, p.NewEvaluator(time.Minute, 1<<14), 40_000); n > 20 || len(p.Warnings()) > 0 {
		t.Errorf("OPA was asked %d times; warnings: %v", n, p.Warnings())
	}
}

func TestAMissVisitsOnlyTheClientsNetwork(t *testing.T) {
	expectQuickMiss(t, allowList().mustLoad(t), "10.3.249.1", "[n999]")
}

func TestAnIndexedSearchStillFindsAConflict(t *testing.T) {
	p := segment(`
network(ip) := name if { some name, prefix in data.nets; net.cidr_contains(prefix, ip) }
guest if network(input.client.ip) == "a"
log contains "guest" if guest`).and("d.yaml", "nets: {a: 192.0.2.0/24, b: 192.0.0.0/8}").mustLoad(t)
	wantError(t, p.NewEvaluator(time.Minute, 64).Decide(linuxSYN(), new(Decisions)), "conflicting values")
}

// expectLoggedPorts asks one evaluator about each port in turn.
func expectLoggedPorts(t *testing.T, policy files, logged map[uint16]bool) {
	t.Helper()
	e, in := policy.mustLoad(t).NewEvaluator(time.Minute, 64), linuxSYN()
	for port, want := range logged {
		var got Decisions
		in.Server.Port = port
		if must(t, e.Decide(in, &got)); (got.Segment != nil) != want {
			t.Errorf("port %d: got %s", port, show(got))
		}
	}
}

func TestARuleIsCachedOnAllItReadsWhenItsUncacheableHelperCannotFire(t *testing.T) {
	for name, test := range map[string]string{
		"an address": `startswith(input.server.ip, "203.")`, "the client's port": "input.client.port % 2 == 1", "the clock": "time.now_ns() < 0",
	} {
		t.Run(name, func(t *testing.T) {
			expectLoggedPorts(t, segment(`exempt if { input.phase == "synack"; `+test+" }\n"+
				`log contains "telnet" if { not exempt; input.server.port == 23 }`), map[uint16]bool{23: true, 80: false})
		})
	}
}

func TestANumberFindsItsKeyInData(t *testing.T) {
	const data = "ports: {23: true, 25: false}\nlan: {blocked: {ports: {23: true}}}\nsites: [{ports: {23: telnet}}]"
	for name, rules := range map[string]string{
		"alone":            `log contains "x" if data.ports[input.server.port]`,
		"compared":         `log contains "x" if data.ports[input.server.port] == true`,
		"by a variable":    `log contains "x" if { port := input.server.port; data.ports[port] }`,
		"deep in a file":   `log contains "x" if data.lan.blocked.ports[input.server.port]`,
		"in a list":        `log contains "x" if data.sites[0].ports[input.server.port]`,
		"in a helper":      "why := input.phase if data.ports[input.server.port]\nlog contains why",
		"in a function":    "why(port) := input.phase if data.ports[port]\nlog contains why(input.server.port)",
		"beside many more": `log contains "x" if data.ports[input.server.port]` + "\n" + repeated(`log contains "n%d" if net.cidr_contains(%q, input.client.ip)`),
	} {
		t.Run(name, func(t *testing.T) {
			expectLoggedPorts(t, segment(rules).and("d.yaml", data), map[uint16]bool{23: true, 25: false, 80: false})
		})
	}
}

type stepCounter struct{ n int }

func (*stepCounter) Cancel()           {}
func (s *stepCounter) Cancelled() bool { s.n++; return false }

func TestACachedDecisionAllocatesNothing(t *testing.T) {
	for name, f := range map[string]files{
		"typical": typical(), "allow-list": allowList(), "all of input": option(`log contains json.marshal(input)`),
	} {
		t.Run(name, func(t *testing.T) {
			e, in, out := f.mustLoad(t).NewEvaluator(time.Minute, 64), linuxSYN(), new(Decisions)
			if n := testing.AllocsPerRun(100, func() { must(t, e.Decide(in, out)) }); n != 0 || out.Evaluated != 0 || out.Cached < 5 {
				t.Errorf("%v allocations for %s", n, show(*out))
			}
		})
	}
}

func TestTheClockAndChanceAreNeverCached(t *testing.T) {
	for _, call := range []string{`time.now_ns()`, `rand.intn("x", 1000000000000)`, `uuid.rfc4122("x")`, `[n | n := own("x") with own as uuid.rfc4122]`} {
		e := segment("own(x) := x\n"+`log contains sprintf("%v", [`+call+`])`).mustLoad(t).NewEvaluator(time.Minute, 64)
		var first, second Decisions
		must(t, e.Decide(linuxSYN(), &first))
		must(t, e.Decide(linuxSYN(), &second))
		if first.Segment.Log[0] == second.Segment.Log[0] {
			t.Errorf("%s gave %s twice", call, first.Segment.Log)
		}
	}
}

// OPA binds a caller's key before it runs a rule's body, and base data takes 443
// and "443" for each other. So a rule may have keys that listing it does not show.
func TestAKeySpeltTheOtherWayIsCachedRightly(t *testing.T) {
	const data = `{mss: {443: 1300}, nets: {443: 192.0.2.0/24}, places: {0: true}, halves: {"0.5": true}, list: [a, b], padded: {"01": 1300}}`
	for name, c := range map[string]struct{ helper, test string }{
		"a number":          {`h[p] := m if m := data.mss[p]`, `input.option.value > h[443]`},
		"a prefix":          {`h[p] := n if n := data.nets[p]`, `net.cidr_contains(h[443], input.client.ip)`},
		"an index":          {`h[i] := 1300 if data.list[i]`, `input.option.value > h["1"]`},
		"a padded index":    {`h[i] := data.padded[i] if data.list[i]`, `input.option.value > h["01"]`},
		"a fraction":        {`h[p] := {0.5: 1300}[p] if data.halves[p]`, `input.option.value > h[0.5]`},
		"a list's index":    {`h[i] := input.options[i] if data.places[i]`, `h[0] == "mss"`},
		"the key itself":    {`h[p] := p if data.mss[p]`, `{ input.server.port == h[443]; input.option.value > 1300 }`},
		"a test of the key": {`h contains p if { data.mss[p]; p < 1024; input.option.value > 1300 }`, `h[443]`},
	} {
		t.Run(name, func(t *testing.T) {
			e := option(c.helper+"\n"+`log contains "x" if `+c.test).and("d.yaml", data).mustLoad(t).NewEvaluator(time.Minute, 64)
			fires, spared := syn(plain("020405b4")), syn(plain("02040050"))
			spared.Client.IP, spared.Present = netip.MustParseAddr("10.0.0.1"), tcpopt.SetOf(tcpopt.MPTCP)
			for _, in := range []*Input{fires, spared} {
				var out Decisions
				if must(t, e.Decide(in, &out)); (out.Options[0] != nil) != (in == fires) {
					t.Errorf("%s gave %s", in.OptionJSON(0), show(out))
				}
			}
		})
	}
}

func TestTheCacheKeepsToItsSize(t *testing.T) {
	e := segment(`log contains input.client.ip`).mustLoad(t).NewEvaluator(time.Minute, 32)
	if n := evaluations(t, e, 1000); n != 1000 || len(e.cache.entries) != 32 {
		t.Errorf("%d evaluations left %d entries", n, len(e.cache.entries))
	}
}

func TestWorkersShareAPolicy(t *testing.T) {
	dir := t.TempDir()
	allowList().write(t, dir)
	p, err := Load([]string{dir})
	must(t, err)
	t.Run("workers", func(t *testing.T) {
		for range 4 {
			t.Run("", func(t *testing.T) {
				t.Parallel()
				e, in, out := p.NewEvaluator(time.Minute, 64), syn(plain("0402"), tcpopt.Option{Form: tcpopt.Bit}), new(Decisions)
				for i := range 100 {
					in.Client.IP = netip.AddrFrom4([4]byte{10, 0, byte(i), 1})
					if must(t, e.Decide(in, out)); out.Options[1].Strip[0] != fmt.Sprint("n", i) {
						t.Fatal(show(*out))
					}
				}
			})
		}
	})
}

func BenchmarkDecide(b *testing.B) {
	for _, policy := range []struct {
		name  string
		files files
	}{{"typical", typical()}, {"allow-list", allowList()}, {"shipped", shipped(b)}} {
		p := policy.files.mustLoad(b)
		for _, c := range []struct {
			name           string
			clients, cache int
		}{{"cached/one-client", 1, 1 << 14}, {"cached/100000-clients", 100_000, 1 << 14}, {"uncached", 100_000, 0}} {
			b.Run(policy.name+"/"+c.name, func(b *testing.B) {
				e, in, out := p.NewEvaluator(time.Minute, c.cache), linuxSYN(), new(Decisions)
				for i := range min(c.clients, c.cache) {
					nthClient(in, i)
					must(b, e.Decide(in, out))
				}
				b.ReportAllocs()
				for i := 0; b.Loop(); i++ {
					nthClient(in, i%c.clients)
					if err := e.Decide(in, out); err != nil {
						b.Fatal(err)
					}
				}
			})
		}
	}
}

func BenchmarkLoad(b *testing.B) {
	allowList().mustLoad(b)
	for b.Loop() {
		_, err := Load([]string{"."})
		must(b, err)
	}
}
