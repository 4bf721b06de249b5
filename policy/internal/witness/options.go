package witness

import (
	"math"
	"slices"
	"sync"

	"aggfw/internal/wire/tcpopt"
	"aggfw/policy/internal/field"
)

// codePoints is IANA's registries, by name. The config can give a name that has no
// kind there any code point that is free.
type codePoints struct {
	kinds  map[string][]uint8
	exids  map[string][]uint32
	byKind map[uint8]string
	byExID map[uint32]string
}

var registry = sync.OnceValue(func() codePoints {
	r := codePoints{map[string][]uint8{}, map[string][]uint32{}, map[uint8]string{}, map[uint32]string{}}
	for f := range tcpopt.Features().All() {
		name := f.String()
		r.kinds[name], r.exids[name] = tcpopt.Registered(f)
		for _, kind := range r.kinds[name] {
			r.byKind[kind] = name
		}
		for _, id := range r.exids[name] {
			r.byExID[id] = name
		}
	}
	return r
})

// MayHaveKind reports whether an option of this name can have a kind under some config.
func MayHaveKind(name string, kind uint8) bool {
	r := registry()
	if len(r.kinds[name]) == 0 {
		return r.byKind[kind] == ""
	}
	return slices.Contains(r.kinds[name], kind) || tcpopt.Experimental(kind) && len(r.exids[name]) > 0
}

func mayHaveExID(name string, id uint32) bool {
	r := registry()
	return r.byExID[id] == name || r.byExID[id] == "" && len(r.kinds[name]) == 0
}

// highestValues has the options that have a value.
var highestValues = map[string]uint32{
	tcpopt.MSS.String(): math.MaxUint16, tcpopt.WindowScale.String(): math.MaxUint8, tcpopt.UserTimeout.String(): math.MaxUint32,
}

// valueDigits has the length in hex of the body that holds each value.
var valueDigits = map[string]int{tcpopt.MSS.String(): 4, tcpopt.WindowScale.String(): 2, tcpopt.UserTimeout.String(): 4}

// HaveValues returns the names of the options that have a value.
func HaveValues() []string {
	return tcpopt.SetOf(tcpopt.MSS, tcpopt.WindowScale, tcpopt.UserTimeout).Names()
}

func (in *Input) isBit() bool { return in.Text(field.Form) == tcpopt.Bit.String() }

func optionFacts() []Fact {
	const name, form field.Set = 1 << field.Name, 1 << field.Form
	facts := []Fact{{
		AppliesTo: 1 << field.Kind, AlsoNeeds: name, Text: "an option's kind decides its name",
		Holds: func(in *Input) bool {
			return !in.Has(field.Kind) || MayHaveKind(in.Text(field.Name), uint8(in.Number(field.Kind)))
		},
	}, {
		AppliesTo: 1 << field.ExID, AlsoNeeds: name, Text: "an option's ExID decides its name",
		Holds: func(in *Input) bool {
			return !in.Has(field.ExID) || mayHaveExID(in.Text(field.Name), in.Number(field.ExID))
		},
	}, {
		AppliesTo: 1<<field.Kind | 1<<field.ExID, Text: "only the kinds 253 and 254 have an ExID",
		Holds: func(in *Input) bool {
			return !in.Has(field.ExID) || in.Has(field.Kind) && tcpopt.Experimental(uint8(in.Number(field.Kind)))
		},
	}, {
		AppliesTo: 1 << field.Value, AlsoNeeds: name, Text: "only mss (up to 65535), window_scale (up to 255) and user_timeout have a value",
		Holds: func(in *Input) bool {
			highest, hasValue := highestValues[in.Text(field.Name)]
			return !in.Has(field.Value) || hasValue && in.Number(field.Value) <= highest
		},
	}, {
		AppliesTo: 1<<field.Value | 1<<field.Data, Text: "an option has a value or data, never both",
		Holds: func(in *Input) bool { return !in.Has(field.Value) || !in.Has(field.Data) },
	}, {
		AppliesTo: 1 << field.Data, AlsoNeeds: name, Text: "mss, window_scale and user_timeout have a value in place of data",
		Holds: func(in *Input) bool { // unless their length is wrong
			digits, hasValue := valueDigits[in.Text(field.Name)]
			return !hasValue || len(in.Text(field.Data)) != digits
		},
	}, {
		AppliesTo: 1 << field.Subtype, AlsoNeeds: name, Text: "only mptcp has a subtype",
		Holds: func(in *Input) bool { return !in.Has(field.Subtype) || in.Text(field.Name) == tcpopt.MPTCP.String() },
	}, {
		AppliesTo: 1 << field.Subtype, AlsoNeeds: form, Text: "the bit of mptcp counts as mp_capable",
		Holds: func(in *Input) bool {
			return !in.Has(field.Subtype) || !in.isBit() || in.Text(field.Subtype) == tcpopt.MPCapable.String()
		},
	}}
	for _, f := range []field.Field{field.Kind, field.ExID, field.Value, field.Data} {
		facts = append(facts, Fact{
			AppliesTo: 1 << f, AlsoNeeds: form, Text: "a bit has no " + f.Key(),
			Holds: func(in *Input) bool { return !in.Has(f) || !in.isBit() },
		})
	}
	for _, f := range []field.Field{field.Group, field.Bit} {
		facts = append(facts, Fact{
			AppliesTo: 1 << f, AlsoNeeds: form, Text: `only the form "bit" has a group and a bit`,
			Holds: func(in *Input) bool { return in.Has(f) == in.isBit() },
		})
	}
	return facts
}
