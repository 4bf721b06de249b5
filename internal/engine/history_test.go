package engine

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"aggfw/internal/wire/tcpopt"
	"aggfw/policy"
)

// history returns what the gateway remembers having done to the connection: each
// action with its option, its reason and its rule's line.
func (c *conn) history() (lines []string, cut bool) {
	for f := range c.pool.Flows(c.now) {
		if f.Key.End(tcpopt.Client) != c.ends[tcpopt.Client] {
			continue
		}
		for _, e := range f.History.List() {
			words := fmt.Sprint(e.Phase, " ", e.Action, " ", e.Refusal)
			if e.HasOption {
				words += " " + e.Option.Feature.String()
			}
			words += " " + e.Reason
			if e.Place != nil {
				words += fmt.Sprint(" @", e.Place.Line-1) // the first has the package
			}
			lines = append(lines, strings.Join(strings.Fields(words), " "))
		}
		cut = f.HistoryCut
	}
	return lines, cut
}

func (c *conn) expectHistory(want ...string) {
	c.t.Helper()
	if got, cut := c.history(); cut || !slices.Equal(got, want) {
		c.t.Fatalf("got %q (cut: %t)\nwant %q", got, cut, want)
	}
}

func TestAFlowRemembersEachActionOnceWithItsRule(t *testing.T) {
	c := through(t, `rewrite contains {"value": 1400} if input.option.name == "mss"
rewrite contains {"value": 1300} if { input.option.name == "mss"; input.phase == "synack" }
strip contains "no multipath" if input.option.name == "mptcp"
strip contains "too late" if { input.option.name == "window_scale"; input.phase == "synack" }
log contains "scaled" if { input.option.name == "window_scale"; input.phase == "syn" }`)
	c.syn(mss1460 + mptcp + scale + "01")
	c.syn(mss1460 + mptcp + scale + "01")
	c.synAck(mss1460 + scale + "01")
	c.expectHistory("syn rewrite mss @1", "syn strip mptcp no multipath @3", "syn log window_scale scaled @5",
		"synack rewrite mss @2", "synack strip must_agree window_scale too late @4")
}

func TestAStoppedSYNRemembersItsRuleAndNoEdit(t *testing.T) {
	const strip = `strip contains "x" if input.option.name == "mss"` + "\n"
	c := through(t, strip+`drop contains "no multipath" if input.option.name == "mptcp"`)
	c.syn(mss1460 + mptcp)
	c.expectHistory("syn drop mptcp no multipath @2")

	c = newBench(t, rules(t, strip, `reject contains "closed" if input.server.port == 443`)).dial()
	c.syn(mss1460)
	c.expectHistory("syn reject closed @1")
}

func TestABitThatGoesWithItsOptionHasThatOptionsRule(t *testing.T) {
	c := through(t, `strip contains "no bits" if input.option.name == "aggregated"`)
	c.syn(agg("20") + "010101")
	c.expectHistory("syn strip aggregated no bits @1", "syn strip sack_permitted no bits @1")
}

func TestHistoriesThatAllDifferStayBoundedAndGiveTheirRoomBack(t *testing.T) {
	const flows = maxNodes + 1000
	b := newBench(t, rules(t, `rewrite contains {"value": 1, "reason": "low"} if input.option.name == "mss"`, ""),
		func(c *Config) { c.State.Handshakes = flows })
	tree := &b.pool.Engine(0).histories
	open := func(mss int) *conn {
		c := b.dial()
		c.syn(fmt.Sprintf("0204%04x", mss))
		return c
	}
	var last *conn
	for i := range flows {
		last = open(2 + i)
	}
	last.expectHistory("syn rewrite mss low @1")
	if len(tree.nodes) != nodesWithValues+1 || len(tree.byKey) != len(tree.nodes) {
		t.Errorf("%d nodes, with %d keys", len(tree.nodes), len(tree.byKey))
	}

	b.now = b.now.Add(time.Hour)
	if b.pool.Stats(b.now); tree.unused != len(tree.nodes) {
		t.Errorf("with no flow left, %d of %d nodes are unused", tree.unused, len(tree.nodes))
	}
	if f := open(60000).syn("0204ea60").Flow; tree.of(f).latest.Option.Value != 60000 || len(tree.nodes) != nodesWithValues+1 {
		t.Errorf("a later flow has %+v, among %d nodes", tree.of(f).latest, len(tree.nodes))
	}
}

func TestReasonsThatAllDifferGiveWayButTheirRuleStays(t *testing.T) {
	tree, place := histories{byKey: map[historyKey]*History{}}, &policy.Place{File: "a.rego", Line: 7}
	var h *History
	for i := range 2 * maxNodes {
		h = tree.extend(nil, Explanation{Action: ActionDrop, Reason: fmt.Sprint("host ", i), Place: place})
		tree.addUsers(h, +1)
	}
	if h.latest != (Explanation{Action: ActionDrop, Place: place}) || len(tree.nodes) != nodesWithReasons+1 {
		t.Errorf("the last has %+v, among %d nodes", h.latest, len(tree.nodes))
	}
}

func TestALongHistoryIsCutButKeepsWhatStoppedTheConnection(t *testing.T) {
	c := through(t, `log contains sprintf("%d", [n]) if { input.phase == "syn"; some n in numbers.range(1, 40) }
drop contains "enough" if input.phase == "synack"`)
	c.syn(mss1460)
	c.synAck(mss1460)
	if got, cut := c.history(); !cut || len(got) != maxHistoryLen || got[len(got)-1] != "synack drop mss enough @2" {
		t.Errorf("got %q (cut: %t)", got, cut)
	}
}
