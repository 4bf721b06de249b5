package peer

import (
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"aggfw/internal/wire/segment"
)

func TestDataSurvivesLossDoublingAndReordering(t *testing.T) {
	long := append(hex("fe3c 1234"), make([]byte, 56)...)
	common := options(Plain(MSS(1460)), Plain(WindowScale(3)), Plain(Timestamps()))
	for name, cfg := range map[string]Config{
		"ordinary":    {Options: common},
		"revision 00": {Catalog: rev00, Known: true, Options: options(Bit(MSS(1460)), Bit(WindowScale(3)), Bit(Timestamps()))},
		"EDO bytes":   {Options: common, EDO: EDOBytes},
		"EDO words":   {Options: common, EDO: EDOChecked},
		"inner":       {Options: common, InnerSpace: Implicit},
		"jumbo":       {Options: common, InnerSpace: Single, Jumbo: true},
		"resegmented": {Options: common, InnerSpace: Single, Resegment: 333},
	} {
		onPath(t, name, func(p *path) {
			dice := rand.New(rand.NewPCG(1, 2))
			var held []segment.Spec
			closing := false
			p.meddle = func(_ int, s segment.Spec) []segment.Spec {
				// There is no TIME-WAIT, so nothing would repeat the last ACK.
				if closing = closing || s.Src == serverAddr && s.Flags.Has(segment.FIN); closing && s.Dst == serverAddr {
					return []segment.Spec{s}
				}
				switch dice.IntN(50) {
				case 0:
					return nil
				case 1:
					return []segment.Spec{s, s}
				case 2:
					held = append(held, s)
					return nil
				}
				defer func() { held = nil }()
				return append([]segment.Spec{s}, held...)
			}
			client, server := p.connect(cfg, cfg)
			p.check(client.Attach(Extended(long), Inner(long)))
			p.carry(client, server, 300_000)
			p.carry(server, client, 50_000)
		})
	}
}

func TestSlowReaderStopsTheSender(t *testing.T) {
	onPath(t, "closed window", func(p *path) {
		cfg := Config{Options: options(Plain(MSS(1460)))}
		client, server := p.connect(cfg, cfg)
		p.check(client.SetWriteDeadline(time.Now().Add(5 * time.Minute)))
		n, err := client.Write(make([]byte, 2*inboxSize))
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			p.Fatalf("Write returned %d, %v", n, err)
		}
		_, err = io.CopyN(io.Discard, server, int64(n))
		p.check(err)
	})
}

func TestKnockShowsTheServerNothing(t *testing.T) {
	onPath(t, "reset", func(p *path) {
		l := p.listen(Config{Options: options(Plain(SACKPermitted()))})
		h, err := Knock(p.Context(), serverAddr, Config{Open: p.open, Options: options(Plain(SACKPermitted()))})
		p.check(err)
		p.expect("1>S 04020101", "1<SA 04020101", "1>R")
		l.mu.Lock()
		defer l.mu.Unlock()
		if len(h.Received) != 1 || len(l.ready) != 0 || len(l.conns) != 0 {
			p.Errorf("received %v, and left the server %d and %d connections", h.Received, len(l.ready), len(l.conns))
		}
	})
}

func TestImpossibleOffersAreRefused(t *testing.T) {
	for want, offers := range map[string][]Option{
		"not one whole option":                 options(Plain(hex("0204 05"))),
		"md5 has no bit":                       options(Bit(append(hex("1312"), make([]byte, 16)...))),
		"timestamps cannot be an inner option": options(Inner(Timestamps())),
		"sack cannot be an inner option":       options(Inner(hex("050a 00000001 00000002"))),
		"52 bytes":                             slices.Repeat(options(Plain(Timestamps())), 5),
	} {
		onPath(t, want, func(p *path) {
			if _, err := p.dial(Config{Options: offers}); err == nil || !strings.Contains(err.Error(), want) {
				p.Errorf("Dial returned %v", err)
			}
			p.expect()
		})
	}
}

// FuzzResponder gives a responder that speaks everything any SYN and any next segment.
func FuzzResponder(f *testing.F) {
	f.Add(hex("fd06a660 2870"), hex(bare), hex("fd060ed0 0008 0101"), hex("fd04a660 00000009 fe05a663 01 010101"))
	f.Add(hex("030301"), hex("6162 00020002 6c3e0000 b7e15a9d"), hex("fe05eeee 01"), hex("6364 00000006 00000003 1c04003c"))
	f.Fuzz(func(t *testing.T, synOptions, synData, laterOptions, laterData []byte) {
		onPath(t, "", func(p *path) {
			p.meddle = func(n int, s segment.Spec) []segment.Spec {
				switch n {
				case 0:
					s.Options, s.Data = synOptions[:min(len(synOptions), 40)], synData[:min(len(synData), 1400)]
				case 1:
					s.Src, s.Dst, s.Flags = s.Dst, s.Src, segment.ACK
					s.Seq, s.Ack = s.Ack, s.Seq+1
					s.Options, s.Data = laterOptions[:min(len(laterOptions), 40)], laterData[:min(len(laterData), 1400)]
				default:
					return nil
				}
				return []segment.Spec{s}
			}
			l := p.listen(Config{Catalog: rev00, EDO: EDOWords, InnerSpace: Implicit, Options: options(Bit(MSS(1400)), Bit(WindowScale(2)), Bit(Timestamps()))})
			if _, err := p.dial(Config{Retries: 1}); err == nil {
				p.Error("a connection came about with no SYN-ACK")
			}
			if l.Close(); len(l.conns) != 0 {
				p.Error("a connection outlives its listener")
			}
		})
	})
}
