package peer

import (
	"errors"
	"fmt"
	"slices"
	"testing"

	"aggfw/aggopt"
	"aggfw/internal/scheme/schemes"
	"aggfw/internal/wire/segment"
	"aggfw/internal/wire/tcpopt"
)

// The bytes in these tests are worked out from the drafts' figures.

var figures = []struct {
	name                 string
	initiator, responder Option
	agreed               string
	segments             []string
}{
	{"figure 5", Bit(SACKPermitted()), Bit(SACKPermitted()), "sack_permitted", []string{
		"1>S  fd05a660 20 010101",
		"1<SA fd05a660 60 010101",
		"1>A  fd05a660 c0 010101",
	}},
	{"figure 6", Bit(MSS(1400)), Bit(MSS(1300)), "mss", []string{
		"1>S  fd05a660 60 010101",
		"1<SA fd05a660 a0 010101",
		"1>A  02040578 fd04a660",
		"1<A  02040514 fd04a660",
		"1>A  fd05a660 c0 010101",
	}},
	{"figure 7", Bit(WindowScale(7)), Plain(WindowScale(2)), "window_scale", []string{
		"1>S  fd05a660 50 010101",
		"1<SA 030302 01",
		"1>A  030307 fd04a660 01",
		"1<A  030302 fd05a660 c0",
	}},
}

func TestRevision00SendsTheDraftsFigures(t *testing.T) {
	for _, f := range figures {
		onPath(t, f.name, func(p *path) {
			client, server := p.connect(Config{Catalog: rev00, Options: options(f.initiator)}, Config{Catalog: rev00, Options: options(f.responder)})
			p.expect(f.segments...)
			p.agree(f.agreed, client, server)

			// Once each end has heard from the other, the option is gone for good.
			p.write(client, "a")
			p.skip()
			p.write(server, "b")
			p.expect("1<A |62", "1>A")
		})
	}
}

func TestRevision00RecoversFromEachLoss(t *testing.T) {
	for _, f := range figures {
		for lost := range f.segments {
			onPath(t, fmt.Sprint(f.name, " without ", lost), func(p *path) {
				p.lose(lost)
				client, server := p.connect(
					Config{Catalog: rev00, Options: options(f.initiator), Known: true}, Config{Catalog: rev00, Options: options(f.responder)})
				p.check(errors.Join(client.Flush(), server.Flush()))
				p.agree(f.agreed, client, server)
				p.carry(client, server, 5000)
			})
		}
	}
}

func TestLateMSSTakesEffect(t *testing.T) {
	onPath(t, "figure 6", func(p *path) {
		client, server := p.connect(Config{Catalog: rev00, Options: options(Bit(MSS(1400)))}, Config{Catalog: rev00, Options: options(Bit(MSS(300)))})
		p.check(client.Flush())
		if client.MSS() != 300 || server.MSS() != 1400 {
			p.Errorf("the ends send %d and %d, want 300 and 1400", client.MSS(), server.MSS())
		}
	})
}

func TestAckWithoutTheOptionIsDiscardedWhileAsking(t *testing.T) {
	onPath(t, "figure 7", func(p *path) {
		p.change(segment.ACK, func(s *segment.Spec) bool {
			if s.Src == serverAddr {
				s.Options = nil
			}
			return true
		})
		client, _ := p.connect(Config{Catalog: rev00, Options: options(Bit(WindowScale(7)))}, Config{Catalog: rev00, Options: options(Plain(WindowScale(2)))})
		handshake, askAndAnswer := figures[2].segments[:2], figures[2].segments[2:]
		p.expect(slices.Concat(handshake, slices.Repeat(askAndAnswer, 1+12), []string{"1>R"})...)
		if err := client.Flush(); !errors.Is(err, ErrTimeout) {
			p.Errorf("Flush returned %v", err)
		}
	})
}

func TestResponderNoticesItsAnswerWasStripped(t *testing.T) {
	onPath(t, "section 5.2", func(p *path) {
		p.change(segment.SYN|segment.ACK, func(s *segment.Spec) bool { s.Options = nil; return true })
		both := Config{Catalog: rev00, Options: options(Bit(SACKPermitted()))}
		client, server := p.connect(both, both)
		p.agree("", client, server)
	})
	onPath(t, "beside the other schemes", func(p *path) {
		p.change(segment.SYN|segment.ACK, func(s *segment.Spec) bool { s.Options = nil; return true })
		both := Config{Catalog: rev00, Options: options(Bit(SACKPermitted())), InnerSpace: Single, EDO: EDOWords, EDOAsBit: true}
		client, server := p.connect(both, both)
		p.agree("inner_space", client, server)
	})
}

func TestRevision01EndsWithTheHandshake(t *testing.T) {
	onPath(t, "four groups under a bare kind", func(p *path) {
		bare := catalog(func(c *tcpopt.Codes) {
			c.Aggregated = aggopt.Codec{Kind: 100}
			c.Bits, _ = aggopt.NewRegistry([]aggopt.Entry{
				{Bit: aggopt.Bit{Group: 1, Index: 0}, Name: "sack_permitted", Plain: SACKPermitted()},
				{Bit: aggopt.Bit{Group: 3, Index: 2}, Name: "fast_open", Plain: FastOpen()},
				{Bit: aggopt.Bit{Group: 4, Index: 5}, Name: "mptcp", Plain: MPTCP()},
			})
		})
		both := Config{Catalog: bare, Options: options(Bit(SACKPermitted()), Bit(FastOpen()), Bit(MPTCP()))}
		client, server := p.connect(both, both)
		p.expect("1>S 6405 20 88 c1 010101", "1<SA 6405 60 c8 01 010101", "1>A")
		p.agree("fast_open mptcp sack_permitted", client, server)
	})
	onPath(t, "both forms get both", func(p *path) {
		p.connect(Config{Options: options(Plain(SACKPermitted()), Bit(SACKPermitted()))}, Config{Options: options(Bit(SACKPermitted()), Bit(FastOpen()))})
		p.expect("1>S 0402 fd05a660 20 01", "1<SA 0402 fd05a660 60 01", "1>A")
	})
	onPath(t, "a later option is discarded", func(p *path) {
		client, _ := p.connect(Config{}, Config{})
		p.skip()
		p.changeNextACK(func(s *segment.Spec) { s.Options = hex("fd05a660 c0") })
		p.write(client, "a")
		p.expect("1>A |61", "1>A |61", "1<A")
	})
}

var revisions = map[string]*tcpopt.Catalog{"revision 00": rev00, "revision 01": schemes.DefaultCatalog()}

func TestRetransmittedSYNLeavesTheOptionOut(t *testing.T) {
	for name, revision := range revisions {
		both := Config{Catalog: revision, Options: options(Plain(MSS(1460)), Bit(SACKPermitted()))}
		onPath(t, name, func(p *path) {
			p.lose(0)
			client, server := p.connect(both, both)
			p.expect("1>S 020405b4 fd05a660 20 010101", "1>S 020405b4", "1<SA 020405b4", "1>A")
			p.agree("mss", client, server)
		})
		onPath(t, name+", unless the destination is known", func(p *path) {
			p.lose(0)
			known := both
			known.Known = true
			client, server := p.connect(known, both)
			p.agree("mss sack_permitted", client, server)
		})
	}
}

func TestSYNWithNoBlocksIsDiscarded(t *testing.T) {
	for name, revision := range revisions {
		onPath(t, name, func(p *path) {
			p.listen(Config{Catalog: revision})
			_, err := p.dial(Config{Catalog: revision, Options: options(Plain(hex("fd04a660"))), Known: true, Retries: 1})
			if !errors.Is(err, ErrTimeout) {
				p.Errorf("Dial returned %v", err)
			}
			p.expect("1>S fd04a660", "1>S fd04a660", "1>R")
		})
	}
}

func TestReflectedOptionAgreesToNothing(t *testing.T) {
	onPath(t, "table 1", func(p *path) {
		// Read as an answer, the MSS bit of the copy is the one for SACK.
		p.change(segment.SYN|segment.ACK, func(s *segment.Spec) bool { s.Options = hex("fd06a660 20 60"); return true })
		client, _ := p.connect(Config{Options: options(Bit(SACKPermitted()), Bit(MSS(1400)))}, Config{})
		p.agree("", client)
	})
}
