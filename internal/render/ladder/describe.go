package ladder

import (
	"fmt"
	"strconv"

	"aggfw/aggopt"
	"aggfw/internal/wire/tcpopt"
)

// Describe names an option in a few characters, with no space among them:
//
//	mss=1460  timestamps  kind76  kind254/0x1234  mss[length=3]
//	sack_permitted[1.0]  unknown[3.5]  mptcp[extended]  mptcp[inner]
func Describe(o *tcpopt.Option) string { return DescribeID(o.ID()) }

// DescribeID is Describe for an option whose packet is no longer at hand.
func DescribeID(id tcpopt.ID) string {
	text := id.Feature.String()
	switch {
	case id.Feature == tcpopt.Unknown && id.HasExID:
		text = fmt.Sprintf("kind%d/0x%04X", id.Kind, id.ExID)
	case id.Feature == tcpopt.Unknown && id.Kind != 0:
		text = "kind" + strconv.Itoa(int(id.Kind))
	case id.BadLength != 0:
		text += "[length=" + strconv.Itoa(int(id.BadLength)) + "]"
	case id.HasValue:
		var room [32]byte
		text = string(strconv.AppendUint(append(append(room[:0], text...), '='), uint64(id.Value), 10))
	}
	switch id.Form {
	case tcpopt.Plain:
		return text
	case tcpopt.Bit:
		return text + "[" + id.Bit.String() + "]"
	default:
		return text + "[" + id.Form.String() + "]"
	}
}

// Observed returns the leg of a segment that was seen on a link. List is the
// options of its TCP header, padding included.
func Observed(catalog *tcpopt.Catalog, phase tcpopt.Phase, list []byte) Leg {
	var leg Leg
	for o := range catalog.Options(list, tcpopt.Plain) {
		leg.Options = append(leg.Options, Describe(&o))
		leg.Space += len(o.Raw)
		if o.Feature != tcpopt.Aggregated || phase == tcpopt.PhaseACK {
			continue
		}
		in := aggopt.SYN
		if phase == tcpopt.PhaseSYNACK {
			in = aggopt.SYNACK
		}
		bits, _ := catalog.Aggregated.Decode(o.Raw, in) // a malformed option still shows its bits
		for b := range bits.All() {
			leg.Options = append(leg.Options, Describe(&tcpopt.Option{Feature: catalog.BitFeature(b), Form: tcpopt.Bit, Bit: b}))
		}
	}
	return leg
}

// Label returns the label of a step in this phase.
func Label(phase tcpopt.Phase) string { return [...]string{"SYN", "SYN-ACK", "ACK"}[phase] }
