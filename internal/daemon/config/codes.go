package config

import (
	"encoding/hex"
	"fmt"
	"math"
	"strings"

	"go.yaml.in/yaml/v3"

	"aggfw/aggopt"
	"aggfw/internal/engine"
	"aggfw/internal/scheme/schemes"
	"aggfw/internal/text/suggest"
	"aggfw/internal/wire/tcpopt"
)

// codes collects the code points and the bit registry while the file is read.
type codes struct {
	tcpopt.Codes
	// entries are those of aggregated.bits, or nil for the default ones.
	entries []bitEntry
	// line is that of the last section that set a code point.
	line int
}

// A bitEntry is a bit as the file gives it. Without hasPlain it has the default plain
// form.
type bitEntry struct {
	aggopt.Entry
	hasPlain bool
}

func (c *codes) recordingLine(set setter) setter {
	return func(v value) error {
		c.line = v.node.Line
		return set(v)
	}
}

// codePoint reads kind and exid, beside the other keys of their section. Only the kinds
// 253 and 254 have an ExID, and "exid: none" uses them without one.
func codePoint(p *tcpopt.CodePoint, others keys) setter {
	return func(v value) error {
		hasExID := false
		known := keys{
			"kind": number(&p.Kind, 2, math.MaxUint8),
			"exid": func(v value) error {
				if hasExID = true; v.isNull() || v.node.Value == "none" {
					p.ExID = 0
					return nil
				}
				return number(&p.ExID, 0, math.MaxUint16)(v)
			},
		}
		for name, set := range others {
			known[name] = set
		}
		if err := section(known)(v); err != nil || tcpopt.Experimental(p.Kind) {
			return err
		}
		if hasExID && p.ExID != 0 {
			return v.fail(fmt.Sprintf("kind %d cannot have an exid: only 253 and 254 do", p.Kind))
		}
		p.ExID = 0
		return nil
	}
}

func (c *codes) aggregated(e *engine.Config) setter {
	return c.recordingLine(func(v value) error {
		codec := &c.Aggregated
		p := tcpopt.CodePoint{Kind: codec.Kind, ExID: codec.ExID}
		revisions := []aggopt.Revision{aggopt.Rev00, aggopt.Rev01}
		err := codePoint(&p, keys{
			"revision":            choice(func(i int) { codec.Revision = revisions[i] }, "00", "01"),
			"bits":                c.bits,
			"destinations":        number(&e.Destinations, 1, 1<<22),
			"destination_timeout": duration(&e.DestinationTimeout),
		})(v)
		codec.Kind, codec.ExID = p.Kind, p.ExID
		return err
	})
}

func (c *codes) innerSpace() setter {
	return c.recordingLine(section(keys{
		"magic_a":     number(&c.MagicA, 0, math.MaxUint32),
		"magic_b":     number(&c.MagicB, 0, math.MaxUint16),
		"echo":        codePoint(&c.Echo, nil),
		"inspace_u":   codePoint(&c.InSpaceU, nil),
		"inspace_o":   codePoint(&c.InSpaceO, nil),
		"mode_switch": codePoint(&c.ModeSwitch, nil),
	}))
}

func (c *codes) bits(v value) error {
	if v.isNull() {
		return nil
	}
	if v.node.Kind != yaml.MappingNode {
		return v.fail("want each bit and its feature, as 1.0: sack_permitted")
	}
	c.entries = []bitEntry{}
	return v.entries(func(position, meaning value) error {
		p := position.node.Value
		if len(p) != 3 || p[1] != '.' || !(aggopt.Bit{Group: p[0] - '0', Index: p[2] - '0'}).Valid() {
			return position.fail("not a bit: want a group from 1 to 4, a dot, and a bit from 0 to 5")
		}
		e := bitEntry{Entry: aggopt.Entry{Bit: aggopt.Bit{Group: p[0] - '0', Index: p[2] - '0'}}}
		if err := e.read(meaning); err != nil {
			return err
		}
		c.entries = append(c.entries, e)
		if _, err := c.registry(); err != nil {
			return meaning.fail(err.Error())
		}
		return nil
	})
}

// read takes a known feature's name, or a mapping, which can also bring in a
// new name. The short form cannot, as a misspelling would then be a new feature.
func (e *bitEntry) read(v value) error {
	if v.node.Kind != yaml.MappingNode {
		return scalar(func(name string) error {
			if _, known := tcpopt.Named(name); !known {
				if best, ok := suggest.Closest(name, tcpopt.Features().Names()); ok {
					return fmt.Errorf("%q is no feature (did you mean %q?)", name, best)
				}
				return fmt.Errorf("%q is no feature; to name one of your own, write {name: %s}", name, name)
			}
			e.Name = name
			return nil
		})(v)
	}
	return section(keys{
		"name": text(&e.Name),
		"plain": scalar(func(s string) (err error) {
			e.hasPlain = true
			if e.Plain, err = hex.DecodeString(strings.ReplaceAll(s, " ", "")); err != nil {
				return fmt.Errorf("%q is not the option's bytes in hex, such as 0402", s)
			}
			return nil
		}),
	})(v)
}

// registry fills in the default plain forms. EDO's follows its code point.
func (c *codes) registry() (*aggopt.Registry, error) {
	defaults, given := aggopt.DefaultRegistry(), c.entries
	if given == nil {
		for _, e := range defaults.Entries() {
			given = append(given, bitEntry{Entry: e})
		}
	}
	var entries []aggopt.Entry
	for _, e := range given {
		if known, _ := defaults.ByName(e.Name); !e.hasPlain {
			e.Plain = known.Plain
			if e.Name == tcpopt.EDO.String() {
				e.Plain = c.EDO.Append(nil)
			}
		}
		entries = append(entries, e.Entry)
	}
	return aggopt.NewRegistry(entries)
}

func (c *codes) catalog() (catalog *tcpopt.Catalog, err error) {
	if c.Bits, err = c.registry(); err == nil {
		catalog, err = schemes.NewCatalog(c.Codes)
	}
	if err != nil {
		return nil, &lineError{c.line, err.Error()}
	}
	return catalog, nil
}
