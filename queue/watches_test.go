package queue

import (
	"net/netip"
	"testing"
	"time"

	"aggfw/internal/wire/segment"
)

// between returns a segment from the client's port, or with fromServer to it.
func between(port int, fromServer bool, flags segment.Flags) *segment.Segment {
	spec := segment.Spec{
		Src: netip.AddrPortFrom(netip.AddrFrom4([4]byte{192, 0, 2, byte(port >> 16)}), uint16(port)), Dst: netip.MustParseAddrPort("198.51.100.20:80"),
		Flags: flags,
	}
	if fromServer {
		spec.Src, spec.Dst = spec.Dst, spec.Src
	}
	return parse(spec.Append(nil))
}

func TestAWatchEndsSoonOnlyIfItsConnectionNeverOpensOrHasClosed(t *testing.T) {
	const client, server = false, true
	type sent struct {
		fromServer bool
		flags      segment.Flags
	}
	ack, fin, rst := segment.ACK, segment.FIN|segment.ACK, segment.RST
	for name, c := range map[string]struct {
		after []sent
		lasts time.Duration
	}{
		"unanswered":    {nil, transientTimeout},
		"open":          {[]sent{{client, ack}}, establishedTimeout},
		"half closed":   {[]sent{{client, fin}, {client, fin}, {server, ack}}, establishedTimeout},
		"closed":        {[]sent{{client, fin}, {server, fin}, {client, ack}}, transientTimeout},
		"reset":         {[]sent{{client, ack}, {server, rst}}, transientTimeout},
		"a stray reset": {[]sent{{client, ack}, {server, rst}, {client, ack}}, establishedTimeout},
		"a stray SYN":   {[]sent{{client, ack}, {client, segment.SYN}}, establishedTimeout},
		"opened again":  {[]sent{{client, fin}, {server, fin}, {client, segment.SYN}, {client, ack}}, establishedTimeout},
	} {
		ws, now, syn := newWatches(), time.Now(), between(1, client, segment.SYN)
		ws.record(syn, Watch, now)
		for _, s := range c.after {
			ws.record(between(1, s.fromServer, s.flags), AsBefore, now)
		}
		if early, due := ws.expire(now.Add(c.lasts-time.Second)), ws.expire(now.Add(c.lasts)); early || !due || !ws.empty() {
			t.Errorf("%s: ended early: %t, ended after %v: %t", name, early, c.lasts, due)
		}
		if changes := ws.takeChanges(); len(changes) != 2 || !changes[0].exists || changes[1].exists {
			t.Errorf("%s: the kernel would hear %+v", name, changes)
		}
	}
}

func TestAFloodOfSYNsDisplacesNoOpenConnectionsWatch(t *testing.T) {
	ws, now := newWatches(), time.Now()
	ws.record(between(0, false, segment.ACK), Follow, now)
	for port := range maxTransient + 10 {
		ws.record(between(1+port, false, segment.SYN), Watch, now)
	}
	_, followed := ws.lookUp(between(0, true, segment.ACK))
	oldest, _ := ws.lookUp(between(10, true, segment.ACK))
	next, _ := ws.lookUp(between(11, true, segment.ACK))
	if kept := len(ws.elements()[0]) / 2; !followed || oldest || !next || kept != maxTransient+1 {
		t.Errorf("followed %t, the oldest SYN's watched %t, the next one's %t; %d kept", followed, oldest, next, kept)
	}
}
