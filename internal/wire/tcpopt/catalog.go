package tcpopt

import (
	"encoding/binary"
	"fmt"
	"iter"
	"maps"

	"aggfw/aggopt"
)

// A Catalog names options: IANA's registries together with the local Codes.
// It does not change once made.
type Catalog struct {
	Codes
	kinds       [256]Feature
	experiments map[uint16]experiment
	bits        [aggopt.Groups + 1][aggopt.BitsPerGroup]Feature
}

// CatalogOf checks that no code point has two meanings, and returns the catalog.
// A bit's plain form gives its name to that option too.
func CatalogOf(codes Codes, assignments []Assignment) (*Catalog, error) {
	c := &Catalog{Codes: codes, kinds: ianaKinds, experiments: maps.Clone(ianaExperiments)}
	for i, a := range assignments {
		for _, earlier := range assignments[:i] {
			if a.Name != "" && earlier.Name != "" && a.Feature == earlier.Feature && a.Point.same(earlier.Point) {
				return nil, fmt.Errorf("%s and %s have the same code point", earlier.Name, a.Name)
			}
		}
		if err := c.assign(a.Point, a.Feature); err != nil {
			return nil, err
		}
	}
	for _, e := range codes.Bits.Entries() {
		if err := c.assignBit(e); err != nil {
			return nil, fmt.Errorf("bit %v: %w", e.Bit, err)
		}
	}
	return c, nil
}

func (c *Catalog) assign(p CodePoint, f Feature) error {
	switch {
	case p.Kind <= KindNOP:
		return fmt.Errorf("%v cannot have kind %d, which is padding", f, p.Kind)
	case p.ExID == 0:
		if other := c.kinds[p.Kind]; other != Unknown && other != f {
			return fmt.Errorf("%v cannot have kind %d, which is %v", f, p.Kind, other)
		}
		c.kinds[p.Kind] = f
	case !Experimental(p.Kind):
		return fmt.Errorf("%v has an ExID, so its kind must be 253 or 254, not %d", f, p.Kind)
	default:
		other, taken := c.experiments[p.ExID]
		if taken && other.feature != f {
			return fmt.Errorf("%v cannot have ExID 0x%04X, which is %v", f, p.ExID, other.feature)
		}
		c.experiments[p.ExID] = experiment{feature: f, exid32: other.exid32}
	}
	return nil
}

// unaggregatable features carry data that the SYN itself needs
// (draft-nishida-tcpm-agg-syn-ext-00 section 5.3), or are not negotiable features at all.
var unaggregatable = Signatures | 1<<Unknown | 1<<Aggregated | 1<<InnerSpace | 1<<ModeSwitch

func (c *Catalog) assignBit(e aggopt.Entry) error {
	f, err := Define(e.Name)
	switch {
	case err != nil:
		return err
	case unaggregatable.Has(f):
		return fmt.Errorf("%v cannot be a bit", f)
	case !c.Aggregated.Revision.Usable().Has(e.Bit):
		return aggopt.ErrReservedGroup
	}
	c.bits[e.Bit.Group][e.Bit.Index] = f
	if len(e.Plain) == 0 {
		return nil
	}
	p := CodePoint{Kind: e.Plain[0]}
	if Experimental(p.Kind) && len(e.Plain) >= 4 {
		p.ExID = binary.BigEndian.Uint16(e.Plain[2:])
	}
	if err := c.assign(p, f); err != nil {
		return err
	}
	var o Option
	if c.Identify(&o, e.Plain, Plain); o.BadLength {
		return fmt.Errorf("plain form %x has an impossible length for %v", e.Plain, f)
	}
	return nil
}

// Identify fills o from the whole option raw.
func (c *Catalog) Identify(o *Option, raw []byte, form Form) {
	*o = Option{} // faster than a filled literal, which is built in a temporary and copied
	o.Raw, o.Form, o.Feature = raw, form, c.kinds[raw[0]]
	if Experimental(raw[0]) && len(raw) >= 4 {
		c.identifyExperiment(o)
	}
	body := raw[2+o.ExIDLen:]
	if o.BadLength = !isValidBodyLen(o.Feature, len(body)) || o.Feature == EDO && !c.bodyMatchesEDOKind(raw, body); !o.BadLength {
		o.Value, o.HasValue = DecodeValue(o.Feature, body)
	}
}

// bodyMatchesEDOKind reports whether an EDO option has the body that goes with its kind,
// where Supported and Extension have a kind each.
func (c *Catalog) bodyMatchesEDOKind(raw, body []byte) bool {
	extension := c.EDOExtension()
	return extension.same(c.EDO) || extension.Matches(raw) == (len(body) != 0)
}

// Options yields the options of a list, as far as it can be read.
func (c *Catalog) Options(list []byte, form Form) iter.Seq[Option] {
	return func(yield func(Option) bool) {
		var o Option
		w := Walk(list)
		for raw, _ := w.Next(); raw != nil; raw, _ = w.Next() {
			if c.Identify(&o, raw, form); !yield(o) {
				return
			}
		}
	}
}

// identifyExperiment lets a known ExID win over a scheme that is configured
// as a bare 253 or 254, so that Fast Open is not mistaken for that scheme.
func (c *Catalog) identifyExperiment(o *Option) {
	id := binary.BigEndian.Uint16(o.Raw[2:])
	e, known := c.experiments[id]
	if e.exid32 != 0 {
		if len(o.Raw) >= 6 && binary.BigEndian.Uint32(o.Raw[2:]) == e.exid32 {
			o.Feature, o.ExID, o.ExIDLen = e.feature, e.exid32, 4
			return
		}
		e, known = experiment{}, false
	}
	if known || o.Feature == Unknown {
		o.Feature, o.ExID, o.ExIDLen = e.feature, uint32(id), 2
	}
}

// BitFeature returns what a valid bit stands for, or Unknown.
func (c *Catalog) BitFeature(b aggopt.Bit) Feature { return c.bits[b.Group][b.Index] }

// BitFeatures returns what the bits stand for.
func (c *Catalog) BitFeatures(bits aggopt.Bits) Set {
	var s Set
	for b := range bits.All() {
		s.Add(c.BitFeature(b))
	}
	return s
}
