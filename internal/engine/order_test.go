package engine

import (
	"testing"

	"aggfw/internal/segment"
	"aggfw/internal/tcpopt"
)

// The tests of this file put a handshake's segments in orders that could make the
// gateway and the ends see different connections.

// answerUpgrade answers a SYN-U that had no options and no payload.
func (c *conn) answerUpgrade() *passage {
	c.t.Helper()
	c.sent = [2]uint32{12, 0}
	p := c.synAck("", synU("", ""))
	c.sent[tcpopt.Server] = 12
	return p
}

func TestASegmentBeforeTheAnswerDoesNotHideInnerOptions(t *testing.T) {
	for _, flags := range []segment.Flags{segment.ACK, segment.ACK | segment.FIN, segment.RST} {
		c := through(t, when("strip", "mptcp"))
		c.syn("", synU("", "")).untouched()
		c.send(tcpopt.Client, flags, "").untouched()
		c.answerUpgrade().untouched()
		c.write(tcpopt.Client, frame(mptcp, "")).stopped(Reject, ByPolicy)
	}
}

func TestSegmentsBeforeTheAnswerEndNoWatchAndNoExchange(t *testing.T) {
	c := newBench(t, rules(t, when("strip", "mptcp"), `watch contains "w"`)).dial()
	c.syn("")
	for range c.cfg.WatchSegments {
		c.client("")
	}
	c.synAck("")
	c.client(mptcp).leaves(nops(mptcp))

	c = through(t, when("strip", "window_scale", inSYN), revision00)
	c.syn(agg("70")).leaves(agg("60"))
	c.client(fin)
	c.synAck(agg("a0")).untouched()
	c.client(scale).leaves(nops(scale))
}

func TestAConnectionThatReusesItsISNIsFollowedAfresh(t *testing.T) {
	for _, option := range []string{"", "fe05a663"} {
		c := through(t, when("strip", "mptcp")).upgrade()
		if c.write(tcpopt.Client, frame("", "0000000000000000")); option != "" {
			c.write(tcpopt.Client, frame(option+"01", ""))
			c.write(tcpopt.Server, frame(option+"00", ""))
			c.write(tcpopt.Client, frame(option+"00", ""))
		}
		c.server("")
		c.send(tcpopt.Client, segment.RST, "")
		c.isn[tcpopt.Server] += 1 << 20
		c.syn("", synU("", "")).untouched()
		c.answerUpgrade().untouched()
		c.write(tcpopt.Client, frame(mptcp, "")).stopped(Reject, ByPolicy)
	}
}

func TestALateCopyOfTheHandshakeLeavesTheStreamsAlone(t *testing.T) {
	c := through(t, when("strip", "mptcp")).upgrade()
	late, unasked := *c, *c
	c.write(tcpopt.Client, frame("", "00")).untouched()
	unasked.isn[tcpopt.Server] += 1 << 20
	unasked.answerUpgrade()
	late.syn("", synU("", "")).untouched()
	late.answerUpgrade().untouched()
	c.write(tcpopt.Client, frame(mptcp, "")).stopped(Reject, ByPolicy)
}

func TestANewConnectionGetsStreamsOfItsOwn(t *testing.T) {
	c := through(t, when("strip", "mptcp")).upgrade()
	c.write(tcpopt.Client, frame("", "")).untouched()
	c.isn[tcpopt.Client] += 1 << 30
	c.syn("", synU("", "")).untouched()
	c.client("")
	c.answerUpgrade().untouched()
	if s := c.pool.Stats(c.now); s.Connections != 1 || s.Handshakes != 0 {
		t.Errorf("got %+v", s)
	}
	c.write(tcpopt.Client, frame(mptcp, "")).stopped(Reject, ByPolicy)
}
