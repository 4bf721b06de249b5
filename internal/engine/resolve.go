package engine

import (
	"aggfw/aggopt"
	"aggfw/internal/scheme/aggregated"
	"aggfw/internal/scheme/schemes"
	"aggfw/internal/wire/tcpopt"
)

// The reasons for edits that the engine makes by itself.
const (
	reasonFull              = "no room to follow another connection"
	reasonDenied            = "it was denied in the SYN"
	reasonDeniedInPeerSYN   = "it was denied in the other end's SYN"
	reasonClamped           = "it was clamped earlier in this connection"
	reasonServerLacksOption = "the server does not know the Aggregated Option"
	reasonEmptied           = "no bit is left"
)

// resolve chooses for each option the strictest edit that is wanted and safe, leaving
// translation for later. It returns the limit on the sender's MSS.
func resolve(seg *incoming, conn *connection, found *contents) (mssLimit uint16) {
	mssLimit = conn.flowOrEmpty().Notes.Clamp[seg.From]
	for i := range found.options {
		o := &found.options[i]
		isBit, parent := o.Form == tcpopt.Bit, &found.options[o.parent]
		switch {
		case isBit && parent.outcome.Action == ActionStrip:
			o.outcome.Action, o.outcome.Reason = ActionStrip, parent.outcome.Reason
		case strip(seg, conn, found, o):
			if isBit {
				parent.cleared |= aggopt.Of(o.Bit)
			}
		case o.Feature == tcpopt.MSS && !o.BadLength:
			mssLimit = clamp(o, mssLimit, editRefusal(found.present, o.area))
		case len(o.rules.Rewrite) != 0:
			rewrite(o, rewriteRefusal(seg, conn, found, o), editRefusal(found.present, o.area))
		}
	}
	for i := range found.options {
		if o := &found.options[i]; o.losesBlocks(found.present) && o.bits&^o.cleared == 0 { // safety rule 2
			o.outcome.Action, o.outcome.Reason, o.emptied = ActionStrip, reasonEmptied, true
		}
	}
	return mssLimit
}

// losesBlocks reports whether o is an Aggregated Option that stays in the segment, but
// loses some of its bits or blocks.
func (o *option) losesBlocks(present tcpopt.Set) bool {
	return o.outcome.Action < ActionRewrite && (o.cleared != 0 || o.dropEmptyBlocks && editRefusal(present, o.area) == NotRefused)
}

// strip attempts to strip an option that is denied or faulty, and reports whether the
// option is stripped.
func strip(seg *incoming, conn *connection, found *contents, o *option) bool {
	d, unwanted := denialOf(seg, conn, found, o)
	if !unwanted && o.faulty {
		d.reason, unwanted = o.fault.String(), true
	}
	if unwanted && o.outcome.attempt(ActionStrip, d.reason, stripRefusal(seg, conn, found, o)) {
		return true
	}
	// The gateway answers a revision 00 signal in the place of a server that does
	// not know the option.
	answeredByGateway := o.Feature == tcpopt.Aggregated && found.Signal != 0 && conn.SYNSeen && conn.flow.Notes.Exchange.Absorbs(seg.From)
	return answeredByGateway && o.outcome.attempt(ActionStrip, reasonServerLacksOption, editRefusal(found.present, o.area))
}

// A denial is why an option is unwanted.
type denial struct {
	cause  Cause
	reason string
}

// denialOf says whether an option is unwanted: by a strip rule, or by what was
// decided earlier for its connection.
func denialOf(seg *incoming, conn *connection, found *contents, o *option) (d denial, denied bool) {
	switch {
	case len(o.rules.Strip) != 0:
		return denial{ByPolicy, o.rules.Strip[0]}, true
	case !conn.SYNSeen:
		return denial{}, false
	case seg.Phase == tcpopt.PhaseSYN:
		return denialInSYN(seg, conn, o)
	}
	n := &conn.flow.Notes
	withheld := strippedFromEverySYN(seg, conn)
	if seg.Phase == tcpopt.PhaseSYNACK {
		// The client would act on these, and send options where none are looked for.
		return denial{ByPolicy, reasonDenied}, (withheld & schemes.BeyondDataOffset).Has(o.Feature)
	}
	mayBeParameter := n.Parameters != 0 || aggregated.HasExchange(&seg.Catalog.Codes) && (found.Signal != 0 || n.Exchange.Active())
	return denial{ByPolicy, reasonDenied}, mayBeParameter && withheld.Has(o.Feature)
}

// strippedFromEverySYN returns the features that were stripped from every SYN that had them.
func strippedFromEverySYN(seg *incoming, conn *connection) tcpopt.Set {
	n := &conn.flow.Notes
	return (n.Denied | seg.Catalog.BitFeatures(n.DeniedBits)) &^ conn.Forwarded &^ tcpopt.SetOf(tcpopt.Unknown)
}

func denialInSYN(seg *incoming, conn *connection, o *option) (d denial, denied bool) {
	switch n := &conn.flow.Notes; {
	case o.Form == tcpopt.Bit && n.DeniedBits.Has(o.Bit), o.Form != tcpopt.Bit && n.Denied.Has(o.Feature):
		return denial{ByPolicy, reasonDenied}, true
	case conn.simultaneousOpen && mustAgree(o) && (conn.peerSYN.offered &^ conn.peerSYN.forwarded).Has(o.Feature):
		// In a simultaneous open each end goes by the other's SYN.
		return denial{ByPolicy, reasonDeniedInPeerSYN}, true
	case conn.canFollow || conn.retransmitted:
		return denial{}, false
	}
	row := schemes.Of(o.Feature)
	return denial{Shed, reasonFull}, row != nil && row.OutlastsHandshake(&seg.Catalog.Codes)
}
