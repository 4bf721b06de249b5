package state

import (
	"net/netip"
	"testing"
	"time"
	"unsafe"

	"pgregory.net/rapid"

	"aggfw/internal/testbed/testenv"
	"aggfw/internal/wire/tcpopt"
)

var (
	start  = time.Unix(1_000_000, 0)
	server = netip.MustParseAddrPort("198.51.100.1:80")
	limits = Limits{Handshakes: 4, HandshakeTimeout: time.Minute, Connections: 2, ConnectionTimeout: time.Hour}
	ws     = tcpopt.SetOf(tcpopt.WindowScale)
)

func client(port int) netip.AddrPort {
	return netip.AddrPortFrom(netip.MustParseAddr("192.0.2.1"), uint16(port))
}

func key(port int) *Key    { k := NewKey(client(port), server); return &k }
func mirror(port int) *Key { k := NewKey(server, client(port)); return &k }
func ignore(*Flow)         {}
func newTable() (t *Table) { t = NewTable(limits, ignore); t.Advance(start, 0); return t }

func open(t *Table, k *Key, isn uint32) *Flow {
	f, _, _ := t.SYN(k, isn, new(Flow))
	f.RecordSYN(ws, ws, 10)
	t.Keep(f, false, false)
	return f
}

func establish(t *Table, k *Key, isn uint32) *Flow {
	f := open(t, k, isn)
	f.RecordSYNACK(ws)
	f.RecordLater(tcpopt.Client, false, false)
	t.Keep(f, true, true)
	return f
}

func TestKeyGivesBackItsAddresses(t *testing.T) {
	for _, text := range []string{"192.0.2.1:7", "[2001:db8::1]:7", "[::ffff:192.0.2.1]:7"} {
		a := netip.MustParseAddrPort(text)
		if k := NewKey(a, a); k.End(tcpopt.Server) != a {
			t.Errorf("%v came back as %v", a, k.End(tcpopt.Server))
		}
	}
}

func TestNewISNIsANewConnection(t *testing.T) {
	table := newTable()
	open(table, key(1), 100)
	if f, isNew, _ := table.SYN(key(1), 100, new(Flow)); isNew || f.Forwarded != ws {
		t.Error("a retransmission lost its flow")
	}
	if f, isNew, _ := table.SYN(key(1), 200, new(Flow)); !isNew || f.Forwarded != 0 || table.Stats().Handshakes != 1 {
		t.Error("a new ISN kept the old flow")
	}
}

func TestSYNACKMustAcknowledgeTheSYN(t *testing.T) {
	table := newTable()
	open(table, key(1), 0xFFFFFFFE)
	for ack, want := range map[uint32]bool{0xFFFFFFFE: false, 0xFFFFFFFF: true, 9: true, 10: false} {
		if got := table.SYNACK(key(1), ack) != nil; got != want {
			t.Errorf("ack %d: found is %v", ack, got)
		}
	}
}

func TestOnlyAnAnsweredSYNDisplacesAFollowedConnection(t *testing.T) {
	table := newTable()
	old := establish(table, key(1), 100)
	stray := open(table, key(1), 101)
	if f, from := table.Later(mirror(1), 0, 105); f != old || from != tcpopt.Server {
		t.Fatal("a lone SYN displaced the connection")
	}
	table.Supersede(stray)
	if f, _ := table.Later(key(1), 105, 0); f != stray || table.Stats().Connections != 0 {
		t.Fatal("the old connection outlived the new one's answer")
	}
}

func TestStraySYNDoesNotClaimAConnectionUnderWay(t *testing.T) {
	table := newTable()
	open(table, key(1), 100)
	if f, _ := table.Later(key(1), 1<<30, 0); f != nil {
		t.Error("claimed")
	}
}

func TestSimultaneousOpenIsOneConnectionAfterTheHandshake(t *testing.T) {
	table := newTable()
	first := open(table, key(1), 100)
	var crossing Flow
	second, _, crossed := table.SYN(mirror(1), 500, &crossing)
	if !crossed || crossing.ISN != 100 {
		t.Fatal("the second SYN did not find the first")
	}
	for _, f := range []*Flow{first, second} {
		table.Supersede(f)
		f.RecordSYNACK(ws)
	}
	a, _ := table.Later(key(1), 101, 501)
	b, from := table.Later(mirror(1), 501, 101)
	if a != first || b != first || from != tcpopt.Server {
		t.Error("the two directions found different flows")
	}
}

func TestTimeouts(t *testing.T) {
	table := newTable()
	open(table, key(1), 1)
	establish(table, key(2), 1)
	closed := establish(table, key(3), 1)
	closed.RecordLater(tcpopt.Server, false, true)
	table.Keep(closed, true, true)
	for _, c := range []struct {
		after time.Duration
		want  Stats
	}{{time.Minute, Stats{1, 2, 0}}, {-time.Hour, Stats{1, 2, 0}}, {time.Minute + 1, Stats{0, 1, 0}}, {time.Hour + 1, Stats{}}} {
		if table.Advance(start.Add(c.after), 10); table.Stats() != c.want {
			t.Errorf("after %v: %+v, want %+v", c.after, table.Stats(), c.want)
		}
	}
}

func TestResetThatWasNotBelievedDoesNotCloseTheConnection(t *testing.T) {
	f := establish(newTable(), key(1), 1)
	f.RecordLater(tcpopt.Client, false, true)
	if f.RecordLater(tcpopt.Server, false, false); f.Stage != Established {
		t.Errorf("stage %v", f.Stage)
	}
}

func TestFloodEvictsHandshakesButNoFollowedConnection(t *testing.T) {
	table := newTable()
	kept := establish(table, key(1), 1)
	for port := 2; port < 102; port++ {
		open(table, key(port), 1)
	}
	if f, _ := table.Later(key(1), 5, 5); f != kept || table.Stats() != (Stats{4, 1, 96}) || !table.Pressed() {
		t.Errorf("%+v, pressed %v", table.Stats(), table.Pressed())
	}
	table.Advance(start.Add(11*time.Second), 0)
	if open(table, key(200), 1); table.Pressed() {
		t.Error("evicting an old handshake counts as pressure")
	}
}

func TestFlowFitsItsBudget(t *testing.T) {
	// A flow, and up to two buckets of the index.
	if size := unsafe.Sizeof(Flow{}) + 2*unsafe.Sizeof(index(0)); size > 256 {
		t.Errorf("a handshake takes %d bytes", size)
	}
}

func TestTableStaysConsistentAndBounded(t *testing.T) {
	testenv.Check(t, func(t *rapid.T) {
		live, now := 0, start
		table := NewTable(limits, func(*Flow) { live-- })
		for range rapid.IntRange(1, 60).Draw(t, "steps") {
			now = now.Add(time.Duration(rapid.IntRange(0, 20).Draw(t, "seconds")) * time.Second)
			table.Advance(now, rapid.IntRange(0, 2).Draw(t, "sweep"))
			k := rapid.SampledFrom([]func(int) *Key{key, mirror}).Draw(t, "direction")(rapid.IntRange(1, 6).Draw(t, "port"))
			f, isNew, _ := table.SYN(k, rapid.Uint32Range(1, 2).Draw(t, "isn"), new(Flow))
			if isNew {
				live++
			}
			f.Stage = Stage(rapid.IntRange(0, int(Blocked)).Draw(t, "stage"))
			if rapid.Bool().Draw(t, "answered") {
				table.Supersede(f)
			}
			table.Keep(f, rapid.Bool().Draw(t, "follow"), rapid.Bool().Draw(t, "lasting"))

			s, chained := table.Stats(), 0
			for _, i := range table.buckets {
				for ; i != 0; i = table.at(i).nextInBucket {
					chained++
				}
			}
			if s.Handshakes > limits.Handshakes || s.Connections > limits.Connections || s.Handshakes+s.Connections != live || chained != live {
				t.Fatalf("%+v with %d live and %d in the index", s, live, chained)
			}
			if table.SYNACK(k, f.ISN+1) == nil {
				t.Fatal("the newest flow is gone")
			}
		}
	})
}
