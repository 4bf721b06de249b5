//go:build soak

package integration

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/google/nftables"

	"aggfw/internal/testbed/lab"
)

// A soak is a closed gateway under load, and what has been done to it.
type soak struct {
	t          *testing.T
	g          *gateway
	violations func() int
	protected  bool

	done map[string]int
	// Unless the table is protected, no rule can act between a flush and the restore.
	// These are those gaps, and the violations in them.
	gaps   []time.Duration
	inGaps int
}

// TestSoak makes connections for AGGFW_SOAK, by default ten minutes, while it
// reloads, flushes and restarts at random. AGGFW_SEED repeats a run's choices.
func TestSoak(t *testing.T) {
	for _, c := range []struct{ name, config string }{
		{"protected", "protect_table: true\n"},
		{"offloaded", "protect_table: true\noffload: true\n"},
		{"unprotected", ""},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			soakWith(t, c.config)
		})
	}
}

func soakWith(t *testing.T, config string) {
	length, err := time.ParseDuration(cmp.Or(os.Getenv("AGGFW_SOAK"), "10m"))
	check(t, err)
	seed, err := strconv.ParseUint(cmp.Or(os.Getenv("AGGFW_SEED"), fmt.Sprint(rand.Uint32())), 10, 64)
	check(t, err)
	random := rand.New(rand.NewPCG(seed, 0))
	t.Logf("%v with seed %d", length, seed)

	// The state table must reach its level early in the run.
	state := fmt.Sprintf("state: {handshake_timeout: %v}\n", min(90*time.Second, length/10))
	n, g := guarded(t, setup{Option: daemonRule, Config: daemonClosed + opsWithMetrics + state + config + "policy: {watch: false}"})
	s := &soak{t: t, g: g, violations: countViolations(t, n), protected: g.status().TableProtected, done: map[string]int{}}
	established := n.connect(lab.IPv4, lab.Socket{})
	load := startSoakLoad(t, n, 8, length+patience)

	// A restart would hide a leak, so one process serves the second half.
	var samples []vitals
	for start := time.Now(); time.Since(start) < length; {
		time.Sleep(time.Duration(random.Int64N(int64(min(4*time.Second, length/30)))))
		disturbances := []func(){s.reload, s.flush, s.restart, s.crash}
		if time.Since(start) > length/2 {
			disturbances = disturbances[:2]
			samples = append(samples, vitalsOf(t, g))
		}
		disturbances[random.IntN(len(disturbances))]()
		established.exchange(10_000)
	}
	load.stop()

	violations := s.violations() - s.inGaps
	t.Logf("disturbances: %v", s.done)
	t.Logf("connections: %d tried, %d failed", load.tried.Load(), load.failed.Load())
	t.Logf("violations at the server: %d while the table was in place, %d between a flush and its restore", violations, s.inGaps)
	if slices.Sort(s.gaps); len(s.gaps) > 0 {
		longest := s.gaps[len(s.gaps)-1]
		if t.Logf("flush to restore: median %v, longest %v", s.gaps[len(s.gaps)/2], longest); longest > time.Second {
			t.Error("a restore took more than a second")
		}
	}
	if load.failed.Load() != 0 || violations != 0 {
		t.Error("want no failed connection and no violation")
	}
	if o := g.status().Offload; o != nil {
		if t.Logf("offload since the last start: %+v", *o); o.Share < 0.9 || o.Mismatches != 0 {
			t.Error("want nine in ten segments judged in the kernel, and no mismatch")
		}
	}
	expectLevel(t, samples)
}

func (s *soak) reload() {
	s.done["reload"]++
	s.g.replacePolicy(setup{Option: daemonRule + "\n" + opsClamp(1000+s.done["reload"]%400)})
}

func (s *soak) restart() {
	s.done["restart"]++
	s.g.stop()
	s.g.restart()
}

func (s *soak) crash() {
	s.done["crash"]++
	s.g.kill()
	s.g.restart()
}

func (s *soak) flush() {
	s.done["flush"]++
	restores, before := len(s.g.Stderr.lines(restoredLine)), s.violations()
	nft := nftables.Conn{NetNS: s.g.Host.Namespace()}
	nft.FlushRuleset()
	flushed := time.Now().Truncate(time.Millisecond) // as the log's times are
	if check(s.t, nft.Flush()); s.protected {
		return
	}
	back := s.g.restoredAt(restores)
	s.inGaps += s.violations() - before
	s.gaps = append(s.gaps, back.Sub(flushed))
}
