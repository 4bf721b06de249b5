//go:build bench

package integration

// The benchmark reports each target as met or missed. It fails only when it
// cannot measure, or when a path does not enforce what it should.

import (
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"aggfw/internal/daemon/admin"
	"aggfw/internal/testbed/lab"
	"aggfw/internal/testbed/testenv"
	"aggfw/queue"
)

const (
	benchPort  = 8080
	benchClamp = 1400
	benchRules = `
strip contains "no SACK" if input.option.name == "sack_permitted"

strip contains "no timestamps from guests" if {
	input.option.name == "timestamps"
	some prefix in data.guests
	net.cidr_contains(prefix, input.client.ip)
}

rewrite contains {"value": 1400} if {
	input.option.name == "mss"
	input.server.port >= 8080
	input.server.port < 8096
}`
	benchConfig = "on_failure: closed\nmetrics: {listen: '127.0.0.1:9464'}\n"
)

// benchGuests are 1,000 prefixes: the client's, and every other /26 from 10.0.0.0.
func benchGuests() []netip.Prefix {
	guests := []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}
	for i := range 999 {
		guests = append(guests, netip.PrefixFrom(benchSource(128*i), 26))
	}
	return guests
}

func benchSource(n int) netip.Addr {
	return netip.AddrFrom4([4]byte{10 + byte(n>>24), byte(n >> 16), byte(n >> 8), byte(n)})
}

func benchIsGuest(n int) bool { return n%128 < 64 && n < 128*999 }

// A path is a network with one way of forwarding on its gateway.
type benchPath struct {
	*network
	name    string
	want    benchOutcome
	clients []benchClient
}

// A benchOutcome is what the server's socket shows of the handshake.
type benchOutcome struct{ sack, timestamps, clamped bool }

func newBenchPath(t *testing.T, name string, want benchOutcome, rules string) *benchPath {
	l := newLab(t)
	chain, err := l.Chain(lab.ChainConfig{})
	check(t, err)
	n := &network{Chain: chain, Lab: l, Gateway: chain.Gateways[0], tb: t, ports: new(uint16)}
	check(t, n.Client.Sysctl("net.ipv4.ip_local_port_range=10000 60000"))
	// Every path has the rule that turns conntrack on in a real firewall.
	runOn(t, n.Gateway, testenv.Tool(t, "nft"), `table inet filter { chain forward { type filter hook forward priority 0;
		`+rules+"\nct state established accept; }; }")
	return &benchPath{network: n, name: name, want: want}
}

func benchAggfw(t *testing.T, config string) (*benchPath, *gateway) {
	p := newBenchPath(t, "aggfw", benchOutcome{clamped: true}, "")
	data, err := json.Marshal(map[string][]netip.Prefix{"guests": benchGuests()})
	check(t, err)
	return p, startGateway(t, p.Gateway, setup{Option: benchRules, Config: benchConfig + config, Files: map[string]string{"data.json": string(data)}})
}

func benchC(t *testing.T) *benchPath {
	p := newBenchPath(t, "C, accept all", benchOutcome{sack: true, timestamps: true}, "")
	program := filepath.Join(t.TempDir(), "acceptall")
	runOn(t, p.Gateway, testenv.Tool(t, "cc"), "-O2", "-o", program, "testdata/acceptall.c", "-lnetfilter_queue")
	startProcess(t, p.Gateway, exec.Command(program)).waitLog("ready")
	runOn(t, p.Gateway, testenv.Tool(t, "iptables"), strings.Fields("-A FORWARD -p tcp --tcp-flags SYN SYN -j NFQUEUE --queue-num 0")...)
	return p
}

type acceptAll struct{}

func (acceptAll) Handle(*queue.Packet) queue.Verdict { return queue.Verdict{} }

// benchLoop returns a path with aggfw's rules and workers, and no engine. No tuning of the
// engine can do better.
func benchLoop(t *testing.T) *benchPath {
	p := newBenchPath(t, "loop, accept all", benchOutcome{sack: true, timestamps: true}, "")
	cfg := queue.Config{Forward: true, FailClosed: true, First: 42600, Workers: 2, Length: 4096, Priority: 23, InspectKinds: []uint8{253, 254}}
	var q *queue.Queue
	check(t, p.Gateway.Do(func() (err error) {
		q, err = queue.Open(cfg, []queue.Handler{acceptAll{}, acceptAll{}})
		return err
	}))
	ended := make(chan error, 1)
	go func() { ended <- q.Run(t.Context()) }()
	t.Cleanup(func() { check(t, errors.Join(<-ended, q.Close())) })
	return p
}

// interleave runs each measure once in every round, starting one further on each
// time, and returns each one's results. A first round warms up.
func interleave[T any](rounds int, measures ...func() T) [][]T {
	results := make([][]T, len(measures))
	for round := -1; round < rounds; round++ {
		for i := range measures {
			i = (i + round + 1) % len(measures)
			if r := measures[i](); round >= 0 {
				results[i] = append(results[i], r)
			}
		}
	}
	return results
}

func benchQuantile(values []float64, q float64) float64 {
	return slices.Sorted(slices.Values(values))[int(q*float64(len(values)-1)+0.5)]
}

func benchMedian(values []float64) float64 { return benchQuantile(values, 0.5) }

// benchRatio is the median of the ratios within each round.
func benchRatio(a, b []float64) float64 { return benchMedian(benchRatios(a, b)) }

func benchRatios(a, b []float64) (ratios []float64) {
	for i := range a {
		ratios = append(ratios, a[i]/b[i])
	}
	return ratios
}

// benchInterval prints benchRatio with its 95% confidence interval. The rank of a median among
// n values has a standard deviation of √n/2.
func benchInterval(a, b []float64) string {
	ratios, spread := benchRatios(a, b), min(0.98/math.Sqrt(float64(len(a))), 0.5)
	return fmt.Sprintf("%.3f (%.3f to %.3f)", benchMedian(ratios), benchQuantile(ratios, 0.5-spread), benchQuantile(ratios, 0.5+spread))
}

func benchReport(what string, got float64, relation string, target float64) {
	verdict := "met"
	if relation == "at least" && got < target || relation == "at most" && got > target {
		verdict = "MISSED"
	}
	fmt.Printf("  => %s: %.2f (%s %g: %s)\n", what, got, relation, target, verdict)
}

func TestBenchConnections(t *testing.T) {
	// The load's threads block in system calls, and must not wait for Go's scheduler.
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(4 * benchClients))
	const plain, c, aggfw = 0, 2, 3
	gatewayPath, _ := benchAggfw(t, "")
	paths := []*benchPath{
		newBenchPath(t, "plain, conntrack", benchOutcome{sack: true, timestamps: true}, ""),
		newBenchPath(t, "nftables reset", benchOutcome{timestamps: true}, "tcp flags syn reset tcp option sack-perm"),
		benchC(t),
		gatewayPath,
		benchLoop(t),
	}
	for _, p := range paths {
		p.addClients()
	}

	t.Run("rate", func(*testing.T) {
		rates := interleave(15, benchEach(paths, func(p *benchPath) float64 { return p.connectionRate(time.Second) })...)
		fmt.Printf("Connections a second, %d clients\n", benchClients)
		for i, p := range paths {
			fmt.Printf("  %-18s %8.0f  %.2f of C\n", p.name, benchMedian(rates[i]), benchRatio(rates[i], rates[c]))
		}
		benchReport("aggfw against C", benchRatio(rates[aggfw], rates[c]), "at least", 1.2)
	})

	t.Run("latency", func(*testing.T) {
		times := interleave(41, benchEach(paths, func(p *benchPath) []float64 { return p.connectTimes(2000) })...)
		for _, q := range []float64{0.5, 0.99} {
			fmt.Printf("Connect time in µs, one client, p%.0f\n", 100*q)
			var at []float64
			for i, p := range paths {
				var each []float64
				for _, round := range times[i] {
					each = append(each, benchQuantile(round, q))
				}
				at = append(at, benchMedian(each))
				fmt.Printf("  %-18s %8.1f  adds %.1f\n", p.name, at[i], at[i]-at[plain])
			}
			benchReport("added by aggfw against C", (at[aggfw]-at[plain])/(at[c]-at[plain]), "at most", 1.5)
		}
	})

	t.Run("bulk", func(*testing.T) {
		benchReport("aggfw against plain", benchBulk(401, paths)[aggfw], "at least", 0.97)
	})
}

// benchBulk prints each path's throughput, and returns its ratio to the first one's.
func benchBulk(rounds int, paths []*benchPath) (ratios []float64) {
	rates := interleave(rounds, benchEach(paths, (*benchPath).throughput)...)
	fmt.Println("Bulk throughput in Gbit/s, one connection")
	for i, p := range paths {
		ratios = append(ratios, benchRatio(rates[i], rates[0]))
		fmt.Printf("  %-18s %8.1f  %s of plain\n", p.name, benchMedian(rates[i]), benchInterval(rates[i], rates[0]))
	}
	return ratios
}

func benchEach[T any](paths []*benchPath, measure func(*benchPath) T) (measures []func() T) {
	for _, p := range paths {
		measures = append(measures, func() T { return measure(p) })
	}
	return measures
}

func TestBenchAddresses(t *testing.T) {
	const addresses = 100_000
	one, _ := benchAggfw(t, "")
	many, _ := benchAggfw(t, "")
	fromOne, fromMany := one.synSource(), many.synSource()
	cold := fromMany.rate(addresses, addresses)
	rates := interleave(11,
		func() float64 { return fromOne.rate(addresses, 1) },
		func() float64 { return fromMany.rate(addresses, addresses) })
	fmt.Printf("SYNs a second, 1,000 prefixes\n  one address        %8.0f\n  100,000 addresses  %8.0f  (%.0f with the cache empty)\n",
		benchMedian(rates[0]), benchMedian(rates[1]), cold)
	benchReport("many against one", benchRatio(rates[1], rates[0]), "at least", 0.8)
}

func TestBenchMemory(t *testing.T) {
	fmt.Println("Resident memory of the gateway")
	_, g := benchAggfw(t, "")
	benchReport("idle, in MB", benchResident(t, g)/1e6, "at most", 64)

	for _, size := range []int{100_000, 1_000_000} {
		// The workers' shares of the table fill unevenly.
		p, g := benchAggfw(t, fmt.Sprintf("state: {handshakes: %d, handshake_timeout: 1h}", size+size/5))
		source := p.synSource()
		source.rate(20_000, 1) // the first packets touch the buffers and the code
		before, held := benchResident(t, g), benchHandshakes(t, g)
		source.rate(size, size)
		grown, added := benchResident(t, g)-before, benchHandshakes(t, g)-held
		if added < size*9/10 {
			t.Fatalf("only %d of %d handshakes are tracked", added, size)
		}
		benchReport(fmt.Sprintf("bytes for each of %d handshakes", added), grown/float64(added), "at most", 256)
		g.stop()
	}
}

func benchResident(t *testing.T, g *gateway) float64 {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/statm", g.pid()))
	check(t, err)
	var size, resident int
	_, err = fmt.Sscan(string(text), &size, &resident)
	check(t, err)
	return float64(resident * os.Getpagesize())
}

func benchHandshakes(t *testing.T, g *gateway) int {
	var status admin.Status
	check(t, json.Unmarshal([]byte(g.aggfw("status", "--json").Stdout), &status))
	return status.State.Handshakes
}
