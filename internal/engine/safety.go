package engine

import (
	"aggfw/internal/scheme"
	"aggfw/internal/scheme/schemes"
	"aggfw/internal/wire/segment"
	"aggfw/internal/wire/tcpopt"
)

// This file holds the safety rules, which stand above any policy. Their numbers
// are those of docs/design.md, and tcpopt.Tolerances says what each option allows.

// The MSS that a host assumes when it is sent none (RFC 9293 section 3.7.1).
const (
	defaultMSSv4 = 536
	defaultMSSv6 = 1220
)

func defaultMSS(seg *incoming) uint32 {
	if seg.isIPv4() {
		return defaultMSSv4
	}
	return defaultMSSv6
}

func mustAgree(o *option) bool { return o.Form == tcpopt.Bit || o.Feature.MustAgree() }

// editRefusal says why no byte of an area may change, in a segment that has these
// features (rules 4 and 6).
func editRefusal(present tcpopt.Set, area scheme.Area) Refusal {
	switch {
	case !area.Editable():
		return RefusedTCPData
	case present.Has(tcpopt.TCPAO):
		return RefusedSigned
	case present.Has(tcpopt.MD5) && area != scheme.InHeader:
		// MD5 leaves out the options, but covers all that follows the Data Offset.
		return RefusedSigned
	}
	return NotRefused
}

// stripRefusal says why an option must stay.
func stripRefusal(seg *incoming, conn *connection, found *contents, o *option) Refusal {
	if tcpopt.Signatures.Has(o.Feature) && !o.ignored {
		return RefusedSignature
	}
	if refusal := editRefusal(found.present, o.area); refusal != NotRefused || o.ignored {
		return refusal
	}
	switch {
	case o.Feature == tcpopt.MSS && o.HasValue && o.Value != 0 && o.Value < defaultMSS(seg):
		return RefusedRaisesMSS
	case clientReliesOn(seg, o), conn.simultaneousOpen && mustAgree(o) && conn.peerSYN.wasForwarded(o):
		return RefusedMustAgree
	case seg.Phase == tcpopt.PhaseSYNACK && serverReliesOn(seg, conn, o):
		return RefusedMustAgree
	case seg.Phase == tcpopt.PhaseACK && connectionReliesOn(seg, conn, found, o):
		return RefusedAgreed
	}
	return NotRefused
}

// clientReliesOn is rule 3 for the SYN of a proxy that has answered the client
// already: the client has turned such an option on.
func clientReliesOn(seg *incoming, o *option) bool {
	return seg.proxied && mustAgree(o)
}

// serverReliesOn is rule 3 for a SYN-ACK: a server that may have been offered
// such an option has turned it on already.
func serverReliesOn(seg *incoming, conn *connection, o *option) bool {
	if o.faulty && o.fault == tcpopt.AggMalformed {
		return false // the client would discard the whole segment
	}
	if !conn.SYNSeen {
		return mustAgree(o)
	}
	if !seg.verdictIgnored && resetIsUnsafe(seg, conn) && (strippedFromEverySYN(seg, conn) &^ schemes.BeyondDataOffset).Has(o.Feature) {
		return mustAgree(o) // it may answer an earlier copy of the SYN (rule 9)
	}
	sent := offerOf(conn.flow)
	if o.Feature == tcpopt.Aggregated {
		// Its bits may answer offers that were made in plain form.
		named := seg.Catalog.BitFeatures(o.bits) &^ tcpopt.SetOf(tcpopt.Unknown)
		return sent.forwarded&named != 0 || sent.bits != 0
	}
	return (mustAgree(o) || offeredAsBit(seg, conn, o.Feature)) && (sent.wasForwarded(o) || sent.forwarded&o.Tolerance().Offers != 0)
}

// offeredAsBit reports whether the server was sent a feature's bit, which makes
// the plain option its answer, or its parameter.
func offeredAsBit(seg *incoming, conn *connection, feature tcpopt.Feature) bool {
	const advisory = tcpopt.NeedNoOffer | 1<<tcpopt.Unknown
	return (seg.Catalog.BitFeatures(conn.flow.Notes.Bits) &^ advisory).Has(feature)
}

// connectionReliesOn is rule 3 for a later segment.
func connectionReliesOn(seg *incoming, conn *connection, found *contents, o *option) bool {
	tolerance := o.Tolerance()
	neededThroughout := tolerance.Strip != tcpopt.StripAnywhere
	if !conn.SYNSeen {
		return neededThroughout
	}
	mayBeAgreed := conn.Agreed
	if !conn.Settled {
		mayBeAgreed = conn.Forwarded
	}
	if o.Feature == tcpopt.Aggregated {
		// A SYN-ACK need not show that its sender knows the option.
		return conn.flow.Notes.Bits != 0
	}
	if conn.Forwarded&tolerance.Offers&^tcpopt.SetOf(o.Feature) != 0 {
		return neededThroughout // the answer to such an offer may go by any name
	}
	return mayBeAgreed.Has(o.Feature) && (neededThroughout || found.Signal != 0 && offeredAsBit(seg, conn, o.Feature))
}

// rewriteRefusal says why an option that is no MSS cannot be rewritten.
func rewriteRefusal(seg *incoming, conn *connection, found *contents, o *option) Refusal {
	switch {
	case tcpopt.Signatures.Has(o.Feature):
		return RefusedSignature
	case o.Form == tcpopt.Bit, !o.Tolerance().Rewrite:
		return RefusedFixed
	case o.BadLength:
		return RefusedBadRewrite
	case seg.Phase == tcpopt.PhaseACK && connectionReliesOn(seg, conn, found, o):
		return RefusedAgreed
	}
	return NotRefused
}

// translationRefusal says why an option cannot change its form, whatever room the
// header has.
func translationRefusal(seg *incoming, o *option) Refusal {
	switch {
	case !o.area.Editable():
		return RefusedTCPData
	case o.area != scheme.InHeader:
		return RefusedNoRoom
	case clientReliesOn(seg, o):
		return RefusedMustAgree
	}
	return NotRefused
}

// resizeRefusal says why a header cannot be laid out anew at all.
func resizeRefusal(seg *incoming, found *contents, h header) Refusal {
	switch {
	case found.present&tcpopt.Signatures != 0: // rule 4
		return RefusedSigned
	case h.malformed || found.lengthUnknown || len(seg.Packet()) > segment.MaxPacketLen:
		return RefusedNoRoom
	}
	return NotRefused
}

// risksMPTCPFallback reports whether stripping has left a server's pure ACK without any
// MPTCP option, at a time when the client may take that for a path that lacks MPTCP. A
// Linux client would then fall back to TCP while the server does not
// (check_fully_established in net/mptcp/options.c), whereas dropping a pure ACK does no
// harm.
func risksMPTCPFallback(seg *incoming, conn *connection, found *contents) (reason string, risky bool) {
	if seg.From != tcpopt.Server || seg.Flags&(segment.SYN|segment.FIN|segment.RST) != 0 || len(found.Data) != 0 || !found.present.Has(tcpopt.MPTCP) {
		return "", false
	}
	if conn.Settled && (!conn.Agreed.Has(tcpopt.MPTCP) || !conn.flow.FirstFromServer(seg.Seq)) {
		return "", false
	}
	for i := range found.options {
		switch o := &found.options[i]; {
		case o.Feature != tcpopt.MPTCP || o.ignored:
		case o.outcome.Action != ActionStrip:
			return "", false
		default:
			reason = o.outcome.Reason
		}
	}
	return reason, true
}
