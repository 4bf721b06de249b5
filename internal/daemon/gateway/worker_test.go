package gateway

import (
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"aggfw/internal/daemon/admin"
	"aggfw/internal/daemon/bundles"
	"aggfw/internal/daemon/config"
	"aggfw/internal/engine"
	"aggfw/internal/testbed/testenv"
	"aggfw/internal/wire/segment"
	"aggfw/policy"
	"aggfw/queue"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

const rules = `package aggfw.option
strip contains "no multipath" if input.option.name == "mptcp"
rewrite contains {"value": 1400} if input.option.name == "mss"
reject contains "no telnet" if input.server.port == 23
drop contains json.unmarshal("1") if input.server.port == 26
drop contains concat("", ["é" | some _ in numbers.range(1, 5000)]) if input.server.port == 27
`

// A rig is the workers of a gateway that has no kernel side.
type rig struct {
	*Gateway
	workers []queue.Handler
	logged  strings.Builder
	sent    uint32
	packet  queue.Packet
}

func newRig(t *testing.T, adjust func(*config.Config)) *rig {
	path := filepath.Join(t.TempDir(), "option.rego")
	check(t, os.WriteFile(path, []byte(rules), 0o644))
	p, err := policy.Load([]string{path})
	check(t, err)
	cfg := config.Default()
	cfg.Queue.Workers, cfg.Engine.PolicyTimeout = 2, time.Minute
	if adjust != nil {
		adjust(&cfg)
	}
	r := &rig{Gateway: &Gateway{opts: Options{Config: cfg}, pool: engine.NewPool(cfg.Engine, 2, p)}}
	r.log = slog.New(slog.NewTextHandler(&r.logged, &slog.HandlerOptions{Level: cfg.Log.Level}))
	r.workers, err = r.newWorkers()
	check(t, err)
	return r
}

var (
	client, server = netip.MustParseAddrPort("192.0.2.1:40000"), netip.MustParseAddr("198.51.100.1")
	plain, edited  = testenv.Hex("0402"), testenv.Hex("020405b4 1e040101")
)

// syn hands the workers, in turn, the SYN of a new connection.
func (r *rig) syn(port uint16, options []byte) queue.Verdict {
	r.sent++
	spec := segment.Spec{Src: client, Dst: netip.AddrPortFrom(server, port), Seq: r.sent << 16, Flags: segment.SYN, Options: options}
	r.packet = queue.Packet{Data: spec.Append(r.packet.Data[:0]), Time: time.Now()}
	return r.workers[r.sent%2].Handle(&r.packet)
}

func TestOrdinarySegmentsAllocateAndLogNothing(t *testing.T) {
	r := newRig(t, nil)
	both := func() {
		for range r.workers {
			if r.syn(80, plain).Data != nil {
				t.Error("a plain SYN was edited")
			}
		}
		for range r.workers {
			if r.syn(80, edited).Data == nil {
				t.Error("MPTCP was not stripped")
			}
		}
	}
	if n := testing.AllocsPerRun(200, both); n != 0 || r.logged.Len() != 0 || r.shared.log.suppressed.Load() != 0 {
		t.Errorf("%v allocations; logged %q", n, &r.logged)
	}
}

func TestSuppressedLineAllocatesNothing(t *testing.T) {
	r := newRig(t, func(c *config.Config) { c.Log.PerSecond = 0 })
	r.syn(23, plain)
	if n := testing.AllocsPerRun(200, func() { r.syn(23, plain) }); n != 0 || r.logged.Len() != 0 {
		t.Errorf("%v allocations; logged %q", n, &r.logged)
	}
}

func TestFloodOfRejectsCannotHideAFailure(t *testing.T) {
	r := newRig(t, func(c *config.Config) { c.Log.PerSecond = 0 })
	for range 50 {
		r.syn(23, plain)
	}
	r.syn(26, plain)
	if line := r.logged.String(); !strings.Contains(line, `msg="policy failed"`) || !strings.Contains(line, "suppressed=50") {
		t.Errorf("logged %q", line)
	}
}

func TestDebugLevelLogsEdits(t *testing.T) {
	r := newRig(t, func(c *config.Config) { c.Log.Level = slog.LevelDebug })
	r.syn(80, plain)
	r.syn(80, edited)
	if lines := r.logged.String(); strings.Count(lines, "\n") != 1 || !strings.Contains(lines, "strip mptcp: no multipath") {
		t.Errorf("logged %q", lines)
	}
}

func TestLongReasonIsClipped(t *testing.T) {
	r := newRig(t, nil)
	r.syn(27, plain)
	if line := r.logged.String(); len(line) > 5000 || !strings.Contains(line, "éé…") {
		t.Errorf("logged %d bytes: %.200s", len(line), line)
	}
}

func TestDryRunCountsWhatARealRunDoes(t *testing.T) {
	for _, dryRun := range []bool{false, true} {
		r := newRig(t, func(c *config.Config) { c.Engine.DryRun, c.Engine.FailClosed = dryRun, true })
		for port, want := range map[uint16]queue.Action{80: queue.Accept, 23: queue.Reject, 26: queue.Drop} {
			if dryRun {
				want = queue.Accept
			}
			if v := r.syn(port, edited); v.Action != want || (v.Data != nil) != (port == 80 && !dryRun) {
				t.Errorf("dry run %t, port %d: %+v", dryRun, port, v)
			}
		}
		var s admin.Status
		r.tally.report(&s)
		if syns := s.Segments["syn"]; syns["accept"] != 1 || syns["reject"] != 1 || syns["drop"] != 1 ||
			s.Edited != 1 || s.Stopped["failure"] != 1 || s.Policy.Failures != 1 || r.failClosed() == dryRun {
			t.Errorf("dry run %t: %+v", dryRun, s)
		}
	}
}

func TestObserverSeesEachJudgement(t *testing.T) {
	r := newRig(t, nil)
	var reasons []string
	r.opts.Observe = func(_ *engine.Packet, result *engine.Result) { reasons = append(reasons, result.Reason) }
	r.workers, _ = r.newWorkers() // only offload can fail it
	r.syn(80, plain)
	r.syn(23, plain)
	if got := strings.Join(reasons, ","); got != ",no telnet" {
		t.Errorf("saw %q", got)
	}
}

func TestOutPortIsNeededOnceAPolicyOrADecisionLogReadsIt(t *testing.T) {
	r := newRig(t, nil)
	w, withoutPorts := &worker{shared: r.shared}, r.pool.Policy()
	if w.needsOutPort() {
		t.Error("needed, although nothing reads it")
	}
	if logging := (&worker{shared: &shared{pool: r.pool, bundles: new(bundles.Service)}}); !logging.needsOutPort() {
		t.Error("not needed for decision logs")
	}

	path := filepath.Join(t.TempDir(), "option.rego")
	check(t, os.WriteFile(path, []byte(rules+`drop contains "wan" if input.server.bridge_port == "wan"`), 0o644))
	withPorts, err := policy.Load([]string{path})
	check(t, err)
	if r.pool.SetPolicy(withPorts); !w.needsOutPort() {
		t.Error("not needed for a policy that reads it")
	}
	if r.pool.SetPolicy(withoutPorts); !w.needsOutPort() {
		t.Error("not needed for the connections that keep the earlier policy")
	}
}
