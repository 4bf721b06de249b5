package probe

import (
	"bytes"
	"slices"

	"aggfw/aggopt"
	"aggfw/internal/testbed/peer"
	"aggfw/internal/wire/tcpopt"
)

// A trial is one handshake, which asks about one feature in one form.
type trial struct {
	feature tcpopt.Feature
	form    tcpopt.Form
	variant string
	config  peer.Config
	// later are options that follow the handshake, which only a listener is sent.
	later []peer.Option
}

// A sample is an offer, and what the listener answers it with.
type sample struct {
	feature       tcpopt.Feature
	offer, answer []byte
}

// samples returns the options that can be tried alone in a SYN, the MSS first.
func samples(catalog *tcpopt.Catalog) []sample {
	same := func(f tcpopt.Feature, raw []byte) sample { return sample{f, raw, raw} }
	key := []byte("aggfw...")
	all := []sample{
		same(tcpopt.MSS, peer.MSS(1440)),
		same(tcpopt.WindowScale, peer.WindowScale(7)),
		same(tcpopt.SACKPermitted, peer.SACKPermitted()),
		same(tcpopt.Timestamps, peer.Timestamps()),
		{tcpopt.MPTCP, peer.MPTCP(), peer.MPTCP(key...)},
		{tcpopt.FastOpen, peer.FastOpen(), peer.FastOpen(key...)},
		{tcpopt.UserTimeout, peer.UserTimeout(300), peer.UserTimeout(301)},
		same(tcpopt.AckRateRequest, []byte{tcpopt.KindExperiment2, 4, 0x00, 0xAC}),
	}
	for _, e := range catalog.Bits.Entries() {
		f := catalog.BitFeature(e.Bit)
		if len(e.Plain) > 0 && f != tcpopt.EDO && !slices.ContainsFunc(all, func(s sample) bool { return s.feature == f }) {
			all = append(all, same(f, e.Plain))
		}
	}
	return all
}

// unknownOption returns an experimental option that nobody implements, so a server that
// answers with it must be reflecting unknown options.
func unknownOption(catalog *tcpopt.Catalog) []byte {
	raw := []byte{tcpopt.KindExperiment2, 6, 0xA6, 0x6F, 'h', 'i'}
	for range 256 {
		var o tcpopt.Option
		if catalog.Identify(&o, raw, tcpopt.Plain); o.Feature == tcpopt.Unknown {
			break
		}
		raw[3]++
	}
	return raw
}

// trials returns the handshakes of a probe. The first has an MSS and nothing
// else, and the others have it too, as some firewalls drop a SYN without one.
func trials(catalog *tcpopt.Catalog, listener bool) []trial {
	var all []trial
	options := samples(catalog)
	add := func(t trial, offers ...peer.Option) {
		if t.feature != tcpopt.MSS {
			offers = append([]peer.Option{peer.Plain(options[0].offer)}, offers...)
		}
		t.config.Options = offers
		all = append(all, t)
	}
	for _, s := range options {
		add(trial{feature: s.feature}, peer.Plain(s.offer))
	}
	add(trial{feature: tcpopt.Unknown}, peer.Plain(unknownOption(catalog)))

	var together []peer.Option
	var bits aggopt.Bits
	for _, s := range options {
		e, ok := catalog.Bits.ByName(s.feature.String())
		if ok && len(e.Plain) > 0 && (bits|aggopt.Of(e.Bit)).Blocks() <= aggopt.MaxBlocks {
			together, bits = append(together, peer.Bit(s.offer)), bits|aggopt.Of(e.Bit)
		}
	}
	if len(together) > 0 {
		add(trial{feature: tcpopt.Aggregated}, together...)
	}
	for _, s := range options {
		// Revision 01 has no way to send a bit's parameter.
		if e, ok := catalog.Bits.ByName(s.feature.String()); ok && (len(e.Plain) > 0 || catalog.Aggregated.Revision == aggopt.Rev00) {
			add(trial{feature: s.feature, form: tcpopt.Bit}, peer.Bit(s.offer))
		}
	}
	if _, ok := catalog.Bits.ByName(tcpopt.EDO.String()); ok {
		add(trial{feature: tcpopt.EDO, form: tcpopt.Bit, config: peer.Config{EDO: peer.EDOChecked, EDOAsBit: true}})
	}

	edo, inner := peer.Config{EDO: peer.EDOChecked}, peer.Config{InnerSpace: peer.Single}
	add(trial{feature: tcpopt.EDO, config: edo})
	if listener {
		add(trial{feature: tcpopt.MPTCP, form: tcpopt.Extended, config: edo, later: []peer.Option{peer.Extended(peer.MPTCP())}})
	}
	add(trial{feature: tcpopt.InnerSpace, form: tcpopt.Inner, config: inner})
	add(trial{feature: tcpopt.InnerSpace, form: tcpopt.Inner, variant: "trailer", config: peer.Config{InnerSpace: peer.Single, Trailer: true}})
	add(trial{feature: tcpopt.MPTCP, form: tcpopt.Inner, config: inner}, peer.Inner(peer.MPTCP()))
	return all
}

// offerBytes returns the option of the SYN that carries the trial's offer.
func (t *trial) offerBytes(sent []peer.Option) []byte {
	f := t.feature
	if t.form == tcpopt.Bit {
		f = tcpopt.Aggregated
	}
	o, _ := peer.Find(sent, f)
	return o.Raw
}

func hasBytes(options []peer.Option, raw []byte) bool {
	return raw != nil && slices.ContainsFunc(options, func(o peer.Option) bool { return bytes.Equal(o.Raw, raw) })
}
