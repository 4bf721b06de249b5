package engine

import (
	"reflect"
	"slices"
	"testing"

	"aggfw/internal/testbed/testenv"
	"aggfw/internal/wire/segment"
	"aggfw/internal/wire/tcpopt"
	"aggfw/policy"
)

func TestWithNoPolicyEverythingPasses(t *testing.T) {
	c := through(t, "")
	p := c.syn(mss1460 + sackOK + stamps + "01" + scale + mptcp).untouched().shows()
	p.asked("mss/plain sack_permitted/plain timestamps/plain window_scale/plain mptcp/plain")
	p.check(!p.Notable() && p.SpaceIn == 23 && p.SpaceOut == 23, "23 bytes in use and nothing notable")
	c.synAck(mss1460+stamps).untouched().agreed(tcpopt.MSS, tcpopt.Timestamps)
	c.client(stamps, "abcd").staysInKernel()
}

func TestTheClientIsWhoeverSentTheSYN(t *testing.T) {
	c := through(t, "")
	c.mtu = 1400
	c.ends[0], c.ends[1] = c.ends[1], c.ends[0] // the client has the lower port
	c.syn(sackOK + scale)
	c.synAck(sackOK)
	in := c.server("fe04abcd", "010203").Input
	in.Options = nil
	want := policy.Input{
		Phase: tcpopt.PhaseACK, From: tcpopt.Server, IPVersion: 4, PayloadLength: 3, PathMSS: 1360,
		Client:  policy.Endpoint{IP: c.ends[0].Addr(), Port: 443, Iface: "out"},
		Server:  policy.Endpoint{IP: c.ends[1].Addr(), Port: c.port, Iface: "in"},
		Present: tcpopt.SetOf(tcpopt.Unknown),
		Offered: tcpopt.SetOf(tcpopt.SACKPermitted, tcpopt.WindowScale), Agreed: tcpopt.SetOf(tcpopt.SACKPermitted),
		TTL: 64, DontFragment: true, Window: 512, Flags: segment.ACK, RawOptions: testenv.Hex("fe04abcd"), Catalog: c.cfg.Catalog,
	}
	if !reflect.DeepEqual(in, want) {
		t.Errorf("got  %+v\nwant %+v", in, want)
	}
	if p := c.dial6().syn(""); p.Input.PathMSS != 1340 || p.Input.IPVersion != 6 {
		t.Errorf("over IPv6 got %+v", p.Input)
	}
}

func TestStripTakesEveryCopyInEveryForm(t *testing.T) {
	const experimental = "fe04f989 "
	through(t, when("strip", "fast_open")).
		syn(tfoAsk+mss1460+experimental+agg("30")+tfoAsk, "c0ffee").
		leaves(nops(tfoAsk) + mss1460 + nops(experimental) + agg("20") + nops(tfoAsk)).shows(tcpopt.DuplicateOption)
}

func TestEmptiedBlocksAndOptionsGo(t *testing.T) {
	c := through(t, when("strip", "fast_open"))
	c.syn(agg("10 60") + mss1460).leaves(agg("60") + "01" + mss1460)
	c.dial().syn(agg("10") + mss1460).leaves(nops(agg("10")) + mss1460)
}

func TestStrippingTheContainerTakesItsBits(t *testing.T) {
	p := through(t, when("strip", "aggregated")).syn(agg("30") + sackOK).leaves(nops(agg("30")) + sackOK)
	p.check(p.Flow.Forwarded == tcpopt.SetOf(tcpopt.SACKPermitted), "only the plain offer forwarded")
}

func TestTheStrictestRuleWins(t *testing.T) {
	all := when("drop", "mss") + when("reject", "mss") + when("strip", "mss") + when(`{"value": 1400}`, "mss") + when("log", "mss")
	through(t, all).syn(mss1460).stopped(Drop, ByPolicy)
	all = all[len(when("drop", "mss")):]
	through(t, all).syn(mss1460).stopped(Reject, ByPolicy)
	all = all[len(when("reject", "mss")):]
	through(t, all).syn(mss1460).leaves(nops(mss1460))
	all = all[len(when("strip", "mss")):]
	through(t, all).syn(mss1460).leaves(mss1400)
	p := through(t, when("log", "mss")).syn(mss1460).untouched()
	p.check(p.Notable() && slices.Equal(p.Outcomes[0].Logs, []string{"rule"}), "it logged")
}

func TestAnMSSOnlyGoesDownAndTheLowestWins(t *testing.T) {
	c := through(t, when(`{"value": 1400}`, "mss")+when(`{"value": 1450}`, "mss")+when(`{"data": "2328"}`, "mss"))
	c.syn(mss1460).leaves(mss1400)
	c.synAck("01" + mss1460).leaves("01" + mss1400)
	c.dial6().syn("02040577").untouched()
	c.dial().syn(sackOK).untouched()
}

func TestRewriteKeepsTheLength(t *testing.T) {
	const private = "4c04abcd "
	through(t, when(`{"data": "0000"}`, "unknown")).syn(private).leaves("4c040000")
	through(t, when(`{"data": "00"}`, "unknown")).syn(private).untouched().refused(tcpopt.Unknown, RefusedBadRewrite)
	through(t, when(`{"value": 7}`, "unknown")).syn(private).untouched().refused(tcpopt.Unknown, RefusedBadRewrite)
	through(t, when(`{"value": 30}`, "user_timeout")).syn(timeout60).leaves("1c04001e")
}

func TestRejectResetsTheEndThatHoldsState(t *testing.T) {
	p := through(t, when("reject", "mptcp")).syn(mptcp).stopped(Reject, ByPolicy)
	p.check(p.Reset == nil, "no reset for a server that knows nothing")

	c := through(t, when("reject", "unknown")).open("", "")
	p = c.client("fe04abcd").stopped(Reject, ByPolicy)
	reset := decode(t, p.Reset)
	p.check(reset.RST && reset.Seq == c.isn[0]+1 && reset.DstPort == 443 && checksumsRight(p.Reset), "a reset for the server")
	p.check(len(p.Reset) <= len(p.in), "a reset no larger than its cause")
	p = c.client("fe04abcd").stopped(Reject, ByPolicy)
	p.check(p.Reset == nil, "no second reset for the server")
}

func TestAResetIsNeverAnswered(t *testing.T) {
	p := through(t, when("reject", "unknown")).open("", "").send(tcpopt.Client, segment.RST, "fe04abcd").stopped(Drop, ByPolicy)
	p.check(p.Reset == nil, "no reset")
}

func TestAWatchLastsForTheEarlySegments(t *testing.T) {
	const address = "c808 1f90 0a000001 "
	p := rules(t, when("strip", "unknown"), `watch contains "w" if input.phase == "syn"`)
	c := newBench(t, p, func(c *Config) { c.WatchSegments = 3 }).dial().open("", "")
	c.client(address + address).leaves(nops(address + address))
	c.server("").untouched()
	c.client(address).leaves(nops(address))
	c.client(address).staysInKernel()
}

func TestAWatchEndsEvenAfterARestart(t *testing.T) {
	p := rules(t, "", `watch contains "w" if input.phase == "syn"`)
	c := newBench(t, p, func(c *Config) { c.WatchSegments = 2 }).dial().open("", "")
	c.restart()
	c.client("").shows(tcpopt.NoSYNSeen)
	c.server("").shows(tcpopt.NoSYNSeen)
	c.client("").staysInKernel()
}

func TestAFailingPolicyFollowsOnFailure(t *testing.T) {
	const conflict = `f(_) := 1
		f(x) := 2 if x > 0
		strip contains "r" if f(input.option.kind) == 1`
	p := through(t, conflict).syn(sackOK)
	p.check(p.Err != nil && p.Verdict == Accept && p.Data == nil, "a failure, and the segment untouched")
	through(t, conflict, failClosed).syn(sackOK).stopped(Drop, ByFailure)
	// Anomalies do not depend on the policy.
	through(t, conflict).syn(sackOK + "0203ff").leaves(sackOK + "010101")
}

func TestTheOtherRulesHoldWhenOneFailsOpen(t *testing.T) {
	const failing = `log contains "x" if 1 / input.payload_length > 0
		`
	through(t, failing+`strip contains "r" if input.option.name == "sack_permitted"`).syn(sackOK + stamps).leaves("0101" + stamps)
	through(t, failing+`drop contains "r" if input.option.name == "timestamps"`).syn(sackOK+stamps).stopped(Drop, ByPolicy)
}

func TestSeesAgreesWithTheLabels(t *testing.T) {
	c := through(t, "")
	sees := func(flags segment.Flags, options string) bool {
		s := c.spec(tcpopt.Client, flags, testenv.Hex(options), nil)
		return c.pool.Engine(0).WouldQueue(&Packet{Data: s.Append(nil), Time: c.now})
	}
	if !sees(segment.SYN, "") || !sees(segment.ACK, stamps+"fe04abcd") || sees(segment.ACK, stamps) {
		t.Error("only SYNs and inspected kinds are queued at first")
	}
	c.open(edoOffer, edoOffer)
	if !sees(segment.ACK, stamps) {
		t.Error("a connection with EDO is watched")
	}
}
