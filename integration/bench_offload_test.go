//go:build bench

package integration

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	rtnetlink "github.com/vishvananda/netlink"

	"aggfw/internal/offload/ruleset"
	"aggfw/internal/testbed/lab"
	"aggfw/internal/testbed/testenv"
)

// benchPrefixes returns n prefixes: the client's, and every other /26 from 10.0.0.0.
func benchPrefixes(n int) (prefixes []string) {
	for i := range n - 1 {
		prefixes = append(prefixes, netip.PrefixFrom(benchSource(128*i), 26).String())
	}
	return append(prefixes, "192.0.2.0/24")
}

// benchOffload returns a path with the benchmark's policy in the kernel.
func benchOffload(t *testing.T, prefixes int) (*benchPath, *gateway) {
	// The history has room for every pair of ports that the load uses. A full one would be cheaper.
	const config = benchConfig + "offload: true\nstate: {handshakes: 1000000}\n"
	p := newBenchPath(t, fmt.Sprint("offload, ", prefixes), benchOutcome{clamped: true}, "")
	data, err := json.Marshal(map[string][]string{"guests": benchPrefixes(prefixes)})
	check(t, err)
	return p, startGateway(t, p.Gateway, setup{Option: benchRules, Config: config, Files: map[string]string{"data.json": string(data)}})
}

// benchByHand returns a path with what an operator would write for nftables. It edits
// only the first option of a kind, and remembers nothing.
func benchByHand(t *testing.T, prefixes int) *benchPath {
	p := newBenchPath(t, fmt.Sprint("nftables, ", prefixes), benchOutcome{clamped: true}, "")
	file := filepath.Join(t.TempDir(), "rules.nft")
	writeFile(t, file, `table inet by_hand {
	set guests { type ipv4_addr; flags interval; elements = { `+strings.Join(benchPrefixes(prefixes), ", ")+` }; }
	chain handshake {
		reset tcp option sack-perm
		tcp flags & ack == 0 ip saddr @guests reset tcp option timestamp
		tcp flags & ack == 0 tcp dport 8080-8095 tcp option maxseg size set 1400
		tcp flags & ack == ack tcp sport 8080-8095 tcp option maxseg size set 1400
	}
	chain forward { type filter hook forward priority 23; tcp flags syn goto handshake; }
}
`)
	nftOn(t, p.Gateway, "-f", file)
	return p
}

// benchIptables is benchByHand for iptables. Where the kernel lacks ipset, TCPOPTSTRIP or
// TCPMSS, it says so and returns nil.
func benchIptables(t *testing.T, prefixes int) *benchPath {
	p := newBenchPath(t, fmt.Sprint("iptables, ", prefixes), benchOutcome{clamped: true}, "")
	// The host's own handle has no socket for netfilter.
	if err := p.Gateway.Do(func() error {
		return rtnetlink.IpsetCreate("guests", "hash:net", rtnetlink.IpsetCreateOptions{MaxElements: uint32(prefixes)})
	}); err != nil {
		fmt.Println("  no row for iptables: ipset:", err)
		return nil
	}
	for _, text := range benchPrefixes(prefixes) {
		prefix := netip.MustParsePrefix(text)
		check(t, p.Gateway.Do(func() error {
			return rtnetlink.IpsetAdd("guests", &rtnetlink.IPSetEntry{IP: prefix.Addr().AsSlice(), CIDR: uint8(prefix.Bits())})
		}))
	}
	rules := []string{
		"-N handshake", "-A FORWARD -p tcp --tcp-flags SYN SYN -j handshake",
		"-A handshake -p tcp -j TCPOPTSTRIP --strip-options sack-permitted",
		"-A handshake -p tcp --tcp-flags SYN,ACK SYN --dport 8080:8095 -j TCPMSS --set-mss 1400",
		"-A handshake -p tcp --tcp-flags SYN,ACK SYN,ACK --sport 8080:8095 -j TCPMSS --set-mss 1400",
		"-A handshake -p tcp -m set --match-set guests src -j TCPOPTSTRIP --strip-options timestamp",
	}
	for _, rule := range rules {
		cmd := exec.Command(testenv.Tool(t, "iptables"), append([]string{"-t", "mangle"}, strings.Fields(rule)...)...)
		if o := startProcess(t, p.Gateway, cmd).wait(); o.Code != 0 {
			fmt.Printf("  no row for iptables: %s: %s\n", rule, strings.TrimSpace(o.Stderr))
			return nil
		}
	}
	return p
}

// AGGFW_ROUNDS sets the number of rounds, for a quick look.
func TestBenchOffload(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(4 * benchClients))
	rounds, err := strconv.Atoi(cmp.Or(os.Getenv("AGGFW_ROUNDS"), "31"))
	check(t, err)
	const plain, oneRule, few, many, c = 0, 1, 2, 3, 4
	fewPath, fewGateway := benchOffload(t, 10)
	manyPath, manyGateway := benchOffload(t, 100_000)
	paths := []*benchPath{
		newBenchPath(t, "plain, conntrack", benchOutcome{sack: true, timestamps: true}, ""),
		newBenchPath(t, "one nftables rule", benchOutcome{timestamps: true}, "tcp flags syn reset tcp option sack-perm"),
		fewPath, manyPath, benchC(t), benchByHand(t, 10), benchByHand(t, 100_000),
	}
	for _, prefixes := range []int{10, 100_000} {
		if p := benchIptables(t, prefixes); p != nil {
			paths = append(paths, p)
		}
	}
	for _, p := range paths {
		p.addClients()
	}

	t.Run("rate", func(*testing.T) {
		rates := interleave(5*rounds, benchEach(paths, func(p *benchPath) float64 {
			// The rate is the sustained one. So this, which is not timed, uses up the burst of copies
			// that the rest has earned, and lasts until the daemon has had them.
			p.connectionRate(100 * time.Millisecond)
			return p.connectionRate(100 * time.Millisecond)
		})...)
		fmt.Printf("Connections a second, %d clients, by the number of prefixes\n", benchClients)
		for i, p := range paths {
			fmt.Printf("  %-18s %8.0f  %s of one rule\n", p.name, benchMedian(rates[i]), benchInterval(rates[i], rates[oneRule]))
		}
		benchReport("offload with 10 prefixes against one rule", benchRatio(rates[few], rates[oneRule]), "at least", 0.9)
		benchReport("offload with 100,000 against one rule", benchRatio(rates[many], rates[oneRule]), "at least", 0.9)
	})

	t.Run("latency", func(*testing.T) {
		// A round's first handshakes are audited, and the next are only copied. Its last are
		// past both rates, and few are either.
		const round = 2 * ruleset.CopyBurst
		parts := []struct {
			name     string
			from, to int
		}{
			{"audited", 0, ruleset.AuditBurst / 2}, {"copied", 2 * ruleset.AuditBurst, ruleset.CopyBurst / 2}, {"neither", round - ruleset.CopyBurst/2, round},
		}
		times := interleave(rounds, benchEach(paths, func(p *benchPath) []float64 { return p.connectTimes(round) })...)
		added := func(path, from, to int) float64 {
			var each []float64
			for i := range rounds {
				each = append(each, benchMedian(times[path][i][from:to])-benchMedian(times[plain][i][from:to]))
			}
			return benchMedian(each)
		}
		fmt.Println("Added connect time in µs, one client, median: in a whole round, and in each of the parts below")
		for i, p := range paths {
			fmt.Printf("  %-18s %6.1f", p.name, added(i, 0, round))
			for _, part := range parts {
				fmt.Printf(" %6.1f", added(i, part.from, part.to))
			}
			fmt.Println()
		}
		for _, part := range parts {
			most := max(added(few, part.from, part.to), added(many, part.from, part.to))
			benchReport("added by offload against C, "+part.name, most/added(c, 0, round), "at most", 0.2)
		}
	})

	t.Run("bulk", func(*testing.T) {
		ratios := benchBulk(13*rounds, paths[:c])
		benchReport("offload with 10 prefixes against plain", ratios[few], "at least", 0.98)
		benchReport("offload with 100,000 against plain", ratios[many], "at least", 0.98)
	})

	for _, g := range []*gateway{fewGateway, manyGateway} {
		o := g.status().Offload
		fmt.Printf("  %d address ranges: %.4f of the segments were judged in the kernel, and %d SYNs not remembered\n", o.AddressRanges, o.Share, o.Untracked)
		if o.Share < 0.99 || o.Mismatches != 0 || o.Untracked != 0 {
			t.Errorf("that was no measure of offload: %+v", o)
		}
	}
}

// benchKernelPeak returns how far the kernel's unreclaimable memory rose during a call.
func benchKernelPeak(t *testing.T, call func()) float64 {
	read := func() (kB float64) {
		text, err := os.ReadFile("/proc/meminfo")
		_, rest, _ := strings.Cut(string(text), "SUnreclaim:")
		if _, scanErr := fmt.Sscan(rest, &kB); err != nil || scanErr != nil {
			t.Error(err, scanErr)
		}
		return kB
	}
	before, peak := read(), make(chan float64, 1)
	ctx, done := context.WithCancel(t.Context())
	go func() {
		most := before
		for ticks := time.Tick(10 * time.Millisecond); ctx.Err() == nil; <-ticks {
			most = max(most, read())
		}
		peak <- most
	}()
	call()
	done()
	return 1024 * (<-peak - before)
}

func TestBenchOffloadLoading(t *testing.T) {
	fmt.Println("A reload, in seconds, and the gateway's resident memory after it, and the most that the kernel took")
	for _, prefixes := range []int{1000, 10_000, 100_000} {
		data, err := json.Marshal(map[string][]string{"guests": benchPrefixes(prefixes)})
		check(t, err)
		for _, offload := range []bool{false, true} {
			_, g := guarded(t, setup{Option: daemonRule, Config: fmt.Sprintf("offload: %v\npolicy: {watch: false}\n", offload)})
			start := time.Now()
			kernel := benchKernelPeak(t, func() {
				g.replacePolicy(setup{Option: benchRules, Files: map[string]string{"data.json": string(data)}})
			})
			fmt.Printf("  %6d prefixes, offload %-5v %6.2f s %5.0f MB %5.0f MB\n", prefixes, offload, time.Since(start).Seconds(), benchResident(t, g)/1e6, kernel/1e6)
			if o := g.status().Offload; offload && (o.AddressRanges != prefixes || o.Warning != "") {
				t.Errorf("the kernel has %+v", o)
			}
			g.stop()
		}
	}
}

// The bound on ranges of addresses is tried here because only an idle machine compiles so
// many prefixes in time.
func TestBenchOffloadAtTheBoundOnRanges(t *testing.T) {
	const bound, lists = "ranges of addresses", 4 // one data file cannot hold them
	rules := strings.Replace(benchRules, "some prefix in data.guests", "some list in data.guests; some prefix in list", 1)
	for _, prefixes := range []int{ruleset.MaxRanges, ruleset.MaxRanges + lists} {
		t.Run(fmt.Sprint(prefixes), func(t *testing.T) {
			files, past := map[string]string{}, prefixes > ruleset.MaxRanges
			for list := range slices.Chunk(benchPrefixes(prefixes), prefixes/lists) {
				data, err := json.Marshal(list)
				check(t, err)
				files[fmt.Sprintf("guests/list%d/data.json", len(files))] = string(data)
			}
			start := time.Now()
			n, g := guarded(t, setup{Option: rules, Config: offloadOn, Files: files})
			o := g.status().Offload
			fmt.Printf("  %d prefixes: %d ranges in the kernel after %.1f s, with %.0f MB\n", prefixes, o.AddressRanges, time.Since(start).Seconds(), benchResident(t, g)/1e6)
			if strings.Contains(o.Warning, bound) != past || o.AddressRanges > ruleset.MaxRanges || !past && o.AddressRanges != prefixes {
				t.Errorf("the kernel has %+v", o)
			}
			// The client is in the last list, which is the one that may not fit.
			client, _ := n.scriptTo(lab.IPv4, 80)
			client.relay(syn(hexLinux), syn(strings.NewReplacer(hexSACK, blank(hexSACK), hexTimestamps, blank(hexTimestamps)).Replace(hexLinux)))
			if (g.queued() != 0) != past {
				t.Errorf("%d segments were queued", g.queued())
			}
			g.stop()
			if o := runAggfw(t, g.Host, "check", "--offload", g.PolicyDir); strings.Contains(o.Stdout, "0 in the kernel, 3 partly") != past {
				t.Errorf("check gave %+v", o)
			}
		})
	}
}
