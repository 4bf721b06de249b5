package filter

import (
	"regexp"
	"slices"
	"strconv"
	"strings"

	"aggfw/aggopt"
	"aggfw/internal/scheme/schemes"
	"aggfw/internal/text/suggest"
	"aggfw/internal/wire/tcpopt"
)

// An optionPattern is an option as a report names it. What the name leaves out
// may be anything.
type optionPattern struct {
	want                tcpopt.ID
	hasForm, hasBit     bool
	hasSubtype, anyKind bool
}

// optionSyntax has these parts: kind254 /0x1234 =1460 [length=3] [inner] or [1.0].
var optionSyntax = regexp.MustCompile(`^(?:(?:kind)?(\d+)|(\w+))(?:/0x([0-9a-f]+))?(?:=(\d+))?(?:\[length=(\d+)\])?(?:\[(?:([a-z]+)|(\d)\.(\d))\])?$`)

// paddingWords are those of a layout that are no option.
var paddingWords = []string{tcpopt.LayoutNOP, tcpopt.LayoutEOL, tcpopt.LayoutMalformed}

// Options returns the names for Filter.Options that are worth completing.
func Options() []string { return tcpopt.Features().Names() }

func parseOption(text string, catalog *tcpopt.Catalog) (p optionPattern, err error) {
	parts := optionSyntax.FindStringSubmatch(strings.ToLower(text))
	if parts == nil {
		return p, notAnOption(text)
	}
	kind, name, exID, value, length, form, group, bit := parts[1], parts[2], parts[3], parts[4], parts[5], parts[6], parts[7], parts[8]
	ok := true
	number := func(text string, base, bits int) uint32 {
		n, err := strconv.ParseUint(text, base, bits)
		ok = ok && (err == nil || text == "")
		return uint32(n)
	}
	p.want = tcpopt.ID{
		Kind: uint8(number(kind, 10, 8)), ExID: number(exID, 16, 32), HasExID: exID != "",
		Value: number(value, 10, 32), HasValue: value != "", BadLength: uint8(number(length, 10, 8)),
	}
	if p.anyKind = kind == ""; !p.anyKind {
		ok = ok && p.want.Kind > tcpopt.KindNOP
		p.want.Feature = featureOf(p.want, catalog)
	} else if feature, named := tcpopt.Named(name); named {
		p.want.Feature = feature
	} else if subtype := slices.Index(tcpopt.SubtypeNames(), name); subtype >= 0 {
		p.want.Feature, p.want.Subtype, p.hasSubtype = tcpopt.MPTCP, tcpopt.Subtype(subtype), true
	} else {
		ok = false
	}
	if p.hasForm, p.hasBit = form+group != "", group != ""; p.hasBit {
		p.want.Form, p.want.Bit = tcpopt.Bit, aggopt.Bit{Group: uint8(number(group, 10, 8)), Index: uint8(number(bit, 10, 8))}
	}
	if form != "" && ok {
		p.want.Form, ok = schemes.FormNamed(form)
	}
	if !ok {
		return p, notAnOption(text)
	}
	return p, nil
}

// featureOf returns the name that an option of a kind, and perhaps an ExID, has.
func featureOf(id tcpopt.ID, catalog *tcpopt.Catalog) tcpopt.Feature {
	raw := []byte{id.Kind, 0}
	if id.ExID > 0xFFFF {
		raw = append(raw, byte(id.ExID>>24), byte(id.ExID>>16))
	}
	if id.HasExID {
		raw = append(raw, byte(id.ExID>>8), byte(id.ExID))
	}
	raw[1] = byte(len(raw))
	var o tcpopt.Option
	catalog.Identify(&o, raw, tcpopt.Plain)
	return o.Feature
}

func notAnOption(text string) error {
	if near, ok := suggest.Closest(text, Options()); ok {
		return errorf("%q is not an option (did you mean %q?)", text, near)
	}
	return errorf("%q is not an option: give a kind from kind2 to kind255, or choose from %s", text, strings.Join(Options(), ", "))
}

// matches is for an option of a segment, of which all is known.
func (p *optionPattern) matches(id tcpopt.ID) bool {
	want := &p.want
	return (p.anyKind && id.Feature == want.Feature || !p.anyKind && id.Kind == want.Kind) &&
		(!want.HasExID || id.HasExID && id.ExID == want.ExID) &&
		(!want.HasValue || id.HasValue && id.Value == want.Value) &&
		(want.BadLength == 0 || id.BadLength == want.BadLength) &&
		(!p.hasForm || id.Form == want.Form) && (!p.hasBit || id.Bit == want.Bit) &&
		(!p.hasSubtype || id.Subtype == want.Subtype)
}

// matchesName is for an option of a flow or a host, which keep little more than
// its name.
func (p *optionPattern) matchesName(id tcpopt.ID) bool {
	if p.want.Feature != tcpopt.Unknown {
		return id.Feature == p.want.Feature
	}
	return p.matches(id)
}

// hasPadding reports whether the layout of an option list has one of the words.
func hasPadding(list []byte, words []string) bool {
	w, end, nop := tcpopt.Walk(list), 0, false
	for more := true; more; {
		raw, offset := w.Next()
		nop, end, more = nop || offset > end, offset+len(raw), raw != nil
	}
	why, _ := w.Stopped()
	return nop && slices.Contains(words, tcpopt.LayoutNOP) || why == tcpopt.AtEOL && slices.Contains(words, tcpopt.LayoutEOL) ||
		why != tcpopt.AtEOL && why != tcpopt.AtEnd && slices.Contains(words, tcpopt.LayoutMalformed)
}
