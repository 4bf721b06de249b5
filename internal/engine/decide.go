package engine

import (
	"aggfw/internal/scheme/schemes"
	"aggfw/internal/wire/segment"
	"aggfw/internal/wire/tcpopt"
	"aggfw/policy"
)

// A verdict is a Verdict with its explanation. The zero value accepts.
type verdict struct {
	Verdict
	cause  Cause
	reason string
}

func drop(cause Cause, reason string) verdict { return verdict{Drop, cause, reason} }

// reject returns a Reject verdict, or Drop for a reset, which is never answered.
func reject(seg *incoming, cause Cause, reason string) verdict {
	if seg.Flags.Has(segment.RST) {
		return drop(cause, reason)
	}
	return verdict{Reject, cause, reason}
}

func (v verdict) accepts() bool { return v.Verdict == Accept }

// or returns the stricter of two verdicts, and v if neither is.
func (v verdict) or(other verdict) verdict {
	if v.accepts() || v.Verdict == Reject && other.Verdict == Drop {
		return other
	}
	return v
}

// schemeVerdict rejects a segment if a scheme has said that it must be.
func schemeVerdict(seg *incoming, found *contents) verdict {
	if found.reject == "" {
		return verdict{}
	}
	return reject(seg, ByAnomaly, found.reject)
}

// decideWithoutPolicy deals with the segments about which policy is not asked.
func decideWithoutPolicy(seg *incoming, conn *connection, found *contents, failClosed bool, current *policy.Policy) (v verdict, decided bool) {
	switch {
	case conn.Reset && seg.Flags.Has(segment.RST) && len(found.options) == 0 && len(found.Data) == 0:
		// It may be the gateway's own, on its way through the output hook.
		return verdict{}, true
	case conn.Reset:
		return schemeVerdict(seg, found).or(reject(seg, ByPolicy, "the connection has been reset")), true
	case found.hold != "":
		return drop(Held, found.hold), true
	case conn.mayBeEvicted && (failClosed || found.present&schemes.Features != 0 || current.Stateful()):
		// It cannot be judged without its flow. The client will send its SYN again.
		return drop(Shed, "its SYN may have been evicted from a full table"), true
	}
	return verdict{}, false
}

// decide returns the strictest verdict of the rules, the schemes, the anomalies and the
// state table. It also records each option's drop, reject and log rules in its outcome.
func decide(seg *incoming, conn *connection, found *contents, answer policyAnswer, failClosed bool) verdict {
	v, _ := ruleVerdict(seg, answer.rules())
	v = schemeVerdict(seg, found).or(v)
	for i := range found.options {
		v = v.or(decideOption(seg, conn, found, &found.options[i]))
	}
	v = v.or(anomalyVerdict(seg, found.anomalies))
	if answer.err != nil && failClosed {
		v = v.or(drop(ByFailure, "the policy failed"))
	}
	if !v.accepts() {
		return v
	}
	return restartVerdict(seg, conn, found, answer).or(tableVerdict(seg, conn, found.present))
}

// ruleVerdict applies a decision's drop and reject rules, and says which fired.
func ruleVerdict(seg *incoming, rules *policy.Decision) (verdict, Action) {
	switch {
	case len(rules.Drop) != 0:
		return drop(ByPolicy, rules.Drop[0]), ActionDrop
	case len(rules.Reject) != 0:
		return reject(seg, ByPolicy, rules.Reject[0]), ActionReject
	}
	return verdict{}, ActionAccept
}

// decideOption returns the verdict that one option gives its segment.
func decideOption(seg *incoming, conn *connection, found *contents, o *option) verdict {
	v, action := ruleVerdict(seg, o.rules)
	if v.accepts() && !o.area.Editable() && !tcpopt.Signatures.Has(o.Feature) {
		// Safety rule 6: an inner option cannot be stripped, so its connection is reset.
		// The client goes on with the ordinary connection of its dual handshake.
		if d, denied := denialOf(seg, conn, found, o); denied {
			v, action = reject(seg, d.cause, d.reason), ActionReject
		}
	}
	switch o.outcome.Logs = o.rules.Log; {
	case !v.accepts():
		o.outcome.Action, o.outcome.Reason = action, v.reason
	case len(o.rules.Log) != 0:
		o.outcome.Action, o.outcome.Reason = ActionLog, o.rules.Log[0]
	}
	return v
}

// anomalyVerdict applies the configured responses.
func anomalyVerdict(seg *incoming, anomalies tcpopt.Anomalies) (v verdict) {
	for a := range anomalies.All() {
		switch seg.Responses[a] {
		case RespondDrop:
			v = v.or(drop(ByAnomaly, a.String()))
		case RespondReject:
			v = v.or(reject(seg, ByAnomaly, a.String()))
		default:
		}
	}
	return v
}

// tableVerdict drops a handshake segment if the state table could not track the connection
// that would result.
func tableVerdict(seg *incoming, conn *connection, present tcpopt.Set) verdict {
	beyond := present & schemes.BeyondDataOffset
	switch {
	case seg.Phase == tcpopt.PhaseSYNACK && beyond&conn.Forwarded != 0 && !conn.flow.Followed() && !conn.canFollow:
		return drop(Shed, reasonFull)
	case conn.ambiguous:
		return drop(Held, "its answer could be taken for that of an earlier SYN")
	case conn.tooManyOffers && beyond != 0:
		return drop(Shed, "too many offers between its ports await an answer")
	}
	return verdict{}
}
