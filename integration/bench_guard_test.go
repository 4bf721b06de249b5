//go:build bench

package integration

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/google/nftables"

	"aggfw/internal/testbed/lab"
)

func TestBenchBesideALargeSet(t *testing.T) {
	file := filepath.Join(t.TempDir(), "blocklist.nft")
	writeFile(t, file, "table inet blocklist { set s { type ipv4_addr; flags interval; elements = { "+strings.Join(benchPrefixes(100_000), ", ")+" }; }; }\n")
	n := newNetwork(t, lab.ChainConfig{})
	load := func() float64 {
		defer nftOn(t, n.Gateway, "delete table inet blocklist")
		return benchKernelPeak(t, func() { nftOn(t, n.Gateway, "-f", file) }) / 1e6
	}
	alone := load()
	startGateway(t, n.Gateway, setup{Option: daemonRule})
	fmt.Printf("Kernel memory while nft loads 100,000 prefixes: %.0f MB alone, %.0f MB beside aggfw\n", alone, load())
}

func TestBenchRestore(t *testing.T) {
	fmt.Println("From a flush to the table's return on an idle gateway, in ms")
	for _, offload := range []bool{false, true} {
		_, g := guarded(t, setup{Option: daemonRule, Config: fmt.Sprintf("offload: %v\n", offload)})
		var gaps []float64
		for i := range 31 {
			time.Sleep(time.Duration(100+i) * time.Millisecond) // out of step with the polls, and within the rate of restores
			nft := nftables.Conn{NetNS: g.Host.Namespace()}
			nft.FlushRuleset()
			flushed := time.Now()
			check(t, nft.Flush())
			gaps = append(gaps, g.restoredAt(i).Sub(flushed).Seconds()*1e3)
		}
		fmt.Printf("  offload %-5v median %3.0f, longest %3.0f\n", offload, benchMedian(gaps), benchQuantile(gaps, 1))
		g.stop()
	}
}
