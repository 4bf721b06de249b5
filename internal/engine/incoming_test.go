package engine

import (
	"testing"

	"aggfw/internal/testbed/testenv"
	"aggfw/internal/wire/segment"
	"aggfw/internal/wire/tcpopt"
)

// proxySYN sends the SYN that SYNPROXY makes, whose acknowledgement number is its
// cookie.
func (c *conn) proxySYN(options string) *passage {
	c.t.Helper()
	s := c.spec(tcpopt.Client, segment.SYN, testenv.Hex(options), nil)
	s.Ack = 0xC00C1E
	c.arrive = func(p *Packet) { p.Local = true }
	defer func() { c.arrive = nil }()
	return c.pass(s.Append(nil))
}

func TestWhatAProxyHasAgreedWithTheClientStaysInItsSYN(t *testing.T) {
	const offer = mss1460 + sackOK + stamps + "01" + scale
	for _, f := range []tcpopt.Feature{tcpopt.WindowScale, tcpopt.Timestamps, tcpopt.SACKPermitted} {
		c := through(t, when("strip", f.String()))
		c.proxySYN(offer).untouched().refused(f, RefusedMustAgree)
	}
	through(t, when("aggregate", "sack_permitted")).proxySYN(offer).untouched().refused(tcpopt.SACKPermitted, RefusedMustAgree)
	through(t, when(`{"value": 1400}`, "mss")).proxySYN(offer).leaves(mss1400 + sackOK + stamps + "01" + scale)
	through(t, when("drop", "window_scale")).proxySYN(offer).stopped(Drop, ByPolicy)
}

func TestOnlyALocalSYNWithAnAcknowledgementNumberIsAProxys(t *testing.T) {
	c := through(t, when("strip", "window_scale"))
	s := c.spec(tcpopt.Client, segment.SYN, testenv.Hex("01"+scale), nil)
	s.Ack = 1
	c.pass(s.Append(nil)).leaves("01" + nops(scale))

	c = c.dial()
	c.arrive = func(p *Packet) { p.Local = true }
	c.syn("01" + scale).leaves("01" + nops(scale))
}

func TestThePathsMTUStandsInForTheLinks(t *testing.T) {
	c := through(t, when("aggregate", "sack_permitted"))
	c.arrive = func(p *Packet) { p.PathMTU = 48 }
	p := c.syn(mss1460+sackOK+"0101").untouched().refused(tcpopt.SACKPermitted, RefusedMTU)
	p.check(p.Input.PathMSS == 8, "a path_mss of 8, not %d", p.Input.PathMSS)
}

func TestPolicyIsToldOfThePacketAsItArrived(t *testing.T) {
	b := through(t, "")
	for _, c := range []*conn{b.dial(), b.dial6()} {
		c.arrive = func(p *Packet) { p.Routed, p.In.BridgePort, p.Out.BridgePort = true, "port1", "port2" }
		s := c.spec(tcpopt.Server, segment.SYN|segment.ACK, nil, nil)
		packet := s.Append(nil)
		packet[len(packet)-8] |= 1 // AE
		in := c.pass(packet).Input
		if in.TTL != 65 || in.DontFragment != (in.IPVersion == 4) || !in.AE || in.Server.BridgePort != "port1" || in.Client.BridgePort != "port2" {
			t.Errorf("got %+v", in)
		}
	}
}
