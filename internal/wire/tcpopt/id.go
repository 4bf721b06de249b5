package tcpopt

import "aggfw/aggopt"

// An ID is what reports say of an option: all but its data. Unlike an Option it
// is comparable, and outlives the packet.
type ID struct {
	ExID, Value uint32
	Feature     Feature
	Form        Form
	// Kind is 0 for an option that has none, and Bit is set when Form is Bit.
	Kind uint8
	Bit  aggopt.Bit
	// BadLength is the option's length if that is impossible, and otherwise 0.
	BadLength         uint8
	HasExID, HasValue bool
	// Subtype is set when Feature is MPTCP.
	Subtype Subtype
}

// ID returns what reports say of the option.
func (o *Option) ID() ID {
	id := ID{ExID: o.ExID, Value: o.Value, Feature: o.Feature, Form: o.Form, Bit: o.Bit, HasExID: o.ExIDLen != 0, HasValue: o.HasValue}
	if o.HasKind() {
		id.Kind = o.Kind()
	}
	if o.BadLength {
		id.BadLength = uint8(len(o.Raw))
	}
	id.Subtype, _ = o.Subtype()
	return id
}

// Name returns the ID reduced to what identifies the option by name: the feature or, for
// an unknown option, its kind, ExID or bit.
func (id ID) Name() ID {
	switch {
	case id.Feature != Unknown:
		return ID{Feature: id.Feature}
	case id.Form == Bit:
		return ID{Form: Bit, Bit: id.Bit}
	}
	return ID{Kind: id.Kind, ExID: id.ExID, HasExID: id.HasExID}
}
