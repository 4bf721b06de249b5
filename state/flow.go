// Package state remembers what the two ends of each connection negotiate, in a
// bounded table. It reads no clock and starts no goroutine.
//
//	       SYN              SYN-ACK           the client's next segment
//	new ────────▶ Offered ───────────▶ Answered ───────────────▶ Established
//	 │               │                     │                          │
//	 └───────────────┴──────────┬──────────┴──────────────────────────┤
//	     SYN dropped, or reset  ▼                     RST, both FINs  ▼
//	     by the gateway      Blocked                               Closed
//
// The later segments of an ordinary connection are never seen, so it stays
// Answered until it times out.
package state

import (
	"time"

	"aggfw/internal/scheme/schemes"
	"aggfw/internal/wire/tcpopt"
)

// A Stage is how far a connection has come.
type Stage uint8

// The stages.
const (
	Offered Stage = iota
	Answered
	Established
	Closed
	Blocked
)

func (s Stage) String() string {
	return [...]string{"offered", "answered", "established", "closed", "blocked"}[s]
}

// A Flow is the state of one connection. It holds no pointer, so the garbage
// collector does not scan the table.
type Flow struct {
	Key   Key
	Stage Stage
	// Partial marks a connection whose SYN was not seen. Its sets of features are not reliable.
	Partial bool
	// Upgraded marks a connection that opened with an Inner Space SYN-U.
	Upgraded bool
	// Watched says that every segment of the connection is queued.
	Watched bool
	// Reset says that the gateway has reset the connection.
	Reset bool
	// Proxied says that a SYN came from a proxy that has answered the client already.
	Proxied bool
	// ISN is the client's initial sequence number.
	ISN uint32

	// Offered is what the client put in any of its SYNs, Forwarded what the
	// server was sent in any of them, and Agreed what both ends will use.
	Offered, Forwarded, Agreed tcpopt.Set
	// Notes is for aggfw's engine alone.
	Notes notes

	started, seen  int64
	serverISN      uint32
	maxSYNData     uint16 // the most data in any SYN
	synAfterAnswer bool   // a SYN has been forwarded since serverISN was set
	answered       bool
	simultaneous   bool
	finished       [2]bool // that side has sent a FIN

	// These belong to the table.
	class              class
	hash               uint32
	self, nextInBucket index
	older, newer       index
}

// notes is what the engine needs, beyond the sets, to judge the segments that
// are still to come.
type notes struct {
	// Plain is the part of Forwarded that was not a bit.
	Plain tcpopt.Set
	// Denied has the options, bits apart, that were stripped from a SYN.
	Denied tcpopt.Set
	// Policy is the generation of the policy that judged the first segment.
	Policy uint32
	// Timestamp is the TSval of the latest SYN, or 0.
	Timestamp uint32
	// Clamp is the lowest MSS that policy has allowed each side, or 0.
	Clamp [2]uint16
	// Later counts the segments after the handshake, up to 65535.
	Later uint16
	// WatchFrom is the value of Later from which a watch is counted.
	WatchFrom uint16
	// Parameters has the values that the handshake left for later segments, and Owed
	// those that the gateway still waits for from each side.
	Parameters uint8
	Owed       [2]uint8
	// WatchAsked says that a watch rule fired, or that parameters are to come.
	WatchAsked bool
	// History is the engine's number for what was done to the connection and why,
	// or 0.
	History uint16
	// Restarts counts the times that RecordRestart began the handshake again.
	Restarts uint8
	schemes.State
}

// Started returns the time of the first segment.
func (f *Flow) Started() time.Time { return time.Unix(0, f.started) }

// Seen returns the time of the latest segment.
func (f *Flow) Seen() time.Time { return time.Unix(0, f.seen) }

// Settled reports whether both halves of the handshake were seen, so that Agreed
// is complete.
func (f *Flow) Settled() bool { return f.answered && !f.Partial }

// Finished reports whether a side has sent a FIN.
func (f *Flow) Finished(side tcpopt.Side) bool { return f.finished[side] }

// Simultaneous reports whether the other end has sent a SYN of its own.
func (f *Flow) Simultaneous() bool { return f.simultaneous }

// AwaitsAnswer reports whether no SYN-ACK has been forwarded since the latest SYN.
func (f *Flow) AwaitsAnswer() bool { return !f.answered || f.synAfterAnswer }

// SameServerISN reports whether the latest SYN-ACK that began or restarted the
// connection had this sequence number.
func (f *Flow) SameServerISN(isn uint32) bool {
	return (f.answered || f.Notes.Restarts != 0) && isn == f.serverISN
}

// RecordRestart notes a SYN-ACK whose sender alone was reset. The flow is Blocked
// until the client's next SYN.
func (f *Flow) RecordRestart(serverISN uint32) {
	if f.Stage != Blocked || f.Partial { // SYN-ACKs with no SYN between them count once, if SYNs are seen
		f.Notes.Restarts = min(f.Notes.Restarts, 0xFE) + 1
	}
	f.Stage, f.serverISN, f.answered = Blocked, serverISN, false
}

// RecordSYN notes a SYN that was forwarded, with dataLen bytes of data. The
// server may answer any copy of it, so the sets only grow.
func (f *Flow) RecordSYN(offered, forwarded tcpopt.Set, dataLen int) {
	f.Offered |= offered
	f.Forwarded |= forwarded
	f.synAfterAnswer = true
	f.maxSYNData = max(f.maxSYNData, uint16(min(dataLen, 0xFFFF)))
	if f.Stage == Blocked {
		f.Stage = Offered
	}
}

// RecordServerISN notes the sequence number of a forwarded SYN-ACK, and reports whether
// the connection begins with that SYN-ACK. Call it before RecordSYNACK. The first SYN-ACK
// begins the connection, and so does one with a new ISN that the client may still accept.
// Earlier segments then belong to no connection, and are forgotten.
func (f *Flow) RecordServerISN(isn uint32) (begins bool) {
	if f.answered && (isn == f.serverISN || !f.synAfterAnswer && f.Notes.Later != 0) {
		return false
	}
	f.serverISN, f.synAfterAnswer, f.finished = isn, false, [2]bool{}
	f.Notes.Later = 0
	if !f.Reset {
		f.Stage = Answered
	}
	return true
}

// RecordSYNACK notes a SYN-ACK that was forwarded with these features, and returns those
// that are newly agreed. The client may act on any copy of the SYN-ACK, so Agreed only
// grows.
func (f *Flow) RecordSYNACK(answered tcpopt.Set) tcpopt.Set {
	newly := answered & f.Forwarded &^ f.Agreed &^ tcpopt.SetOf(tcpopt.Unknown)
	f.Agreed |= newly
	f.answered = true
	if f.Stage == Offered || f.Stage == Blocked {
		f.Stage = Answered
	}
	return newly
}

// FirstFromServer reports whether seq is the server's first sequence number after its
// SYN-ACK. It is valid only if f is Settled.
func (f *Flow) FirstFromServer(seq uint32) bool { return seq == f.serverISN+1 }

// RecordLater notes any other segment that was forwarded.
func (f *Flow) RecordLater(from tcpopt.Side, fin, rst bool) {
	f.Notes.Later = min(f.Notes.Later, 0xFFFE) + 1
	f.finished[from] = f.finished[from] || fin
	switch {
	case f.Reset:
	case f.Stage == Blocked && f.Notes.Restarts != 0: // as when the restart's own reset comes by
	case rst || f.finished == [2]bool{true, true}:
		f.Stage = Closed
	case from == tcpopt.Client || f.Stage == Closed:
		// A closed flow reopens, since the receiver of a reset may have ignored it.
		f.Stage = Established
	}
}

// acknowledgedBy reports whether a SYN-ACK with this number answers the SYN,
// with or without its data.
func (f *Flow) acknowledgedBy(ack uint32) bool { return ack-f.ISN-1 <= uint32(f.maxSYNData) }

// Twin reports whether ordinary could be the other half of the Inner Space
// dual handshake of upgraded: the same addresses and server port, another
// client port, and SYNs close in time (draft section 2.1.1).
func Twin(upgraded, ordinary *Flow) bool {
	const window = 3 * time.Second
	u, o := &upgraded.Key.ends, &ordinary.Key.ends
	return upgraded.Upgraded && !ordinary.Upgraded && u[tcpopt.Server] == o[tcpopt.Server] &&
		u[tcpopt.Client].addr() == o[tcpopt.Client].addr() && u[tcpopt.Client].port() != o[tcpopt.Client].port() &&
		time.Duration(upgraded.started-ordinary.started).Abs() <= window
}
