package state

import (
	"aggfw/internal/scheme/schemes"
	"aggfw/internal/wire/tcpopt"
)

// One pair of ends can have several flows at once: one in each direction during
// a simultaneous open, and a new handshake beside a followed connection. A SYN
// alone must not displace a followed connection, or anyone who knew the ports could make
// the gateway forget where that connection's options are. Nor does a SYN displace an
// offer of a scheme that puts options beyond the Data Offset, which the server may be
// about to accept.

// maxOffers bounds the handshakes with such an offer between one pair of ends.
const maxOffers = 8

// offersBeyondDataOffset reports whether the server was offered such a scheme.
func (f *Flow) offersBeyondDataOffset() bool { return f.Forwarded&schemes.BeyondDataOffset != 0 }

// forEachBetween calls visit with every live flow between key's two ends, and with
// whether it has them in the same roles. visit may remove that flow.
func (t *Table) forEachBetween(key *Key, hash uint32, visit func(f *Flow, sameRoles bool)) {
	for i := *t.bucket(hash); i != 0; {
		f := t.at(i)
		i = f.nextInBucket
		if f.hash != hash {
			continue
		}
		switch sameRoles := f.Key == *key; {
		case !sameRoles && !f.Key.mirrors(key):
		case t.expired(f):
			t.remove(f)
		default:
			visit(f, sameRoles)
		}
	}
}

// SYN returns the flow of a SYN, and whether it is new: a new ISN is a new
// connection. A new flow is Blocked until RecordSYN. In a simultaneous open,
// crossing, unless it is nil, gets a copy of the flow of the other end's SYN.
func (t *Table) SYN(key *Key, isn uint32, crossing *Flow) (flow *Flow, isNew, crossed bool) {
	hash := key.hash(t.seed)
	t.forEachBetween(key, hash, func(f *Flow, sameRoles bool) {
		switch {
		case sameRoles && f.Partial && !f.answered && f.Notes.Later == 0:
			t.remove(f) // no segment of f was forwarded, so the connection begins with this SYN
		case sameRoles && f.ISN == isn:
			flow = f
		case sameRoles && !f.Followed() && !f.offersBeyondDataOffset():
			t.remove(f)
		case !sameRoles && (f.Stage == Offered || f.simultaneous && f.Stage == Answered):
			f.simultaneous = true
			if crossed = true; crossing != nil {
				*crossing = *f
			}
		}
	})
	if isNew = flow == nil; isNew {
		flow = t.insert(key, hash, isn)
		flow.Stage = Blocked
	}
	flow.simultaneous = flow.simultaneous || crossed
	return flow, isNew, crossed
}

// Rivals compares a SYN of flow, with dataLen bytes of data, with the other flows between
// the same ends.
//
// ambiguous says that one SYN-ACK could acknowledge both this SYN and another flow's. The
// SYN-ACK might be matched to the wrong flow, so this SYN must not be forwarded. crowded
// says that the ends already have as many unanswered offers of EDO or Inner Space as the
// table keeps, so this SYN must not be forwarded with another.
func (t *Table) Rivals(flow *Flow, dataLen int) (ambiguous, crowded bool) {
	if *t.bucket(flow.hash) == flow.self && flow.nextInBucket == 0 {
		return false, false // as for nearly every SYN
	}
	offers := 0
	t.forEachBetween(&flow.Key, flow.hash, func(f *Flow, sameRoles bool) {
		if f == flow || !sameRoles {
			return
		}
		ambiguous = ambiguous || f.acknowledgedBy(flow.ISN+1) || f.ISN-flow.ISN <= uint32(dataLen)
		if !f.Followed() {
			offers++
		}
	})
	return ambiguous, offers >= maxOffers && !flow.offersBeyondDataOffset()
}

// SYNACK returns the flow whose SYN a SYN-ACK acknowledges, or nil. If two flows match it
// returns the older, since the newer one's SYN was ambiguous and not forwarded.
func (t *Table) SYNACK(key *Key, ack uint32) (flow *Flow) {
	t.forEachBetween(key, key.hash(t.seed), func(f *Flow, sameRoles bool) {
		if sameRoles && f.acknowledgedBy(ack) {
			flow = f
		}
	})
	return flow
}

// Supersede removes the earlier connections between the ends of flow, since flow's SYN-ACK
// shows that they are over. A later offer of EDO or Inner Space may still be answered, and
// stays.
func (t *Table) Supersede(flow *Flow) {
	later := true // buckets list the newest first
	t.forEachBetween(&flow.Key, flow.hash, func(f *Flow, sameRoles bool) {
		switch {
		case f == flow:
			later = false
		case sameRoles && later && !f.answered && f.offersBeyondDataOffset():
		case sameRoles || !f.simultaneous || !flow.simultaneous:
			t.remove(f)
		}
	})
}

// Later returns the flow of a segment without SYN, or nil, and the side that sent the
// segment. key has the sender as its client.
func (t *Table) Later(key *Key, seq, ack uint32) (flow *Flow, from tcpopt.Side) {
	// An unanswered SYN owns only the segments this close to its ISN. Others are of
	// a connection that was already under way between the same ends.
	const maxDistance = 1 << 24
	t.forEachBetween(key, key.hash(t.seed), func(f *Flow, sameRoles bool) {
		side, position := tcpopt.Client, seq
		if !sameRoles {
			side, position = tcpopt.Server, ack
		}
		if (f.answered || f.Partial || position-f.ISN < maxDistance) && (flow == nil || f.preferredTo(flow)) {
			flow, from = f, side
		}
	})
	return flow, from
}

// preferredTo reports whether a segment that could belong to either flow is f's.
func (f *Flow) preferredTo(other *Flow) bool {
	switch {
	case f.Followed() != other.Followed():
		return f.Followed()
	case f.simultaneous && other.simultaneous:
		// Both directions must settle on the same one, and buckets list the newest first.
		return true
	case f.Settled() != other.Settled():
		// Prefer a whole handshake: with a lone SYN or SYN-ACK, either end could pose as the other.
		return f.Settled()
	case f.Partial != other.Partial:
		return other.Partial
	}
	return f.started > other.started
}

// Has reports whether there is a flow with this key.
func (t *Table) Has(key *Key) (found bool) {
	t.forEachBetween(key, key.hash(t.seed), func(_ *Flow, sameRoles bool) { found = found || sameRoles })
	return found
}

// Adopt returns a Partial flow for a connection whose SYN was not seen, or nil
// if there is a flow with this key already.
func (t *Table) Adopt(key *Key, isn uint32) *Flow {
	if t.Has(key) {
		return nil
	}
	f := t.insert(key, key.hash(t.seed), isn)
	f.Partial = true
	return f
}
