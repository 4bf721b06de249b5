package queue

import (
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/nftables"
	rtnetlink "github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"aggfw/internal/netfilter/manifest"
	"aggfw/internal/netfilter/nft"
	"aggfw/internal/testbed/lab"
	"aggfw/internal/testbed/testenv"
)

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
		"add chain inet aggfw unused",
		"add set inet aggfw unused { type ipv4_addr; }",
		"add rule inet aggfw forward jump { drop; }",
		"delete table inet aggfw; add table inet aggfw; add chain inet aggfw forward { type filter hook input priority 5; }",
	} {
		r.nft(edit)
		r.expectRestores(uint64(i+1), edit)
		if got := r.nft("list ruleset"); !sameChains(got, want) {
			t.Fatalf("after %q:\n%s\nwant\n%s", edit, got, want)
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

// expectRestores waits for so many restores, and fails if there were more.
func (r *rig) expectRestores(n uint64, after string) {
	r.t.Helper()
	eventually(r.t, "a restore after "+after, func() bool { return r.Stats().Restores >= n })
	if got := r.Stats().Restores; got != n {
		r.t.Fatalf("after %s: %d restores, want %d", after, got, n)
	}
}

// commit makes changes as the table's extension does.
func (r *rig) commit(add func(*nft.Changes)) {
	changes := &nft.Changes{Table: tableName}
	add(changes)
	check(r.t, extensionTable{r.Queue}.Commit(changes.Messages, func() {}))
}

func TestARuleThatIsReplacedUnderItsHandleIsPutBack(t *testing.T) {
	r := newRig(t).open(testConfig(), acceptAll).run()
	want := r.nft("list ruleset")
	handle := regexp.MustCompile(`!= tcp accept # (handle \d+)`).FindStringSubmatch(r.nft("-a", "list chain inet aggfw forward"))[1]
	r.nft("replace rule inet aggfw forward " + handle + " meta l4proto != udp accept")
	r.expectRestores(1, "the replacement")
	if got := r.nft("list ruleset"); !sameChains(got, want) {
		t.Errorf("restored as\n%s", got)
	}
}

func TestAnEditIsNotHiddenByTheGatewaysNextCommit(t *testing.T) {
	for _, edit := range []string{"flush chain inet aggfw judge", "add chain inet aggfw forward { policy drop; }"} {
		r := newRig(t).open(testConfig(), acceptAll)
		want := r.nft("list ruleset")
		r.nft(edit)
		r.commit(func(c *nft.Changes) { c.AddChains(&nft.Chain{Name: "extra"}) })
		r.run().expectRestores(1, edit)
		if got := r.nft("list ruleset"); !sameChains(got, want) {
			t.Errorf("after %q:\n%s", edit, got)
		}
	}
}

// The edit comes over and over, so that one is waiting when the gateway's transaction ends.
func TestAnEditThatFollowsARestoreAtOnceIsUndoneToo(t *testing.T) {
	r := newRig(t).open(testConfig(), acceptAll).run()
	want, neighbour := r.nft("list ruleset"), nftables.Conn{NetNS: r.gateway.Namespace()}
	eventually(t, "some restores", func() bool {
		for range 20 {
			neighbour.AddChain(&nftables.Chain{Table: r.table.id, Name: "forward", Policy: new(nftables.ChainPolicyDrop)})
			check(t, neighbour.Flush())
		}
		return r.Stats().Restores >= 3
	})
	eventually(t, "the last restore", func() bool { return sameChains(r.nft("list ruleset"), want) })
}

func TestAChangeOfASetsBoundsIsFound(t *testing.T) {
	r := newRig(t).open(testConfig(), acceptAll)
	r.commit(func(c *nft.Changes) {
		c.AddSet(&nft.Set{Name: "notes", Key: nft.TypeIPv4, Size: 100, Timeout: 1234 * time.Millisecond})
	})
	before := r.table.manifest.Load()
	for bounds, want := range map[string]bool{"size 100; timeout 1234ms": false, "size 10; timeout 1234ms": true, "size 100; timeout 2s": true} {
		r.nft("delete set inet aggfw notes; add set inet aggfw notes { type ipv4_addr; flags dynamic, timeout; " + bounds + "; }")
		if differ, err := before.RulesDiffer(r.guard.reader); differ != want || err != nil {
			t.Errorf("%s: %t, %v", bounds, differ, err)
		}
	}
}

func TestEditsOfTheHostsLinkAddressesAreUndone(t *testing.T) {
	const own, set = "02:00:00:00:00:01", "inet aggfw own_link_addresses"
	r := newRig(t)
	check(t, r.gateway.Netlink.LinkAdd(&rtnetlink.Bridge{LinkAttrs: rtnetlink.LinkAttrs{Name: "br0", HardwareAddr: []byte{2, 0, 0, 0, 0, 1}}}))
	want := r.open(testConfig(), acceptAll).run().nft("list set " + set)
	add, remove := "add element "+set+" { 02:00:00:00:00:02 }", "delete element "+set+" { "+own+" }"
	for i, edit := range []string{add, remove, add + "; " + remove, "flush set " + set} {
		r.nft(edit)
		r.expectRestores(uint64(i+1), edit)
		if got := r.nft("list set " + set); got != want || !strings.Contains(got, own) {
			t.Fatalf("after %q:\n%s", edit, got)
		}
	}
}

func TestALargeSetIsGuarded(t *testing.T) {
	for edit, ranges := range map[string]int{
		"add element inet aggfw large { 10.0.39.8 }":       5000,
		"delete element inet aggfw large { 10.0.39.0/29 }": 5000,
		"flush set inet aggfw large":                       manifest.MaxListed/2 + 1,
	} {
		r := newRig(t).open(testConfig(), acceptAll)
		set := &nft.Set{Name: "large", Key: nft.TypeIPv4, Interval: true}
		for i := range ranges {
			first := []byte{10, byte(i >> 12), byte(i >> 4), byte(i << 4)}
			set.Elements = append(set.Elements, nft.Element{Key: first, Last: []byte{10, first[1], first[2], first[3] + 7}})
		}
		r.commit(func(c *nft.Changes) { c.AddSet(set) })
		if differ, err := r.table.manifest.Load().ElementsDiffer(r.guard.reader); differ || err != nil {
			t.Fatalf("before %q: %t, %v", edit, differ, err)
		}
		r.run().nft(edit)
		r.expectRestores(1, edit)
	}
}

func TestAWatchThatIsDeletedFromItsSetIsPutBack(t *testing.T) {
	var seen log[string]
	r := newRig(t).open(testConfig(), obedient(&seen, Watch)).run()
	for i, f := range []lab.Family{lab.IPv4, lab.IPv6} {
		client, server := r.through(f)
		r.nft("flush set inet aggfw " + watchedSets(nil)[i].Name)
		r.expectRestores(uint64(i+1), "the flush")
		say(t, client, server, "a")
		if got := seen.take(); !slices.Equal(got, []string{"a"}) {
			t.Errorf("%v: the handler saw %q", f, got)
		}
	}
}

// The neighbour's table comes first in a listing of chains, and is longer than one piece of it.
func TestNeitherABusyNeighbourNorTheGatewaysOwnChangesCauseARestore(t *testing.T) {
	var seen log[string]
	r := newRig(t)
	r.nft("add table inet busy; add table ip aggfw; add table inet aggfw2; add chain inet aggfw2 aggfw")
	r.open(testConfig(), obedient(&seen, Watch)).run()
	busy, neighbour := &nftables.Table{Family: nftables.TableFamilyINet, Name: "busy"}, nftables.Conn{NetNS: r.gateway.Namespace()}
	for round := range 100 {
		client, server := r.through(lab.IPv4)
		say(t, client, server, []string{"follow", "release", "stay"}[round%3])
		for i := range 20 {
			neighbour.AddChain(&nftables.Chain{Table: busy, Name: fmt.Sprintf("c%d_%d", round, i)})
		}
		check(t, neighbour.Flush())
		r.commit(func(c *nft.Changes) {
			if round%2 == 0 {
				c.AddChains(&nft.Chain{Name: "extra", Rules: []nft.Rule{{Exprs: nft.Accept()}}})
				c.AddSet(&nft.Set{Name: "extra", Key: nft.TypeIPv4, Elements: []nft.Element{{Key: []byte{10, 0, 0, byte(round)}}}})
			} else {
				c.RemoveChains("extra")
				c.RemoveSet("extra")
			}
		})
	}
	if n := r.Stats().Restores; n != 0 {
		t.Fatalf("%d restores", n)
	}
	r.nft("flush table inet aggfw")
	r.expectRestores(1, "the flush")
}

// A listener would make every large transaction on the host cost gigabytes.
func TestTheGatewayDoesNotListenToNftables(t *testing.T) {
	r := newRig(t).open(testConfig(), acceptAll).run()
	var sockets []byte
	check(t, r.gateway.Do(func() (err error) {
		sockets, err = os.ReadFile("/proc/thread-self/net/netlink")
		return err
	}))
	found := 0
	for line := range strings.Lines(string(sockets)) {
		if fields := strings.Fields(line); fields[1] == fmt.Sprint(unix.NETLINK_NETFILTER) {
			if found++; fields[3] != "00000000" {
				t.Errorf("a socket is in the groups %s", fields[3])
			}
		}
	}
	if found < 2 { // the kernel has one
		t.Errorf("the gateway has no socket among\n%s", sockets)
	}
}

func TestABudgetAllowsOneBurstHoweverLongItWasIdle(t *testing.T) {
	b := budget{repaid: time.Now().Add(-time.Hour)}
	if b.charge(budgetBurst, time.Now()); b.delay() > 0 {
		t.Errorf("a delay of %v within the burst", b.delay())
	}
	if b.charge(time.Minute, time.Now()); b.delay().Round(10*time.Minute) != budgetShare*time.Minute {
		t.Errorf("a delay of %v after a minute's work", b.delay())
	}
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
