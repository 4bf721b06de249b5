package bundles

import (
	"net/http"
	"net/netip"
	"strings"
	"testing"
	"time"

	"aggfw/internal/daemon/bundles/bundletest"
	"aggfw/internal/engine"
	"aggfw/internal/wire/tcpopt"
	"aggfw/policy"
)

func stripped() *engine.Result {
	return &engine.Result{
		Input: policy.Input{
			Client:    policy.Endpoint{IP: netip.MustParseAddr("192.0.2.10"), Port: 40000},
			Server:    policy.Endpoint{IP: netip.MustParseAddr("198.51.100.20"), Port: 443},
			IPVersion: 4, Present: tcpopt.SetOf(tcpopt.MPTCP),
			Options: []tcpopt.Option{{Feature: tcpopt.MPTCP, Raw: []byte{30, 4, 1, 1}}},
		},
		Outcomes: []engine.Outcome{{Action: engine.ActionStrip, Reason: "no mptcp"}},
	}
}

func TestADecisionIsLoggedAsItWasAndMasked(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	files := bundletest.Stripping("mptcp")
	files["mask.rego"] = "package system.log\n\nmask contains \"/input/client/ip\" if input.input.server.port == 443\n"
	f.Publish("main", bundletest.Build(t, "r1", files))
	s, _ := f.start(oneBundle + "decision_logs: {reporting: {min_delay_seconds: 1, max_delay_seconds: 1}}")

	r := stripped()
	s.LogDecision(time.Now(), r)
	// The engine reuses all of this for its next segment.
	clear(r.Input.Options[0].Raw)
	clear(r.Outcomes)
	*r = engine.Result{}

	eventually(t, "the upload", func() bool { return len(f.Decisions()) > 0 })
	d := f.Decisions()[0]
	if d.ID == "" || d.Path != "aggfw" || d.Bundles["main"].Revision != "r1" {
		t.Errorf("got %+v", d)
	}
	event := string(d.Input) + string(d.Result)
	for _, part := range []string{`"ip":"198.51.100.20"`, `"action":"strip"`, `"reason":"no mptcp"`, `"data":"0101"`, `"verdict":"accept"`} {
		if !strings.Contains(event, part) {
			t.Errorf("no %s in %s", part, event)
		}
	}
	if strings.Contains(event, "192.0.2.10") {
		t.Errorf("the masked address is in %s", event)
	}
}

func TestStopSendsTheDecisionsThatWait(t *testing.T) {
	f := newFleet(t)
	f.Publish("main", stripping(t, "r1", "mptcp"))
	s, stop := f.start(oneBundle + "decision_logs: {}")
	for range 5 {
		s.LogDecision(time.Now(), stripped())
	}
	stop()
	eventually(t, "five decisions", func() bool { return len(f.Decisions()) == 5 })
}

func TestDecisionsCanGoToTheLog(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	f.Publish("main", stripping(t, "r1", "mptcp"))
	opts := f.options()
	opts.DryRun = true
	s, err := Start(t.Context(), f.config(oneBundle+"decision_logs: {console: true}"), opts)
	must(t, err)
	defer s.Stop()
	s.LogDecision(time.Now(), stripped())
	eventually(t, "the line", func() bool {
		return strings.Contains(f.log.String(), "no mptcp") && strings.Contains(f.log.String(), "dry_run:true")
	})
}

func TestTheBufferIsBoundedWhateverTheRate(t *testing.T) {
	f := newFleet(t)
	for config, want := range map[string]int64{
		"{}": defaultBufferBytes,
		"{reporting: {max_decisions_per_second: 5}}":                                defaultBufferBytes,
		"{reporting: {max_decisions_per_second: 5, buffer_size_limit_bytes: 4096}}": 4096,
	} {
		s, err := newService(f.config(oneBundle+"decision_logs: "+config), f.options())
		must(t, err)
		if got := *s.settings.logs.Reporting.BufferSizeLimitBytes; got != want {
			t.Errorf("%s: the limit is %d, want %d", config, got, want)
		}
		s.manager.Stop(t.Context())
	}
}

func TestAHangingLogServerHoldsUpNoWorker(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	f.Publish("main", stripping(t, "r1", "mptcp"))
	hanging := make(chan struct{}, 1)
	f.serve(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/logs" {
			f.ServeHTTP(w, r)
			return
		}
		select {
		case hanging <- struct{}{}:
		default:
		}
		<-t.Context().Done()
	}))
	s, stop := f.start(oneBundle + "decision_logs: {reporting: {max_decisions_per_second: 1000000, min_delay_seconds: 1, max_delay_seconds: 1}}")
	s.LogDecision(time.Now(), stripped())
	<-hanging
	for range 5 * decisionBacklog {
		s.LogDecision(time.Now(), stripped())
	}
	f.Publish("main", stripping(t, "r2", "fast_open"))
	must(t, refresh(t, s))
	wantPolicy(t, s, "r2", "fast_open")
	stop()
}

func TestADecisionLeftOutOfTheSampleAllocatesNothing(t *testing.T) {
	l := newDecisionLog(nil, newCheckedStore(), 0.001, Options{})
	s, r, now := &Service{decisions: l}, stripped(), time.Now()
	s.LogDecision(now, r)
	if n := testing.AllocsPerRun(100, func() { s.LogDecision(now, r) }); n != 0 || len(l.backlog) != 1 {
		t.Errorf("%v allocations each, and %d sampled; want 0 and 1", n, len(l.backlog))
	}
}

func TestPlainAcceptsDoNotCrowdOutNotableDecisions(t *testing.T) {
	s := sampler{interval: 10 * time.Millisecond}
	taken := map[bool]int{}
	// Ten seconds of 10,000 decisions a second, of which 50 are notable.
	for i := range 100_000 {
		if notable := i%200 == 199; s.take(time.Duration(i)*100*time.Microsecond, notable) {
			taken[notable]++
		}
	}
	if total := taken[true] + taken[false]; taken[true] != 500 || total < 1000 || total > 1100 {
		t.Errorf("took %d notable of 500, and %d in all at 100 a second", taken[true], total)
	}
}
