package engine

import (
	"encoding/binary"

	"aggfw/internal/scheme/aggregated"
	"aggfw/internal/wire/tcpopt"
	"aggfw/state"
)

// This file is safety rule 9. The gateway cannot know that it saw the first copy
// of a SYN: one may have gone by during a restart, an overflow or a failover, or
// by another path. The server then repeats its answer to that copy, with features
// on that the policy denies. Stripping them would leave the two ends in
// disagreement, and passing them would break the policy. So the gateway resets the
// server's half alone, and the client's next SYN begins the handshake again.

// How often one handshake is restarted. A new ISN shows that the reset has worked,
// so a server that still gives the same answer gives it without any offer.
const (
	// The same ISN shows a lost reset, or a server that keeps no state.
	maxRestartsOfOneISN = 2
	// An echoed timestamp that the gateway has not seen shows that yet another copy
	// has gone by, or that every reset so far was lost.
	maxRestarts = 6
)

// restartVerdict stops a SYN-ACK that may answer a SYN which the gateway has not
// edited, if it can be neither passed nor safely edited.
func restartVerdict(seg *incoming, conn *connection, found *contents, answer policyAnswer) verdict {
	f := conn.flowOrEmpty()
	switch {
	case seg.Phase != tcpopt.PhaseSYNACK || seg.verdictIgnored || resetIsUnsafe(seg, conn):
		return verdict{}
	case f.Simultaneous():
		return verdict{} // each end's SYN-ACK repeats its own offer
	case !conn.SYNSeen:
		return restartWithoutSYN(seg, conn, found, answer)
	case f.Stage == state.Blocked:
		return reject(seg, Restarted, "the server was sent no SYN that it could be answering")
	case f.Settled() && f.SameServerISN(seg.Seq):
		return verdict{} // a retransmission gets what the first copy got
	}

	reason, stale := showsEarlierSYN(seg, conn, found, answer)
	switch restarts := f.Notes.Restarts; {
	case !stale:
		return verdict{}
	case !f.AwaitsAnswer():
		// The client has had another answer, and a reset could end what came of that.
		return drop(Held, reason)
	case restarts == 0,
		restarts < maxRestartsOfOneISN && f.SameServerISN(seg.Seq),
		restarts < maxRestarts && echoesUnseenSYN(found.options, f.Notes.Timestamp):
		return reject(seg, Restarted, reason)
	}
	return verdict{}
}

// restartWithoutSYN is restartVerdict where no copy of the SYN was seen. The gateway may
// never see one, or a proxy may have answered the client already. So it restarts
// only for bits that a gateway made, which no proxy asks for, and only if it can
// remember having done so.
func restartWithoutSYN(seg *incoming, conn *connection, found *contents, answer policyAnswer) verdict {
	f := conn.flowOrEmpty()
	again := f.Stage == state.Blocked && f.SameServerISN(seg.Seq) && f.Notes.Restarts < maxRestartsOfOneISN
	if (conn.adoptable || again) && needsUnknownExchange(seg, conn, found, answer) {
		return reject(seg, Restarted, reasonUnknownTranslation)
	}
	return verdict{}
}

const reasonUnknownTranslation = "it answers bits that may have been made from plain options"

// needsUnknownExchange reports whether a SYN-ACK answers bits that another gateway
// made, under revision 00. Revision 01 lets planTranslation turn them back, but here
// the server also waits for a Fin, which only that gateway knew to add.
func needsUnknownExchange(seg *incoming, conn *connection, found *contents, answer policyAnswer) bool {
	return aggregated.HasExchange(&seg.Catalog.Codes) && bitsAggregatedElsewhere(seg, conn, found.options, answer.aggregates) != 0
}

// resetIsUnsafe reports whether the server's half of a handshake must not be reset. A
// server that signs its segments would ignore the reset. A server that has acknowledged
// the SYN's data may have acted on it, and would do so again. And a proxy's client does
// not repeat its SYN.
func resetIsUnsafe(seg *incoming, conn *connection) bool {
	return conn.SYNSeen && (conn.Forwarded&tcpopt.Signatures != 0 || seg.Ack != conn.ISN+1 || conn.flow.Proxied)
}

// showsEarlierSYN reports whether a SYN-ACK answers an offer that this gateway did not
// forward, such that passing the segment would break the policy, or editing it would leave
// the ends in disagreement.
func showsEarlierSYN(seg *incoming, conn *connection, found *contents, answer policyAnswer) (reason string, shows bool) {
	for i := range found.options {
		o := &found.options[i]
		if !o.unoffered || !o.area.Editable() {
			continue
		}
		_, denied := denialOf(seg, conn, found, o)
		denied = denied || o.Form == tcpopt.Bit && len(found.options[o.parent].rules.Strip) != 0
		// A forged bit is cleared at once, unless something else points to another SYN.
		denied = denied || o.faulty && echoesUnseenSYN(found.options, conn.flow.Notes.Timestamp)
		withheld := strippedFromEverySYN(seg, conn).Has(o.Feature) || o.Form == tcpopt.Bit && conn.flow.Notes.DeniedBits.Has(o.Bit)
		switch {
		case withheld && !denied, // the policy would not hold
			denied && mustAgree(o) && !serverReliesOn(seg, conn, o): // the ends would disagree
			return "it answers an offer that the server was not sent", true
		}
	}
	return reasonUnknownTranslation, needsUnknownExchange(seg, conn, found, answer)
}

// echoesUnseenSYN reports whether a SYN-ACK echoes another timestamp than that of
// the latest SYN.
func echoesUnseenSYN(options []option, latest uint32) bool {
	_, echo := timestampsOf(options)
	return echo != 0 && echo != latest
}

// timestampsOf returns TSval and TSecr (RFC 7323 section 3.2), or zeros.
func timestampsOf(options []option) (value, echo uint32) {
	for i := range options {
		if o := &options[i]; o.Feature == tcpopt.Timestamps && o.HasKind() && !o.BadLength {
			return binary.BigEndian.Uint32(o.Body()), binary.BigEndian.Uint32(o.Body()[4:])
		}
	}
	return 0, 0
}
