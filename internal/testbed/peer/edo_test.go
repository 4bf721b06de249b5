package peer

import (
	"strings"
	"testing"

	"aggfw/internal/wire/segment"
)

func TestEDOSendsTheDraftsBytes(t *testing.T) {
	for _, c := range []struct {
		name     string
		cfg      Config
		segments []string
	}{
		{"bytes", Config{EDO: EDOBytes}, []string{
			"1>S  fd040ed0",
			"1<SA fd060ed0 001c 0101",
			"1>A",
			"1>A  fd060ed0 0020 0101 | 1c04003c 6869",
			"1<A",
		}},
		{"words", Config{EDO: EDOWords}, []string{
			"1>S  fd040ed0",
			"1<SA fd040ed0",
			"1>A  fd060ed0 0007 0101",
			"1>A  fd060ed0 0008 0101 | 1c04003c 6869",
			"1<A  fd060ed0 0007 0101",
		}},
		{"words with Segment_Length, offered as a bit", Config{EDO: EDOChecked, EDOAsBit: true}, []string{
			"1>S  fd05a660 08 010101",
			"1<SA fd05a660 48 010101",
			"1>A  fd080ed0 0007 001c",
			"1>A  fd080ed0 0008 0022 | 1c04003c 6869",
			"1<A  fd080ed0 0007 001c",
		}},
	} {
		onPath(t, c.name, func(p *path) {
			client, server := p.connect(c.cfg, c.cfg)
			p.write(client, "hi", Extended(UserTimeout(60)))
			p.expect(c.segments...)
			p.read(server, "hi")
			p.saw(server, "user_timeout extended 1c04003c")
			p.agree("edo", client, server)
		})
	}
}

func TestOnlyTheBytesDialectExtendsTheSYNACK(t *testing.T) {
	for dialect, segments := range map[Dialect][]string{
		EDOBytes: {"1>S fd040ed0", "1<SA fd060ed0 0020 0101 | 020404b0", "1>A", "1<A |61", "1>A"},
		EDOWords: {"1>S fd040ed0", "1<SA fd040ed0", "1>A fd060ed0 0007 0101", "1<A fd060ed0 0008 0101 | 020404b0 61", "1>A fd060ed0 0007 0101"},
	} {
		onPath(t, segments[1], func(p *path) {
			client, _ := p.connect(Config{EDO: dialect}, Config{EDO: dialect, Options: options(Extended(MSS(1200))), Data: []byte("a")})
			p.expect(segments...)
			p.read(client, "a")
			p.saw(client, "mss extended 020404b0")
		})
	}
}

func TestEDOIsNotUsedUnlessAgreed(t *testing.T) {
	onPath(t, "an initiator that is not configured for it", func(p *path) {
		client, server := p.connect(Config{}, Config{EDO: EDOWords})
		p.write(client, "hi", Extended(UserTimeout(60)))
		p.expect("1>S", "1<SA", "1>A", "1>A |6869", "1<A")
		p.agree("", client, server)
	})
	onPath(t, "legacy responder", func(p *path) {
		client, _ := p.connect(Config{EDO: EDOWords}, Config{})
		p.write(client, "hi", Extended(UserTimeout(60)))
		p.expect("1>S fd040ed0", "1<SA", "1>A", "1>A |6869", "1<A")
	})
	onPath(t, "the other dialect", func(p *path) {
		client, server := p.connect(Config{EDO: EDOBytes}, Config{EDO: EDOWords})
		p.agree("", client, server)
	})
}

func TestWordsDialectDiscardsABadSegment(t *testing.T) {
	for name, option := range map[string]string{
		"no option":            "",
		"below the offset":     "fd080ed0 0006 001d",
		"beyond the segment":   "fd080ed0 0008 001d",
		"wrong Segment_Length": "fd080ed0 0007 001e",
	} {
		onPath(t, name, func(p *path) {
			client, _ := p.connect(Config{EDO: EDOChecked}, Config{EDO: EDOChecked})
			p.skip()
			p.changeNextACK(func(s *segment.Spec) { s.Options = hex(option) })
			p.write(client, "a")
			p.expect("1>A fd080ed0 0007 001d |61", "1>A fd080ed0 0007 001d |61", "1<A fd080ed0 0007 001c")
		})
	}
}

func TestBytesDialectDiscardsALengthOutOfBounds(t *testing.T) {
	for name, option := range map[string]string{"below the offset": "fd060ed0 001b", "beyond the segment": "fd060ed0 001e"} {
		onPath(t, name, func(p *path) {
			client, server := p.connect(Config{EDO: EDOBytes}, Config{EDO: EDOBytes})
			p.skip()
			p.changeNextACK(func(s *segment.Spec) { s.Options = hex(option) })
			p.write(client, "a")
			p.expect("1>A |61", "1>A |61", "1<A")
			p.read(server, "a")
		})
	}
}

func TestEDOOptionsGoLastAndOnlyTheLengthIsAligned(t *testing.T) {
	cfg := Config{EDO: EDOBytes, Options: options(Plain(WindowScale(2)))}
	onPath(t, "after an option of three bytes", func(p *path) {
		client, _ := p.connect(cfg, cfg)
		p.write(client, "a", Plain(hex("6303aa")), Extended(hex("6403bb")))
		p.expect(
			"1>S  030302 fd040ed0 01",
			"1<SA 030302 01 fd060ed0 0020 0101",
			"1>A",
			"1>A  6303aa 01 fd060ed0 0024 0101 | 6403bb 01 61",
			"1<A")
	})
}

func TestBytesDialectExtendsOnlyAHeaderThatOverflows(t *testing.T) {
	long := "6328" + strings.Repeat("aa", 38)
	onPath(t, "forty bytes, and four more", func(p *path) {
		client, _ := p.connect(Config{EDO: EDOBytes}, Config{EDO: EDOBytes})
		p.skip()
		p.write(client, "a", Plain(hex(long)))
		p.expect("1>A "+long+" |61", "1<A")
		p.write(client, "b", Plain(UserTimeout(60)), Plain(hex(long)))
		p.expect("1>A 1c04003c fd060ed0 0048 0101 |"+long+"62", "1<A")
	})
}

func TestEndsPutNoEDOOptionInAReset(t *testing.T) {
	for name, dialect := range map[string]Dialect{"bytes": EDOBytes, "words": EDOChecked} {
		onPath(t, name, func(p *path) {
			client, _ := p.connect(Config{EDO: dialect}, Config{EDO: dialect})
			p.write(client, "a", Extended(UserTimeout(60)))
			p.skip()
			client.Abort()
			p.expect("1>R")
		})
	}
}
