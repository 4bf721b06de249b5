package witness

import (
	"slices"
	"strings"
	"sync"

	"aggfw/internal/wire/tcpopt"
	"aggfw/policy/internal/field"
)

// A Fact is a constraint between the fields of an input.
type Fact struct {
	// It applies when the search involves all the fields in AppliesTo. The search must then
	// give values to those in AlsoNeeds too.
	AppliesTo, AlsoNeeds field.Set
	// Holds is called with values for those fields.
	Holds func(*Input) bool
	// Text explains it to a policy's author.
	Text string
}

// Is returns the fact that a field is one of some words.
func Is(f field.Field, words ...string) Fact {
	return Fact{AlsoNeeds: 1 << f, Holds: func(in *Input) bool { return slices.Contains(words, in.Text(f)) }}
}

// Facts returns what is true of every input, however odd the packet or the config.
var Facts = sync.OnceValue(func() []Fact { return slices.Concat(phaseFacts(), endFacts(), optionFacts()) })

// InPhase reports whether the input is in a phase.
func (in *Input) InPhase(p tcpopt.Phase) bool { return in.Text(field.Phase) == p.String() }

// FromClient reports whether the client sent the segment.
func (in *Input) FromClient() bool { return in.Text(field.From) == tcpopt.Client.String() }

func phaseFacts() []Fact {
	return []Fact{{
		AppliesTo: 1 << field.From, AlsoNeeds: 1 << field.Phase, Text: "a SYN comes from the client, and a SYN-ACK from the server",
		Holds: func(in *Input) bool {
			return in.InPhase(tcpopt.PhaseACK) || in.InPhase(tcpopt.PhaseSYN) == in.FromClient()
		},
	}, {
		AppliesTo: 1 << field.Flags, AlsoNeeds: 1 << field.Phase, Text: "the flags syn and ack decide the phase",
		Holds: func(in *Input) bool {
			flags := in.List(field.Flags)
			if !slices.Contains(flags, "syn") {
				return in.InPhase(tcpopt.PhaseACK)
			}
			return !in.InPhase(tcpopt.PhaseACK) && in.InPhase(tcpopt.PhaseSYNACK) == slices.Contains(flags, "ack")
		},
	}, {
		AppliesTo: 1 << field.Agreed, AlsoNeeds: 1 << field.Phase, Text: "nothing is agreed yet in a SYN",
		Holds: func(in *Input) bool { return !in.InPhase(tcpopt.PhaseSYN) || len(in.List(field.Agreed)) == 0 },
	}}
}

func endFacts() []Fact {
	facts := []Fact{{
		AppliesTo: 1 << field.DontFragment, AlsoNeeds: 1 << field.IPVersion, Text: "IPv6 has no DF flag",
		Holds: func(in *Input) bool {
			return in.Number(field.IPVersion) == 4 || in[field.DontFragment].String() == "false"
		},
	}}
	for f := range field.Addresses.All() {
		facts = append(facts, Fact{
			AppliesTo: 1 << f, AlsoNeeds: 1 << field.IPVersion, Text: "a segment's addresses are all IPv4 or all IPv6",
			Holds: func(in *Input) bool { return strings.Contains(in.Text(f), ":") == (in.Number(field.IPVersion) == 6) },
		})
	}
	for _, same := range []struct {
		role, end  field.Field
		fromClient bool
	}{
		{field.Source, field.Client, true}, {field.Destination, field.Server, true},
		{field.Source, field.Server, false}, {field.Destination, field.Client, false},
	} {
		for f := range same.role.Children().All() {
			counterpart, _ := same.end.Child(f.Key())
			facts = append(facts, Fact{
				AppliesTo: 1<<f | 1<<counterpart, AlsoNeeds: 1 << field.From, Text: "the source is the end that the segment is from",
				Holds: func(in *Input) bool { return in.FromClient() != same.fromClient || in[f].Equal(in[counterpart]) },
			})
		}
	}
	return facts
}
