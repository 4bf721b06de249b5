package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/florianl/go-nfqueue/v2"

	"aggfw/internal/testbed/lab"
	"aggfw/internal/testbed/testenv"
)

// steeringEnv names the steering that the kernel must have, where that is known.
const steeringEnv = "AGGFW_STEERING"

func TestDaemonReportsTheSteeringThatTheKernelTook(t *testing.T) {
	n, g := guarded(t, setup{Option: daemonRule})
	n.expectJudged()
	want := "native"
	if strings.Contains(nftOn(t, n.Gateway, "--debug=netlink", "list ruleset"), "target name NFQUEUE") {
		want = "xtables"
	}
	g.waitLog("msg=ready", "steering="+want)
	if got, must := g.status().Steering, os.Getenv(steeringEnv); got != want || must != "" && got != must {
		t.Errorf("the gateway reports %s steering, the rules have %s, and %s is %q", got, want, steeringEnv, must)
	}
}

func TestDaemonLeavesTheOperatorsRulesInForce(t *testing.T) {
	n, _ := guarded(t, setup{Option: daemonRule})
	for _, priority := range []int{0, 10, 11, 100} {
		client, _ := n.script(lab.IPv4)
		nftOn(t, n.Gateway, fmt.Sprintf("table inet operator%d { chain c { type filter hook forward priority %[1]d; tcp dport %d drop; }; }",
			priority, client.peer.Addr.Port()))
		client.lose(syn(hexSACK))
	}
	n.expectJudged()
}

func TestDaemonStartsAlikeOverWhatACrashLeft(t *testing.T) {
	n, g := guarded(t, setup{Option: daemonRule, Config: daemonClosed})
	rules, hooks := nftOn(t, n.Gateway, "list ruleset"), baseChainHandles(t, n.Gateway)
	for range 2 {
		g.kill()
		g.restart()
	}
	if got := nftOn(t, n.Gateway, "list ruleset"); got != rules || !slices.Equal(baseChainHandles(t, n.Gateway), hooks) {
		t.Errorf("the rules became\n%s\nwant, with the same base chains,\n%s", got, rules)
	}
	n.expectJudged()
}

// baseChainHandles returns what changes when the table or a base chain is made anew.
func baseChainHandles(tb testing.TB, h *lab.Host) []string {
	tb.Helper()
	found := regexp.MustCompile(`(table inet aggfw|chain forward\w*) { # handle \d+`).FindAllString(nftOn(tb, h, "-a", "list ruleset"), -1)
	if len(found) != 2 {
		tb.Fatalf("found only %q", found)
	}
	return found
}

const restoredLine = "restored the nftables table"

// restoredAt waits for a restore, of which the first is 0, and returns the time in its log line.
func (g *gateway) restoredAt(i int) time.Time {
	line := g.waitLines(&g.Stderr, i+1, restoredLine)[i]
	at, err := time.Parse(time.RFC3339, strings.TrimPrefix(strings.Fields(line)[0], "time="))
	check(g.tb, err)
	return at
}

func TestDaemonRestoresAFlushedRuleset(t *testing.T) {
	n, g := guarded(t, setup{Option: daemonRule, Config: daemonClosed})
	established := n.connect(lab.IPv4, lab.Socket{})
	for i, edit := range []string{
		"flush ruleset",
		"flush ruleset; table inet operator { chain c { type filter hook forward priority 0; }; }", // as nftables.service does
		"insert rule inet aggfw forward accept",
	} {
		nftOn(t, n.Gateway, edit)
		g.restoredAt(i)
		n.expectJudged()
		established.exchange(100_000)
	}
	if s := g.status(); s.TableRestores != 3 || !s.Healthy || !strings.Contains(nftOn(t, n.Gateway, "list tables"), "operator") {
		t.Errorf("%d restores, healthy %t", s.TableRestores, s.Healthy)
	}
}

// A neighbour is another program with a queue, which answers nothing until told.
type neighbour struct {
	*nfqueue.Nfqueue
	ids chan uint32
}

func bindNeighbour(tb testing.TB, h *lab.Host, number uint16) *neighbour {
	tb.Helper()
	other := &neighbour{ids: make(chan uint32, 100)}
	check(tb, h.Do(func() (err error) {
		other.Nfqueue, err = nfqueue.Open(&nfqueue.Config{NfQueue: number, Copymode: nfqueue.NfQnlCopyMeta})
		return err
	}))
	tb.Cleanup(func() { other.Close() })
	check(tb, other.RegisterWithErrorFunc(tb.Context(), func(a nfqueue.Attribute) int {
		other.ids <- *a.PacketID
		return 0
	}, func(error) int { return 1 }))
	return other
}

// queueSYNsTo sends a queue the SYNs that are forwarded, ahead of the gateway.
func queueSYNsTo(tb testing.TB, g *gateway, number uint16) {
	tb.Helper()
	if g.status().Steering == "native" {
		nftOn(tb, g.Host, fmt.Sprintf("table ip other { chain c { type filter hook forward priority 0; tcp flags == syn queue num %d; }; }", number))
	} else {
		runOn(tb, g.Host, testenv.Tool(tb, "iptables-nft"), strings.Fields(fmt.Sprint("-A FORWARD -p tcp --syn -j NFQUEUE --queue-num ", number))...)
	}
}

func TestDaemonKeepsAnotherProgramsQueuedPacketsThroughReloadAndRestart(t *testing.T) {
	n, g := guarded(t, setup{Option: daemonRule, Config: daemonClosed + "queue: {first: 101}"})
	other := bindNeighbour(t, n.Gateway, 100)
	queueSYNsTo(t, g, 100)
	client, server := n.script(lab.IPv4)
	client.send(syn(hexMSS, hexSACK))
	eventually(t, "the neighbour's packet", func() bool { return len(other.ids) > 0 })

	stillWaits := func(after string) {
		t.Helper()
		if kernel, err := n.Gateway.QueueStats(); err != nil || kernel.Waiting != 1 {
			t.Fatalf("after a %s the kernel has %+v (%v)", after, kernel, err)
		}
	}
	g.replacePolicy(setup{Option: daemonRule + "\n" + opsClamp(1200)})
	stillWaits("reload")
	nftOn(t, n.Gateway, "flush chain inet aggfw judge")
	g.waitLog(restoredLine)
	stillWaits("restore")
	g.stop()
	stillWaits("stop")
	g.restart()
	stillWaits("start")
	check(t, other.SetVerdict(<-other.ids, nfqueue.NfAccept))
	server.expect(syn(hexMSSOf(1200), blank(hexSACK)))
}

func TestDaemonSurvivesTheKernelDiscardingItsQueue(t *testing.T) {
	n, g := guarded(t, setup{Option: daemonRule})
	nftOn(t, n.Gateway, "table inet other { chain c { type filter hook forward priority 0; }; }")
	thaw := g.freeze()
	v := n.volley()
	v.send(50)
	nftOn(t, n.Gateway, "delete table inet other")
	v.expect(0, 0)
	thaw()
	eventually(t, "the late verdicts to be counted", func() bool { return g.queueTotals().LateVerdicts == 50 })
	n.expectJudged()
}

// sortedWords serves to compare listings, in which a set's elements have no order.
func sortedWords(listing string) []string {
	return slices.Sorted(strings.FieldsSeq(strings.ReplaceAll(listing, ",", " ")))
}

func TestDaemonAdoptsASavedRuleset(t *testing.T) {
	n, g := guarded(t, setup{Option: daemonRule, Config: daemonClosed + "hooks: [forward, input, output]\nqueue: {first: 7, workers: 3}"})
	n.scriptUpgraded() // it leaves an element in the table's set
	saved, native := nftOn(t, n.Gateway, "list ruleset"), g.status().Steering == "native"
	g.stop()
	if !native { // nft cannot load the xtables target, whichever way it prints it
		saved = regexp.MustCompile(`(chain queue_\d+ {\n\s*).*`).ReplaceAllString(saved, "${1}drop")
	}
	file := filepath.Join(t.TempDir(), "nftables.conf")
	writeFile(t, file, saved)

	// The machine boots, and the failure mode holds before any gateway has run.
	booted := newNetwork(t, lab.ChainConfig{})
	nftOn(t, booted.Gateway, "-f", file)
	if got := nftOn(t, booted.Gateway, "list ruleset"); !strings.Contains(got, "followed") || !slices.Equal(sortedWords(got), sortedWords(saved)) {
		t.Errorf("saved\n%s\nbut loaded\n%s", saved, got)
	}
	v := booted.volley()
	v.send(50)
	v.expect(0, 0)

	startGateway(t, booted.Gateway, setup{Option: daemonRule})
	booted.expectJudged()
	if got := nftOn(t, booted.Gateway, "list ruleset"); strings.Contains(got, "queue_7") || strings.Contains(got, "chain input") {
		t.Errorf("some of the saved table is left:\n%s", got)
	}
}

func TestDaemonLivesBesideOtherUsersOfMarksAndLabels(t *testing.T) {
	n, g := guarded(t, setup{Option: daemonRule, Segment: daemonWatch, Config: "queue: {mark_bit: 8, label: 2, priority: -20}"})
	// They use aggfw's default numbers, and all others that the config leaves.
	nftOn(t, n.Gateway, `table inet other {
		chain before { type filter hook forward priority -50; meta mark set 0xfffff8ff; ct state new ct mark set 5 ct label set 120 ct label set 122; }
		chain after { type filter hook forward priority 0; policy drop; meta mark 0xfffff8ff ct mark 5 ct label 120 ct label 122 accept; }
	}`)
	n.expectJudged()
	if later := g.status().Segments["ack"].Total(); later == 0 {
		t.Error("no later segment was watched")
	}
}
