package engine

import (
	"time"

	"aggfw/internal/wire/tcpopt"
	"aggfw/policy"
	"aggfw/state"
)

// A Link is the interface on which a packet comes or goes. The zero value
// stands for none, or for one that is not known.
type Link struct {
	Name string
	MTU  int
	// BridgePort is the port that the packet uses, if the interface is a bridge.
	BridgePort string
}

// A Packet is one segment to judge.
type Packet struct {
	// Data is the whole, reassembled IP packet. Judge does not change it.
	Data    []byte
	Time    time.Time
	In, Out Link
	// PathMTU, unless it is 0, stands in for the MTUs of In and Out.
	PathMTU int
	// Local says that the gateway's own kernel made the packet.
	Local bool
	// Routed says that the gateway's kernel has already decremented the packet's TTL.
	Routed bool
	// Followed says that the kernel holds a SteerFollow for this connection,
	// which may be all that is left of it after a restart.
	Followed bool
	// Watched says that the kernel holds a SteerFollow or a SteerWatch, perhaps from an
	// earlier connection between the same ports.
	Watched bool
}

// A Verdict is what becomes of a segment.
type Verdict uint8

// The verdicts.
const (
	Accept Verdict = iota
	Drop
	// Reject discards the segment and answers its sender with a reset.
	Reject
)

func (v Verdict) String() string { return [...]string{"accept", "drop", "reject"}[v] }

// A Cause says what stopped a segment.
type Cause uint8

// The causes.
const (
	NotStopped Cause = iota
	ByPolicy         // a drop or reject rule, or a denied inner option
	ByAnomaly        // an anomaly's configured action
	ByFailure        // the policy failed, and on_failure is closed
	Held             // it cannot be judged yet, and its sender will repeat it
	Shed             // a state table is full
	Restarted        // a SYN-ACK whose sender alone is reset, so that the handshake begins again

	// NumCauses bounds every Cause.
	NumCauses = iota
)

func (c Cause) String() string {
	return [NumCauses]string{"", "policy", "anomaly", "failure", "held", "shed", "restarted"}[c]
}

// Steer is a change in which of a connection's later segments are queued.
type Steer uint8

// The changes.
const (
	SteerAsBefore Steer = iota
	SteerWatch          // queue them all
	SteerFollow         // queue them all, and set Packet.Followed on them
	SteerRelease        // leave them to the kernel again
)

// An Action is what was done with one option.
type Action uint8

// The actions, from the mildest to the strictest.
const (
	ActionAccept Action = iota
	ActionLog
	ActionAggregate
	ActionExpand
	ActionRewrite
	ActionStrip
	ActionReject
	ActionDrop

	// NumActions bounds every Action.
	NumActions = iota
)

func (a Action) String() string {
	return [NumActions]string{"accept", "log", "aggregate", "expand", "rewrite", "strip", "reject", "drop"}[a]
}

// An Outcome is what became of one option.
type Outcome struct {
	Action Action
	// Reason is the first reason of the rule behind Action, or the name of the
	// anomaly that was repaired. A rewrite rule need not give one.
	Reason string
	// Value is the new value after a rewrite of an option that has one, and
	// Data the new body after any other rewrite.
	Value uint32
	Data  []byte
	// Refusal, unless it is NotRefused, says why the edit in Refused was not
	// made, and RefusedReason is that edit's reason.
	Refusal       Refusal
	Refused       Action
	RefusedReason string
	// Place and RefusedPlace are the rules that gave the two reasons, or nil.
	Place, RefusedPlace *policy.Place
	// Logs are the members of the option's log rule.
	Logs  []string
	rules *policy.Decision
}

// A Result is the judgement of one segment. It and all that it points to are
// valid until the engine's next call of Judge, and while Packet.Data is intact.
type Result struct {
	Verdict Verdict
	// Cause and Reason explain a verdict other than Accept, and Place is the rule
	// that gave the reason, or nil.
	Cause  Cause
	Reason string
	Place  *policy.Place
	// Data is the packet to send on, or nil when it is to go as it came.
	Data []byte
	// Reset, on some rejections, is an IP packet to send to the segment's
	// receiver, which holds state for the connection too.
	Reset []byte
	Steer Steer

	// Input is what policy was asked. After a bad_header anomaly only the
	// fields that could be read are set.
	Input policy.Input
	// Outcomes has one element for each of Input.Options.
	Outcomes []Outcome
	// Logs are the members of the segment's log rule.
	Logs  []string
	rules *policy.Decision
	// Note describes an edit that concerns the header as a whole. Refusal, if set, says
	// why that edit was not made.
	Note    string
	Refusal Refusal
	// Err is the policy's failure, if it failed.
	Err error
	// Cached and Evaluated count the questions that the cache and OPA answered.
	Cached, Evaluated int

	// SpaceIn and SpaceOut count the option bytes in use, of the header's 40,
	// before and after the edits. Padding is not counted.
	SpaceIn, SpaceOut int
	// Agreed has the features that became agreed with this segment.
	Agreed tcpopt.Set
	// Flow is the connection's state after this segment, or nil.
	Flow *state.Flow
}

// Notable reports whether anything happened but a plain accept.
func (r *Result) Notable() bool {
	if r.Verdict != Accept || r.Data != nil || r.Err != nil || r.Input.Anomalies != 0 || r.Note != "" || len(r.Logs) != 0 {
		return true
	}
	for i := range r.Outcomes {
		if o := &r.Outcomes[i]; o.Action != ActionAccept || o.Refusal != NotRefused {
			return true
		}
	}
	return false
}
