package aggregated

import (
	"time"

	"aggfw/aggopt"
	"aggfw/internal/wire/tcpopt"
)

// An exchange that exceeds either of these is given up as unfinished.
const (
	MaxSignals = 64
	MaxAge     = 30 * time.Second
)

// A Role is the gateway's part in an exchange.
type Role uint8

// The roles.
const (
	Observer  Role = iota // both ends speak for themselves
	Responder             // the gateway expanded the offer, and speaks for the server
	Initiator             // the gateway aggregated the offer, and speaks for the client
)

type stage uint8

const (
	idle stage = iota
	awaited
	missing
	running
	finished
	abandoned
)

// An Exchange is the state of what revision 00 has the two ends do after the
// handshake (draft-00 section 3.2). The zero value is idle.
//
//	         SYN-ACK             2-byte form              Fin
//	idle ─────────────▶ awaited ─────────────▶ running ─────────▶ finished
//	                       │  └───────────────────┼──── Fin ────────▲
//	     a third segment   ▼                      ▼  too long
//	     with no option  missing              abandoned
//
// A signal moves an idle or a missing exchange on as it does an awaited one: a
// SYN-ACK need not prove that its sender knows the option, and a third segment
// can be overtaken. An awaited exchange is idle again if the client withdraws an
// offer that the gateway answered.
type Exchange struct {
	lastMoreSeq [2]uint32 // the sequence number of each side's latest 2-byte form
	sentMore    [2]bool
	Role        Role
	stage       stage
	finBy       tcpopt.Side
	signals     uint8
}

// An ExchangeSegment is a segment after the handshake. Signal is 0 when it has none.
type ExchangeSegment struct {
	From   tcpopt.Side
	Signal aggopt.Signal
	Seq    uint32
	// Age is the time since the SYN.
	Age time.Duration
}

// Begin notes a SYN-ACK. With expected, the client will take it for the answer
// of a responder that knows the option.
func (x *Exchange) Begin(role Role, expected bool) {
	if x.stage == idle {
		x.Role = role
		if expected {
			x.stage = awaited
		}
	}
}

// Withdraw notes a copy of the SYN with no offer left to expand. The client may get either
// answer, so a signal from it is no longer required, though still allowed.
func (x *Exchange) Withdraw() {
	if x.Role == Responder && x.stage == awaited {
		x.stage = idle
	}
}

// Begun reports whether a SYN-ACK or a signal has left anything to follow.
func (x *Exchange) Begun() bool { return x.Role != Observer || x.stage != idle }

// Active reports whether the exchange has yet to end.
func (x *Exchange) Active() bool { return x.stage == awaited || x.stage == running }

// Doubtful reports whether the third segment had no option, and none came since.
func (x *Exchange) Doubtful() bool { return x.stage == missing }

// OwesFin reports whether the gateway should add a Fin to a segment from this
// side, in that side's name.
func (x *Exchange) OwesFin(from tcpopt.Side) bool {
	if from == tcpopt.Client {
		return x.Role == Initiator && x.Active()
	}
	return x.Role == Responder && x.stage == running
}

// Absorbs reports whether a signal from this side is meant for the gateway.
func (x *Exchange) Absorbs(from tcpopt.Side) bool {
	return x.Role == Responder && from == tcpopt.Client
}

// Check returns what is wrong with a segment.
func (x *Exchange) Check(s ExchangeSegment) (found tcpopt.Anomalies) {
	switch {
	case x.Role == Initiator:
	case x.stage == awaited && s.Signal == 0 && s.From == tcpopt.Client:
		found.Add(tcpopt.AggMissing)
	case x.stage == running && s.Signal != aggopt.Fin && (x.signals >= MaxSignals || s.Age > MaxAge):
		found.Add(tcpopt.AggUnfinished)
	case x.stage == finished && x.Role == Observer && s.Signal != 0 && !x.repeats(s):
		found.Add(tcpopt.AggAfterFin)
	}
	return found
}

// repeats reports whether a signal is a copy of one from before the end. The Fin
// may be lost beyond the gateway, and then both sides rightly send theirs again.
func (x *Exchange) repeats(s ExchangeSegment) bool {
	if s.Signal == aggopt.Fin {
		return s.From == x.finBy
	}
	return x.sentMore[s.From] && int32(s.Seq-x.lastMoreSeq[s.From]) <= 0
}

// Record notes a segment that was forwarded. Its Signal includes a Fin that the
// gateway added.
func (x *Exchange) Record(s ExchangeSegment) {
	found := x.Check(s)
	switch {
	case x.Role == Initiator:
		// Only a segment from the server shows that a Fin has reached it.
		if s.From == tcpopt.Server && x.stage == running {
			x.stage = finished
		} else if s.From == tcpopt.Client && x.stage == awaited {
			x.stage = running
		}
	case found.Has(tcpopt.AggMissing):
		x.stage = missing
	case found.Has(tcpopt.AggUnfinished):
		x.stage = abandoned
	case s.Signal == 0, x.stage == abandoned, x.stage == finished && x.Role == Observer:
	case s.Signal == aggopt.Fin:
		x.stage, x.finBy = finished, s.From
	default:
		x.stage = running
		x.signals++
		if !x.repeats(s) {
			x.sentMore[s.From], x.lastMoreSeq[s.From] = true, s.Seq
		}
	}
}
