package queue

import (
	"context"
	"math"
	"strings"
	"testing"

	"github.com/florianl/go-nfqueue/v2"

	"aggfw/internal/testbed/lab"
)

func dropOdd(p *Packet) Verdict { return Verdict{Action: Action(portOf(p) % 2)} }

func TestOpenReplacesWhatAnotherConfigurationLeft(t *testing.T) {
	old := Config{Input: true, Output: true, FailClosed: true, First: 99, Workers: 3, Length: 1, Priority: -5, MarkBit: 3, Label: 9}
	want := newRig(t).open(testConfig(), acceptAll).nft("list ruleset")
	for _, old.Forward = range []bool{false, true} {
		r := newRig(t)
		check(t, r.open(old, acceptAll).Close())
		if got := r.open(testConfig(), acceptAll).nft("list ruleset"); !sameChains(got, want) {
			t.Errorf("got\n%s\nwant\n%s", got, want)
		}
	}
}

func TestOpenUnderAFloodLosesNoVerdict(t *testing.T) {
	cfg := testConfig()
	cfg.FailClosed, cfg.Length = true, 2
	r := newRig(t)
	check(t, r.open(cfg, acceptAll).Close())
	p := r.probes(lab.IPv4)
	ctx, stopFlood := context.WithCancel(t.Context())
	flooded := make(chan error, 1)
	go func() {
		var err error
		packet := p.spec(1, flagSYN).Append(nil)
		for i := 0; i < 1e6 && err == nil && ctx.Err() == nil; i++ {
			err = r.Client.Ifaces[0].Send(packet)
		}
		flooded <- err
	}()
	for range 20 {
		check(t, r.open(cfg, acceptAll).run().stop())
	}
	r.open(cfg, acceptAll).run()
	stopFlood()
	check(t, <-flooded)
	eventually(t, "the queue to empty", func() bool { return r.kernel().Waiting == 0 })
}

func TestTheMostWorkersFitOneTransaction(t *testing.T) {
	cfg := testConfig()
	cfg.Workers, cfg.First = 256, math.MaxUint16-255
	r := newRig(t).open(cfg, dropOdd).run()
	p := r.probes(lab.IPv6)
	p.syns(1, 2, 3, 4)
	p.expect(2, 4)
	r.nft("flush table inet aggfw")
	eventually(t, "the restore", func() bool { return r.Stats().Restores == 1 })
	if first, second := r.nft("-a", "list ruleset"), r.nft("-a", "list ruleset"); first != second {
		t.Error("the table is being installed over and over")
	}
}

func TestAFailedOpenChangesNothing(t *testing.T) {
	r, cfg := newRig(t), testConfig()
	cfg.Workers = 2
	var other *nfqueue.Nfqueue
	check(t, r.gateway.Do(func() (err error) {
		other, err = nfqueue.Open(&nfqueue.Config{NfQueue: 101})
		return err
	}))
	check(t, other.RegisterWithErrorFunc(t.Context(), func(nfqueue.Attribute) int { return 0 }, func(error) int { return 1 }))
	t.Cleanup(func() { other.Close() })

	const want = "cannot bind queue 101: another program holds it; choose another with queue.first"
	if _, err := r.tryOpen(cfg, acceptAll); err == nil || err.Error() != want {
		t.Errorf("got %v, want %q", err, want)
	}
	if rules, queues := r.nft("list ruleset"), r.kernel().Queues; rules != "" || queues != 1 {
		t.Errorf("%d queues are bound, and the rules are %q", queues, rules)
	}
	cfg.First = 102
	r.open(cfg, acceptAll)
}

func TestASecondGatewayAndCleanupAreRefusedUntilTheFirstStops(t *testing.T) {
	r, cfg := newRig(t), testConfig()
	check(t, r.gateway.Do(Cleanup)) // of nothing
	want := r.open(cfg, acceptAll).nft("list ruleset")
	for _, cfg.First = range []uint16{100, 200} {
		if _, err := r.tryOpen(cfg, acceptAll); err == nil || !strings.Contains(err.Error(), "already running") {
			t.Errorf("a second gateway on queue %d: %v", cfg.First, err)
		}
	}
	if err := r.gateway.Do(Cleanup); err == nil || !strings.Contains(err.Error(), "stop it first") {
		t.Errorf("Cleanup: %v", err)
	}
	if got := r.nft("list ruleset"); got != want {
		t.Errorf("the rules became\n%s", got)
	}
	check(t, r.Close())
	check(t, r.gateway.Do(Cleanup))
	if got := r.nft("list ruleset"); got != "" {
		t.Errorf("Cleanup left\n%s", got)
	}
}

func TestABadConfigIsRefusedWithItsCause(t *testing.T) {
	r := newRig(t)
	for want, spoil := range map[string]func(*Config){
		"no hook":           func(c *Config) { c.Forward = false },
		"0 workers":         func(c *Config) { c.Workers = 0 },
		"past the last one": func(c *Config) { c.First, c.Workers = math.MaxUint16, 2 },
		"length is zero":    func(c *Config) { c.Length = 0 },
		"past label 127":    func(c *Config) { c.Label = 125 },
	} {
		cfg := testConfig()
		spoil(&cfg)
		if _, err := r.tryOpen(cfg, acceptAll); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
