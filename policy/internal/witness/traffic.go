package witness

import (
	"slices"

	"aggfw/internal/wire/tcpopt"
	"aggfw/policy/internal/field"
	"aggfw/policy/internal/rules"
)

// Ordinary returns what is true of the segments that TCP stacks send, when they
// use no scheme for more option space.
func Ordinary(pkg *rules.Package) []Fact {
	const phase field.Set = 1 << field.Phase
	later := func(in *Input) bool { return in.InPhase(tcpopt.PhaseACK) }
	facts := []Fact{{
		AppliesTo: 1 << field.Options, AlsoNeeds: phase,
		Holds: func(in *Input) bool {
			return later(in) || !slices.Contains(in.List(field.Options), tcpopt.SACK.String())
		},
	}, {
		AppliesTo: 1 << field.Flags, AlsoNeeds: phase,
		Holds: func(in *Input) bool { return later(in) || !in.closes() },
	}}
	if pkg != rules.Option {
		return facts
	}
	return append(facts, Is(field.Form, tcpopt.Plain.String()), Fact{
		AppliesTo: 1 << field.Name, AlsoNeeds: phase,
		Holds: func(in *Input) bool { return later(in) || in.Text(field.Name) != tcpopt.SACK.String() },
	}, Fact{
		AppliesTo: 1 << field.Subtype, AlsoNeeds: phase,
		Holds: func(in *Input) bool {
			subtype := in.Text(field.Subtype)
			return later(in) || subtype == "" || subtype == tcpopt.MPCapable.String() || subtype == tcpopt.MPJoin.String()
		},
	})
}

func (in *Input) closes() bool {
	return slices.ContainsFunc(in.List(field.Flags), func(flag string) bool { return flag == "fin" || flag == "rst" })
}

// Inspected returns the fact that a segment is in the handshake, or is queued for one of
// these kinds. It counts only the options that the rule itself asks for: a rule cannot
// rely on some other option being in the same segment.
func Inspected(pkg *rules.Package, kinds []uint8, catalog *tcpopt.Catalog) Fact {
	var names []string
	nameOf := map[uint8]string{}
	inOrdinaryTraffic := false // a kind that whole connections carry, up to their FIN
	for _, kind := range kinds {
		var o tcpopt.Option
		catalog.Identify(&o, []byte{kind, 2}, tcpopt.Plain)
		nameOf[kind] = o.Feature.String()
		names, inOrdinaryTraffic = append(names, o.Feature.String()), inOrdinaryTraffic || registry().byKind[kind] != ""
		for _, name := range tcpopt.Features().Names() {
			if tcpopt.Experimental(kind) && MayHaveKind(name, kind) {
				names = append(names, name)
			}
		}
	}
	inspected := func(name string) bool { return slices.Contains(names, name) }
	fact := Fact{AlsoNeeds: 1<<field.Phase | 1<<field.Options | 1<<field.Flags}
	if pkg == rules.Option {
		fact.AlsoNeeds |= 1<<field.Name | 1<<field.Kind
	}
	fact.Holds = func(in *Input) bool {
		options := in.List(field.Options)
		switch {
		case !in.InPhase(tcpopt.PhaseACK) || slices.ContainsFunc(options, inspected):
			return true
		case len(options) > 0 && pkg != rules.Option, in.closes() && !inOrdinaryTraffic:
			return false
		case pkg == rules.Option:
			if !in.Has(field.Kind) {
				return false
			}
			kind := uint8(in.Number(field.Kind))
			name, listed := nameOf[kind]
			return listed && (tcpopt.Experimental(kind) || name == in.Text(field.Name))
		default:
			return len(kinds) > 0
		}
	}
	return fact
}

// Hooks are the netfilter hooks that segments are queued from.
type Hooks struct{ Forward, Input, Output bool }

// PassesHooks returns the facts that a segment passes one of the hooks. The gateway's own
// end has no interface.
func PassesHooks(h Hooks) []Fact {
	var facts []Fact
	for f := range field.Ifaces.All() {
		facts = append(facts, Fact{AppliesTo: 1 << f, AlsoNeeds: 1<<field.SourceIface | 1<<field.DestinationIface, Holds: func(in *Input) bool {
			fromHere, toHere := in.Text(field.SourceIface) == "", in.Text(field.DestinationIface) == ""
			return h.Forward && !fromHere && !toHere || h.Input && toHere || h.Output && fromHere
		}})
	}
	return facts
}
