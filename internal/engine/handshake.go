package engine

import (
	"aggfw/aggopt"
	"aggfw/internal/scheme/aggregated"
	"aggfw/internal/wire/tcpopt"
	"aggfw/state"
)

// This file is the part of record that works out what a handshake negotiates.

// A featureSummary says which of a segment's features were kept and which stripped. It
// ignores translation.
type featureSummary struct {
	kept, stripped         tcpopt.Set // of the options that are not bits
	keptBits, strippedBits aggopt.Bits
}

func summarizeFeatures(options []option) (t featureSummary) {
	for i := range options {
		o := &options[i]
		switch gone := o.outcome.Action == ActionStrip; {
		case o.ignored, o.emptied:
		case o.Form == tcpopt.Bit && gone:
			t.strippedBits |= aggopt.Of(o.Bit)
		case o.Form == tcpopt.Bit:
			t.keptBits |= aggopt.Of(o.Bit)
		case gone:
			t.stripped.Add(o.Feature)
		default:
			t.kept.Add(o.Feature)
		}
	}
	return t
}

// recordSYN notes what the client offered, and which of that was forwarded to the server.
func recordSYN(f *state.Flow, catalog *tcpopt.Catalog, found *contents, out *outgoing) {
	t := summarizeFeatures(found.options)
	bits := aggregated.Offer{Kept: t.keptBits, Stripped: t.strippedBits, Translation: out.Translation}
	plain := t.kept | catalog.BitFeatures(bits.Expanded)
	if bits.BitsAlone {
		plain &^= catalog.BitFeatures(bits.Aggregated)
	}
	if bits.Forwarded() != 0 {
		plain.Add(tcpopt.Aggregated)
	} else if bits.Expanded != 0 {
		plain &^= tcpopt.SetOf(tcpopt.Aggregated)
	}
	f.Notes.Plain |= plain
	f.Notes.Denied |= t.stripped &^ t.kept &^ tcpopt.SetOf(tcpopt.Unknown)
	f.Notes.RecordOffer(bits, catalog, out.header.options)
	f.RecordSYN(found.present, plain|catalog.BitFeatures(bits.Forwarded()), len(found.Data))
}

// recordSYNACK notes what the server answered. It returns what is newly agreed,
// and whether the answer shows that the server reads bits.
func recordSYNACK(f *state.Flow, catalog *tcpopt.Catalog, found *contents) (agreed tcpopt.Set, serverReadsBits bool) {
	t := summarizeFeatures(found.options)
	asBits := catalog.BitFeatures(t.keptBits)
	answered := t.kept | asBits
	if serverReadsBits = f.Notes.ServerReadsBits(answered, f.Forwarded&^f.Notes.Plain); serverReadsBits {
		answered.Add(tcpopt.Aggregated)
	} else {
		answered &= f.Notes.Plain | asBits
	}
	return f.RecordSYNACK(answered &^ found.noAnswer), serverReadsBits
}
