package integration

import (
	"fmt"
	"net/netip"
	"strings"
	"syscall"
	"testing"

	"aggfw/internal/daemon/admin"
	"aggfw/internal/testbed/lab"
)

// A visiblePolicy has two edits, so a SYN shows whether it met all of it.
type visiblePolicy struct {
	mss int
	// stripped is an option's name, and hex its bytes in hexLinux.
	stripped, hex string
}

func (p visiblePolicy) rules() string {
	return opsClamp(p.mss) + "\n" + fmt.Sprintf(`strip contains "unwanted" if input.option.name == %q`, p.stripped)
}

// explains reports whether a SYN arrived exactly as the policy leaves it.
func (p visiblePolicy) explains(s forwardedSYN) bool {
	want := s.sent
	want.Options = syn(strings.NewReplacer(hexMSS, hexMSSOf(p.mss), p.hex, blank(p.hex)).Replace(s.options)).Options
	return s.arrived.String() == want.String()
}

// A forwardedSYN is one SYN on both sides of the gateway.
type forwardedSYN struct {
	options       string
	sent, arrived wireSegment
}

// A synStream sends SYNs that each begin a connection: ordinary and unusual ones in turn, in
// both IP versions.
type synStream struct {
	n                 *network
	tap               *wiretap
	ordinary, unusual int
}

// cross sends some SYNs at once, and waits until all have arrived.
func (s *synStream) cross(count int) []forwardedSYN {
	const clientPorts, tapRoom = 50_000, 4000
	n, tb := s.n, s.n.tb
	tb.Helper()
	if s.tap == nil || s.tap.read > tapRoom {
		s.tap = newWiretap(tb, n.Server.Ifaces[0])
	}
	burst, byClient := make([]forwardedSYN, count), map[netip.AddrPort]*forwardedSYN{}
	for i := range burst {
		c, number := &burst[i], s.ordinary+s.unusual
		if c.options = hexLinux; number%2 == 0 {
			s.ordinary++
		} else {
			c.options += hexUserTimeout
			s.unusual++
		}
		f := []lab.Family{lab.IPv4, lab.IPv6}[number/2%2]
		c.sent = wireSegment(syn(c.options))
		c.sent.Src = netip.AddrPortFrom(n.Client.Addr(f), uint16(10_000+number%clientPorts))
		c.sent.Dst = netip.AddrPortFrom(n.Server.Addr(f), uint16(1000+number/clientPorts))
		if number%clientPorts == 0 {
			check(tb, n.Server.Mute(c.sent.Dst.Port()))
		}
		byClient[c.sent.Src] = c
		check(tb, n.Client.Ifaces[0].Send(c.sent.encode()))
	}
	for range burst {
		arrived := s.tap.next(wireSegment.isSYN)
		c := byClient[arrived.Src]
		if c == nil {
			tb.Fatalf("%v arrived twice", arrived)
		}
		c.arrived = arrived
		delete(byClient, arrived.Src)
	}
	return burst
}

func TestOffloadReloadsUnderTrafficInOneStep(t *testing.T) {
	t.Parallel()
	const reloads, maxPerReload = 12, 40_000
	old, next := visiblePolicy{1300, "sack_permitted", hexSACK}, visiblePolicy{1200, "timestamps", hexTimestamps}
	n, g := guarded(t, setup{Option: old.rules(), Config: offloadOn})
	stream, control := &synStream{n: n}, admin.NewClient(g.Socket)

	for reload := range reloads {
		// A queued SYN may be overtaken, so only bursts have an order. Single SYNs find the
		// shortest disagreement, and longer bursts keep the queue busy during the swap.
		size, swapped := []int{1, 1, 16}[reload%3], false
		send := func(count int) {
			t.Helper()
			mustBeNew := swapped
			for _, c := range stream.cross(count) {
				switch {
				case next.explains(c):
					swapped = true
				case !old.explains(c):
					t.Fatalf("reload %d: neither policy turns\n     %v\ninto %v", reload, c.sent, c.arrived)
				case mustBeNew:
					t.Fatalf("reload %d: the old policy judged %v when the new one was in force", reload, c.arrived)
				}
			}
		}
		if send(4); swapped {
			t.Fatalf("reload %d: the new policy is in force too soon", reload)
		}

		setup{Option: next.rules()}.writePolicy(t, g.PolicyDir)
		ctx, done := patient(t), make(chan error, 1)
		go func() {
			_, err := control.Reload(ctx)
			done <- err
		}()
		for sent := 0; len(done) == 0 && sent < maxPerReload; sent += size {
			send(size)
		}
		check(t, <-done)
		swapped = true
		send(4)
		old, next = next, old
	}

	s := g.status()
	if o := s.Offload; g.queued() != stream.unusual || o.Segments != uint64(stream.ordinary) || o.Mismatches != 0 || o.Warning != "" {
		t.Errorf("of %d ordinary and %d unusual SYNs %d were queued, with %+v", stream.ordinary, stream.unusual, g.queued(), o)
	}
	if s.Policy.Reloads != reloads || s.TableRestores != 0 {
		t.Errorf("%d reloads, and %d restores of the table", s.Policy.Reloads, s.TableRestores)
	}
	t.Logf("%d SYNs crossed", stream.ordinary+stream.unusual)
}

func TestOffloadKeepsItsRulesWhenStoppedWhileCompiling(t *testing.T) {
	t.Parallel()
	n, g := guarded(t, setup{Option: daemonRule, Config: offloadOn})
	setup{Option: `strip contains "slow" if { ` + offloadSlow + " }"}.writePolicy(t, g.PolicyDir)
	g.signal(syscall.SIGHUP)
	g.waitLines(&g.Stderr, 2, offloadCompiling)
	g.stop()
	g.waitLog("reload failed", "the gateway is stopping")
	n.expectJudged()

	g.relaunch()
	g.waitLog(offloadCompiling)
	g.stop()
	n.expectJudged()
}
