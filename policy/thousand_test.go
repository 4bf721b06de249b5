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
			p, in := way.policy.mustLoad(t), linuxSYN()
			if got := p.WarningsUnder(byDefault); len(got) > 0 {
				t.Error(got)
			}
			for address, want := range map[string]string{"10.3.249.1": "[n999]", "10.0.7.255": "[n7]", "10.4.0.0": ""} {
				in.Client.IP = netip.MustParseAddr(address)
				steps, got := &stepCounter{}, ""
				e := &Evaluator{policy: p, segmentItems: in.segmentItems(allFields), deadline: deadline{cancel: steps}}
				d, err := e.evaluate(p.option, in, &in.Options[4])
				if must(t, err); d != nil {
					got = fmt.Sprint(d.Strip)
				}
				if got != want || steps.n > 100 {
					t.Errorf("%s: got %q in %d steps, want %q", address, got, steps.n, want)
				}
			}
		})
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
