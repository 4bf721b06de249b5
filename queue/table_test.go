package queue

import (
	"context"
	"fmt"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/florianl/go-nfqueue/v2"
	"golang.org/x/sys/unix"

	"aggfw/internal/netfilter/nft"
	"aggfw/internal/testbed/lab"
	"aggfw/internal/testbed/testenv"
)

func dropOdd(p *Packet) Verdict { return Verdict{Action: Action(portOf(p) % 2)} }

func TestEveryEditOfTheTableIsUndoneAndCounted(t *testing.T) {
	r := newRig(t).open(testConfig(), dropOdd).run()
	want := r.nft("list ruleset")
	for i, edit := range []string{
		"flush ruleset",
		"delete table inet aggfw",
		"flush table inet aggfw",
		"flush chain inet aggfw queue_100",
		"insert rule inet aggfw forward accept",
		"add chain inet aggfw forward { policy drop; }",
		"add table inet aggfw { flags dormant; }",
		"delete chain inet aggfw forward",
		"rename chain inet aggfw judge other",
		"add chain inet aggfw extra { type filter hook forward priority 0; policy drop; }",
		"add map inet aggfw m { type mark : verdict; elements = { 1 : goto judge } }",
		"flush table inet aggfw; delete set inet aggfw watched4; add set inet aggfw watched4 { type ipv4_addr; }",
		"add counter inet aggfw c",
		"add rule inet aggfw forward jump { drop; }",
		"delete table inet aggfw; add table inet aggfw; add chain inet aggfw forward { type filter hook input priority 5; }",
	} {
		r.nft(edit)
		eventually(t, "a restore after "+edit, func() bool { return r.Stats().Restores > uint64(i) })
		if got, n := r.nft("list ruleset"), r.Stats().Restores; !sameChains(got, want) || n != uint64(i+1) {
			t.Fatalf("after %q and %d restores:\n%s\nwant\n%s", edit, n, got, want)
		}
	}
	p := r.probes(lab.IPv4)
	p.syns(1, 2)
	p.expect(2)
	check(t, r.Healthy())
}

// sameChains compares two listings of one table, whatever their order.
func sameChains(a, b string) bool {
	_, body, _ := strings.Cut(b, "\n")
	for chain := range strings.SplitSeq(strings.Trim(body, "\n}"), "\n\n") {
		if !strings.Contains(a, strings.TrimSuffix(chain, "\t")) {
			return false
		}
	}
	return len(a) == len(b)
}

// loadMany has nft make many events in one transaction.
func (r *rig) loadMany(then string) {
	script := "add table inet big\nadd chain inet big c\n" + strings.Repeat("add rule inet big c tcp dport 1 accept\n", 300)
	path := filepath.Join(r.t.TempDir(), "rules")
	check(r.t, os.WriteFile(path, []byte(script+then+"\n"), 0o600))
	r.nft(fmt.Sprintf("include %q", path))
}

func TestOtherTablesAreNotMistakenForItsOwn(t *testing.T) {
	r := newRig(t).open(testConfig(), acceptAll).run()
	r.nft("add table ip aggfw; add table inet aggfw2; add chain inet aggfw2 aggfw")
	r.loadMany("")
	r.nft("flush table inet aggfw") // events come in order
	eventually(t, "the restore", func() bool { return r.Stats().Restores > 0 })
	if n := r.Stats().Restores; n != 1 {
		t.Errorf("%d restores, want 1", n)
	}
}

func TestAnEditWhoseEventIsLostIsUndoneAndCounted(t *testing.T) {
	r := newRig(t).open(testConfig(), acceptAll)
	want := r.nft("list table inet aggfw")
	check(t, r.table.events.SetReadBuffer(1))
	r.loadMany("flush table inet aggfw")
	r.run()
	eventually(t, "the restore", func() bool { return r.Stats().Restores == 1 })
	if got := r.nft("list table inet aggfw"); got != want {
		t.Errorf("restored as\n%s", got)
	}
}

func TestTheTableIsGuardedDuringAndAfterALargeCommit(t *testing.T) {
	r := newRig(t).open(testConfig(), acceptAll).run()
	set := &nft.Set{Name: "large", Key: nft.TypeInteger(4)}
	for i := range uint32(20_000) {
		set.Elements = append(set.Elements, nft.Element{Key: nft.Native32(i)})
	}
	changes := &nft.Changes{Table: tableName}
	changes.AddSet(set)

	// This flush is one that comes while the gateway is not listening.
	check(t, r.table.events.LeaveGroup(unix.NFNLGRP_NFTABLES))
	r.nft("flush table inet aggfw")
	check(t, extensionTable{r.Queue}.Commit(changes.Messages, func() {}))
	eventually(t, "the restore", func() bool { return r.Stats().Restores == 1 })
	r.nft("flush table inet aggfw")
	eventually(t, "the next restore", func() bool { return r.Stats().Restores == 2 })
}

func TestARestoreKeepsThePacketsThatWait(t *testing.T) {
	restored := make(chan struct{})
	r := newRig(t).open(testConfig(), func(*Packet) Verdict {
		<-restored
		return Verdict{}
	}).run()
	p := r.probes(lab.IPv4)
	p.syns(1, 2, 3)
	// A flush could discard them itself, by taking conntrack's last user away.
	r.nft("flush chain inet aggfw queue_100")
	eventually(t, "the restore", func() bool { return r.Stats().Restores == 1 })
	close(restored)
	p.expect(1, 2, 3)
}

func TestATableThatCannotBeRestoredIsUnhealthyUntilItCan(t *testing.T) {
	r := newRig(t).open(testConfig(), acceptAll).run()
	owner := exec.Command(testenv.Tool(t, "nft"), "-i")
	input, err := owner.StdinPipe()
	check(t, err)
	check(t, r.gateway.Start(owner))
	_, err = fmt.Fprintln(input, "delete table inet aggfw; add table inet aggfw { flags owner; }")
	check(t, err)
	eventually(t, "ill health", func() bool { return r.Healthy() != nil })
	if err := r.Healthy(); !strings.Contains(err.Error(), "another program owns") {
		t.Error(err)
	}
	check(t, input.Close())
	check(t, owner.Wait())
	eventually(t, "the restore", func() bool { return r.Healthy() == nil && r.Stats().Restores == 1 })
}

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
	// Its own events, more than a socket holds, must not look like lost ones.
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
