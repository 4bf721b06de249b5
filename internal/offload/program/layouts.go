package program

import (
	"bytes"
	"slices"
	"strings"

	"aggfw/internal/wire/tcpopt"
)

// A Layout is an arrangement of a header's options. Once a segment is known to
// have one, it has no second copy of any option and nothing malformed, so that
// nftables' edits, which touch only the first option of a kind, are enough.
type Layout struct {
	// Name lists the options, for a comment.
	Name string
	// Sample has option bytes that match, and Mask the bits of them that must.
	Sample, Mask []byte
	// Group numbers, from 1, the layouts that policy and engine cannot tell apart.
	Group uint32
	// Common marks the few that most segments have. No other layout matches the same bytes.
	Common bool

	parts []part
}

// A part is an option or padding, with a sample of its bytes.
type part struct {
	name         string
	sample, mask []byte
	// only is the one phase in which stacks send it, if there is one.
	only *tcpopt.Phase
}

// option returns a part whose kind and length are fixed.
func option(name string, kind byte, length int) part {
	p := part{name: name, sample: bytes.Repeat([]byte{0x5a}, length), mask: make([]byte, length)}
	p.sample[0], p.sample[1], p.mask[0], p.mask[1] = kind, byte(length), 0xff, 0xff
	return p
}

func (p part) in(phase tcpopt.Phase) part {
	p.only = &phase
	return p
}

func (p part) subtype(s byte) part {
	p.sample[2], p.mask[2] = s<<4|1, 0xf0
	return p
}

// The kinds of the options that layouts have.
const (
	KindMSS        = 2
	KindScale      = 3
	kindSACK       = 4
	KindTimestamps = 8
	kindMPTCP      = 30
	kindFastOpen   = 34
)

var parts = map[string]part{
	"eol":       {name: "eol", sample: []byte{tcpopt.KindEOL}, mask: []byte{0xff}},
	"nop":       {name: "nop", sample: []byte{tcpopt.KindNOP}, mask: []byte{0xff}},
	"mss":       option("mss", KindMSS, 4),
	"ws":        option("window_scale", KindScale, 3),
	"sack":      option("sack_permitted", kindSACK, 2),
	"ts":        option("timestamps", KindTimestamps, 10),
	"request":   option("fast_open", kindFastOpen, 2).in(tcpopt.PhaseSYN),
	"cookie":    option("fast_open", kindFastOpen, 10),
	"capable4":  option("mptcp", kindMPTCP, 4).subtype(0).in(tcpopt.PhaseSYN), // RFC 8684
	"capable12": option("mptcp", kindMPTCP, 12).subtype(0),                    // its answer, and both of RFC 6824
	"join12":    option("mptcp", kindMPTCP, 12).subtype(1).in(tcpopt.PhaseSYN),
	"join16":    option("mptcp", kindMPTCP, 16).subtype(1).in(tcpopt.PhaseSYNACK),
}

// Each stack's layouts. Alternatives are set apart by "|", and may be empty. Where
// the options end short of a word, EOL and zeros follow.
const (
	linuxFastOpen = "|request nop nop|cookie nop nop"
	anyFastOpen   = "|request|cookie|request nop nop|cookie nop nop|nop nop request|nop nop cookie"
	multipath     = "|capable4|capable12|join12|join16"
)

var stacks = [][]string{
	// Linux and Android.
	{"mss", "sack ts|nop nop sack|nop nop ts|", "nop ws|", linuxFastOpen, multipath},
	{"mss", "sack ts nop ws|nop nop sack nop ws", "|capable4|capable12", anyFastOpen},
	// Windows, FreeBSD, macOS and iOS, with all that they can add.
	{"mss nop ws", "nop nop sack|sack ts|nop nop ts sack", anyFastOpen, "|capable4|capable12"},
	{"mss nop ws", "nop nop sack|sack ts|nop nop ts sack|nop nop ts sack nop nop", multipath, "|request|request nop nop|cookie"},
	{"mss nop ws", multipath, "nop nop ts sack|sack", "|request"},
	// The same, when they answer a SYN that offered less.
	{"mss", "nop ws|", "nop nop ts|", "|sack|nop nop sack|sack nop nop"},
	{"mss", "nop ws|", "sack ts|nop nop ts|sack|nop nop ts sack|", "|cookie"},
	// OpenBSD and NetBSD.
	{"mss", "nop nop sack|", "nop ws|", "nop nop ts|"},
	{"mss", "nop ws|", "sack nop nop nop nop ts"},
	// A segment with no options.
	{""},
}

// common names the SYNs of Linux, Windows and Apple's systems, and Linux's answers to less than its own offer.
var common = []string{
	"mss,sack_permitted,timestamps,nop,window_scale",
	"mss,nop,window_scale,nop,nop,sack_permitted",
	"mss,nop,window_scale,nop,nop,timestamps,sack_permitted,eol",
	"mss,nop,nop,sack_permitted,nop,window_scale",
	"mss,nop,nop,timestamps,nop,window_scale",
	"mss,nop,window_scale",
}

// knownLayouts returns the layouts of the stacks, the commonest first.
func knownLayouts() (layouts []*Layout) {
	seen := map[string]bool{}
	for _, stack := range stacks {
		sequences := []string{""}
		for _, choice := range stack {
			var longer []string
			for alternative := range strings.SplitSeq(choice, "|") {
				for _, start := range sequences {
					longer = append(longer, start+" "+alternative)
				}
			}
			sequences = longer
		}
		for _, sequence := range sequences {
			var list []part
			for name := range strings.FieldsSeq(sequence) {
				list = append(list, parts[name])
			}
			if l := newLayout(list); l != nil && !seen[string(l.Sample)] {
				seen[string(l.Sample)] = true
				layouts = append(layouts, l)
			}
		}
	}
	slices.SortStableFunc(layouts, func(a, b *Layout) int { return a.countMPTCPAndFastOpen() - b.countMPTCPAndFastOpen() })
	return layouts
}

// newLayout returns nil for options that fit no header, or no phase.
func newLayout(list []part) *Layout {
	const maxOptions = 40
	l := &Layout{parts: list}
	var names []string
	for _, p := range list {
		l.Sample, l.Mask, names = append(l.Sample, p.sample...), append(l.Mask, p.mask...), append(names, p.name)
	}
	if len(l.Sample)%4 != 0 {
		names = append(names, "eol")
	}
	for len(l.Sample)%4 != 0 {
		l.Sample, l.Mask = append(l.Sample, tcpopt.KindEOL), append(l.Mask, 0xff)
	}
	if l.Name = strings.Join(names, ","); len(l.Sample) > maxOptions || !l.occursIn(tcpopt.PhaseSYN) && !l.occursIn(tcpopt.PhaseSYNACK) {
		return nil
	}
	return l
}

// occursIn reports whether real stacks send the layout in a phase, which keeps the
// combinations few. A SYN that offers MPTCP or Fast Open offers the window scale and SACK
// too. A SYN-ACK may lack those, if a policy stripped them from the SYN.
func (l *Layout) occursIn(phase tcpopt.Phase) bool {
	if phase == tcpopt.PhaseSYN && l.countMPTCPAndFastOpen() > 0 && (l.offset(KindScale) < 0 || l.offset(kindSACK) < 0) {
		return false
	}
	return !slices.ContainsFunc(l.parts, func(p part) bool { return p.only != nil && *p.only != phase })
}

func (l *Layout) countMPTCPAndFastOpen() (n int) {
	for _, kind := range []byte{kindMPTCP, kindFastOpen} {
		if l.offset(kind) >= 0 {
			n++
		}
	}
	return n
}

// offset returns where the option of a kind starts, or -1.
func (l *Layout) offset(kind byte) int {
	at := 0
	for _, p := range l.parts {
		if p.sample[0] == kind {
			return at
		}
		at += len(p.sample)
	}
	return -1
}

// contents returns a key for the options that ignores their order and padding.
func (l *Layout) contents() string {
	var options []string
	for _, p := range l.parts {
		if len(p.sample) > 1 {
			options = append(options, string(p.sample))
		}
	}
	slices.Sort(options)
	return strings.Join(options, "")
}

// withBodies returns a copy of l for each way in which its options can have bodies
// that the policy names, and then l itself with a sample that has none of them.
// It returns nothing if there are too many ways.
func (l *Layout) withBodies(bodies []string) []*Layout {
	const maxVariants = 16
	variants := [][]part{nil}
	for _, p := range l.parts {
		var choices []part
		if kind := p.sample[0]; len(p.sample) > 2 && kind != KindMSS && kind != KindScale {
			for _, body := range bodies {
				if len(body) == len(p.sample)-2 && (body[0]^p.sample[2])&p.mask[2] == 0 {
					named := p
					named.sample, named.mask = slices.Concat(p.sample[:2], []byte(body)), bytes.Repeat([]byte{0xff}, len(p.sample))
					choices = append(choices, named)
				}
			}
			p.sample = slices.Clone(p.sample)
			for len(choices) < maxVariants && slices.Contains(bodies, string(p.sample[2:])) {
				p.sample[len(p.sample)-1]++
			}
		}
		var longer [][]part
		for _, start := range variants {
			for _, choice := range append(choices, p) {
				longer = append(longer, append(slices.Clip(start), choice))
			}
		}
		if variants = longer; len(variants) > maxVariants {
			return nil
		}
	}
	var layouts []*Layout
	for _, list := range variants {
		layouts = append(layouts, newLayout(list))
	}
	layouts[0].Common = len(layouts) == 1 && slices.Contains(common, l.Name)
	return layouts
}
