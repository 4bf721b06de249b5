package engine

import (
	"aggfw/aggopt"
	"aggfw/internal/scheme"
	"aggfw/internal/wire/segment"
	"aggfw/internal/wire/tcpopt"
)

// A headerChange is a change to the header's options that may alter their length.
type headerChange struct {
	toPlain, toBits aggopt.Bits
	keepPlain       bool // of toBits
	fin             bool
}

// apply appends to dst the options of h with the change made, or says why it cannot.
func (l headerChange) apply(seg *incoming, found *contents, h header, dst []byte) ([]byte, Refusal) {
	if refusal := resizeRefusal(seg, found, h); refusal != NotRefused {
		return nil, refusal
	}
	options, ok := l.compose(seg, h.options, found.Length, dst)
	growth := len(options) - len(h.options)
	switch {
	case !ok || len(options) > segment.MaxOptionsLen:
		return nil, RefusedNoRoom
	case growth > 0 && len(seg.Packet())+growth > seg.mtu:
		return nil, RefusedMTU
	}
	return options, NotRefused
}

// compose rebuilds a list of options with the change made and the padding moved to the
// end. The list grows only by what the padding cannot hold, and never shrinks.
func (l headerChange) compose(seg *incoming, list []byte, length scheme.LengthOption, dst []byte) (options []byte, ok bool) {
	catalog, codec := seg.Catalog, seg.Catalog.Aggregated
	var bits aggopt.Bits
	var present tcpopt.Set
	var last tcpopt.Option // EDO's length option, which both drafts want last

	for o := range catalog.Options(list, tcpopt.Plain) {
		entry, isPlainForm := catalog.Bits.ByPlain(o.Raw)
		switch {
		case o.Feature == tcpopt.Aggregated:
			set, err := codec.Decode(o.Raw, seg.Numbering())
			if err != nil || l.fin {
				return nil, false
			}
			bits |= set
		case isPlainForm && l.toBits.Has(entry.Bit) && !l.keepPlain:
		case length != nil && length.Matches(o):
			last = o
		default:
			dst = append(dst, o.Raw...)
			if !o.BadLength {
				present.Add(o.Feature)
			}
		}
	}

	for b := range l.toPlain.All() {
		if entry, _ := catalog.Bits.ByBit(b); !present.Has(catalog.BitFeature(b)) {
			dst = append(dst, entry.Plain...)
		}
	}
	var err error
	if bits = bits&^l.toPlain | l.toBits; bits != 0 {
		dst, err = codec.Append(dst, bits, seg.Numbering())
	} else if l.fin {
		dst, err = codec.AppendSignal(dst, aggopt.Fin)
	}

	size := max(len(list), (len(dst)+len(last.Raw)+3)&^3)
	for len(dst)+len(last.Raw) < size {
		dst = append(dst, tcpopt.KindNOP)
	}
	if last.HasKind() {
		dst = append(dst, last.Raw...)
		length.Grow(dst[size-len(last.Body()):], size-len(list))
	}
	return dst, err == nil
}
