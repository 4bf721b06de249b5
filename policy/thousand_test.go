package policy

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"
)

// repeated has one definition for each of the thousand prefixes. The format gets
// the definition's number and its prefix.
func repeated(format string) string {
	var b strings.Builder
	for i := range 1000 {
		fmt.Fprintf(&b, format+"\n", i, fmt.Sprintf("10.%d.%d.0/24", i/250, i%250))
	}
	return b.String()
}

const onMPTCP = `input.option.name == "mptcp"`

// thousandWays strip MPTCP from the same networks. The first has them as data.
func thousandWays() []struct {
	name   string
	policy files
} {
	return []struct {
		name   string
		policy files
	}{
		{"data", option(`strip contains name if { `+onMPTCP+`; some name, n in data.networks; net.cidr_contains(n.prefix, input.client.ip) }`).and("d.json", thousand())},
		{"rules", option(repeated(`strip contains "n%d" if { ` + onMPTCP + `; net.cidr_contains(%q, input.client.ip) }`))},
		{"prefix-first", option(repeated(`strip contains "n%d" if { net.cidr_contains(%q, input.source.ip); ` + onMPTCP + ` }`))},
		{"through-a-function", option("from(p) if net.cidr_contains(p, input.client.ip)\n" + repeated(`strip contains "n%d" if { `+onMPTCP+`; from(%q) }`))},
		{"helper", option(`strip contains network if ` + onMPTCP + "\n" + repeated(`network := "n%d" if net.cidr_contains(%q, input.client.ip)`))},
		{"function", option(`strip contains network(input.client.ip) if ` + onMPTCP + "\n" + repeated(`network(ip) := "n%d" if net.cidr_contains(%q, ip)`))},
	}
}

func TestAMissVisitsOnlyTheClientsRuleOfAThousand(t *testing.T) {
	for _, way := range thousandWays() {
		t.Run(way.name, func(t *testing.T) {
			p := way.policy.mustLoad(t)
			if got := p.WarningsUnder(byDefault); len(got) > 0 {
				t.Error(got)
			}
			for address, want := range map[string]string{"10.3.249.1": "[n999]", "10.0.7.255": "[n7]", "10.4.0.0": ""} {
				expectQuickMiss(t, p, address, want)
			}
		})
	}
}

func TestAMissVisitsOnlyTheMatchingPrefixOfAnyList(t *testing.T) {
	const have = "have(list, ip) if { some p in list; net.cidr_contains(p, ip) }\n"
	literal := repeated("%[2]q,")
	lists := fmt.Sprintf(`{"lists": {"a": {"networks": [%s "10.9.0.0/16"]}, "b": {"networks": ["192.0.2.0/24"]}, "c": {"networks": []}}}`, literal)
	for name, rules := range map[string]string{
		"a function of two lists":     have + `hit if { have(data.guests, input.client.ip); not have(data.lists.b.networks, input.client.ip) }`,
		"the same for both ends":      have + "hit if have(data.guests, input.server.ip)\nhit if have(data.guests, input.client.ip)",
		"a function inside a loop":    have + `hit if { some list in data.lists; have(list.networks, input.client.ip) }`,
		"a function of an empty list": have + "hit if have(data.lists.c.networks, input.server.ip)\nhit if have(data.guests, input.client.ip)",
		"a loop inside a loop":        `hit if { some list in data.lists; some p in list.networks; net.cidr_contains(p, input.client.ip) }`,
		"a list by its name":          `hit if { some name, _ in data.lists; net.cidr_contains(data.lists[name].networks[_], input.client.ip) }`,
		"a loop beside the prefix":    `hit if { some n in data.networks; some name in n.allow; name == "mss"; net.cidr_contains(n.prefix, input.client.ip) }`,
		"a literal array":             `hit if { some p in [` + literal + `]; net.cidr_contains(p, input.client.ip) }`,
		"a constant set":              have + "guests := {" + literal + "}\nhit if have(guests, input.client.ip)",
	} {
		t.Run(name, func(t *testing.T) {
			p := option(rules+"\n"+`strip contains "hit" if hit`).and("d.json", thousand()).and("lists.json", lists).mustLoad(t)
			for address, want := range map[string]string{"10.3.249.1": "[hit]", "10.0.7.255": "[hit]", "10.4.0.0": ""} {
				expectQuickMiss(t, p, address, want)
			}
		})
	}
}

// expectQuickMiss checks what is stripped for a client, and that OPA takes few steps to say it.
func expectQuickMiss(t *testing.T, p *Policy, client, want string) {
	t.Helper()
	in, steps, got := linuxSYN(), &stepCounter{}, ""
	in.Client.IP = netip.MustParseAddr(client)
	e := &Evaluator{policy: p, segmentItems: in.segmentItems(allFields), deadline: deadline{cancel: steps}}
	d, err := e.evaluate(p.option, in, &in.Options[4])
	if must(t, err); d != nil {
		got = fmt.Sprint(d.Strip)
	}
	if got != want || steps.n > 100 {
		t.Errorf("%s: got %q in %d steps, want %q", client, got, steps.n, want)
	}
}

// Each way's misses alternate with those on the same prefixes in data, and the
// metric is the ratio of their times.
func BenchmarkMissOnAThousandPrefixes(b *testing.B) {
	ways := thousandWays()
	inData := ways[0].policy.mustLoad(b).NewEvaluator(time.Minute, 0)
	for _, way := range ways[1:] {
		start := time.Now()
		p := way.policy.mustLoad(b)
		p.WarningsUnder(byDefault)
		load := time.Since(start)
		b.Run(way.name, func(b *testing.B) {
			evaluators, spent := []*Evaluator{inData, p.NewEvaluator(time.Minute, 0)}, [2]time.Duration{}
			in, out := syn(plain("1e040101")), new(Decisions)
			for n := 0; b.Loop(); n++ {
				in.Client.IP = netip.AddrFrom4([4]byte{10, byte(n % 4), byte(n % 249), 1})
				for i, e := range evaluators {
					start := time.Now()
					must(b, e.Decide(in, out))
					spent[i] += time.Since(start)
				}
			}
			b.ReportMetric(float64(spent[1])/float64(spent[0]), "x-data")
			b.ReportMetric(load.Seconds(), "s/load")
		})
	}
}
