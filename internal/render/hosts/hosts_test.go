package hosts

import (
	"fmt"
	"net/netip"
	"sync"
	"testing"
	"time"

	"aggfw/internal/engine"
	"aggfw/internal/render/filter"
	"aggfw/internal/testbed/testenv"
	"aggfw/internal/wire/segment"
	"aggfw/internal/wire/tcpopt"
	"aggfw/policy"
)

var now = time.Unix(1e9, 0)

// strippedSYN returns the judgement of a SYN that lost its MPTCP.
func strippedSYN() *engine.Result {
	return &engine.Result{
		Input: policy.Input{
			Client: policy.Endpoint{IP: address(0)}, Server: policy.Endpoint{IP: netip.MustParseAddr("198.51.100.20"), Port: 443},
			Present: tcpopt.SetOf(tcpopt.MPTCP), Options: []tcpopt.Option{{Feature: tcpopt.MPTCP}},
			TTL: 57, Flags: segment.SYN, RawOptions: testenv.Hex("1e040101"), Catalog: engine.DefaultConfig().Catalog,
		},
		Outcomes: []engine.Outcome{{Action: engine.ActionStrip, Reason: "no multipath"}},
	}
}

func address(n int) netip.Addr {
	return netip.AddrFrom4([4]byte{10, byte(n >> 16), byte(n >> 8), byte(n)})
}

func all(tables ...*Table) *List { return Collect(tables, new(filter.Matcher), 1<<20) }

func TestAFloodStaysWithinTheLimitAndSparesTheRegularHosts(t *testing.T) {
	const limit, regulars, flood = 100, 75, 10_000
	table, r := NewTable(limit), strippedSYN()
	for n := range 2*regulars + flood {
		if r.Input.Client.IP = address(n); n < 2*regulars {
			r.Input.Client.IP = address(n / 2)
		}
		table.Record(now, r)
	}
	list := all(table)
	if list.Matched != limit || len(table.byAddr) != limit || list.Forgotten != regulars+flood-limit {
		t.Fatalf("%d hosts, %d forgotten", list.Matched, list.Forgotten)
	}
	for i, h := range list.Hosts {
		if regular := i < regulars; regular != (h.Address == address(i)) || h.Explanations[0].Count != h.SYNs || h.Fingerprints[0].Count != h.SYNs {
			t.Fatalf("host %d is %+v", i, h)
		}
	}
}

func TestAFullTableOfRegularHostsStillLearnsANewOne(t *testing.T) {
	table, r := NewTable(8), strippedSYN()
	for n := range 200 {
		r.Input.Client.IP = address(n / 2)
		table.Record(now, r)
	}
	if list := all(table); list.Matched != 8 || list.Hosts[7].Address != address(99) || list.Hosts[7].SYNs != 2 {
		t.Errorf("got %+v", list)
	}
}

func TestOneHostsVarietyIsBoundedAndItsUsualFingerprintStays(t *testing.T) {
	table, r := NewTable(8), strippedSYN()
	for n := range 1000 {
		r.Input.Window, r.Input.Server.Port, r.Outcomes[0].Reason = uint16(n%2*n), uint16(n), fmt.Sprint(n%2*n)
		table.Record(now, r)
	}
	h := all(table).Hosts[0]
	if len(h.Fingerprints) != maxFingerprints || len(h.Explanations) != maxExplanations || len(h.Ports) != maxPorts || !h.Incomplete || !h.MorePorts ||
		h.Fingerprints[0].Count != 500 || h.Explanations[0].Count != 500 {
		t.Errorf("got %+v", h)
	}
}

func TestTheWorkersTablesAreJoinedWhileTheyAreWritten(t *testing.T) {
	tables := []*Table{NewTable(1000), NewTable(1000)}
	var workers sync.WaitGroup
	for _, table := range tables {
		workers.Go(func() {
			r := strippedSYN()
			for n := range 300 {
				r.Input.Client.IP = address(n)
				table.Record(now, r)
			}
		})
	}
	all(tables...)
	workers.Wait()
	list := all(tables...)
	if h := list.Hosts[299]; list.Matched != 300 || h.SYNs != 2 || len(h.Fingerprints) != 1 || h.Fingerprints[0].Count != 2 || h.Explanations[0].Count != 2 {
		t.Errorf("%d hosts, the last %+v", list.Matched, h)
	}
}

func TestAKnownHostAllocatesNothing(t *testing.T) {
	table, r := NewTable(8), strippedSYN()
	if allocs := testing.AllocsPerRun(100, func() { table.Record(now, r) }); allocs != 0 {
		t.Errorf("%v allocations", allocs)
	}
}

func TestAFloodTakesOnlyAWorkersShareAndLeavesRoomForRegularHosts(t *testing.T) {
	const workers, regulars = 16, 2000
	table, r := NewWorkerTable(workers), strippedSYN()
	for n := range 10_000 {
		r.Input.Client.IP = address(regulars + n)
		table.Record(now, r)
	}
	if got := all(table).Matched; got != maxSeenOnce/workers || len(table.spare) != 0 {
		t.Errorf("the flood left %d hosts, and %d spare entries", got, len(table.spare))
	}
	for n := range 2 * regulars {
		r.Input.Client.IP = address(n / 2)
		table.Record(now, r)
	}
	if last := all(table).Hosts[regulars-1]; last.Address != address(regulars-1) || last.SYNs != 2 {
		t.Errorf("the last regular host is %+v", last)
	}
}

func BenchmarkRecord(b *testing.B) {
	for name, hosts := range map[string]int{"known": 1000, "flood": 1 << 24} {
		b.Run(name, func(b *testing.B) {
			table, r := NewTable(4096), strippedSYN()
			b.ReportAllocs()
			for n := 0; b.Loop(); n++ {
				r.Input.Client.IP = address(n % hosts)
				table.Record(now, r)
			}
		})
	}
}
