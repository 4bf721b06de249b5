package queue

import (
	"log/slog"
	"time"
)

// Config says which segments to queue, and which of the kernel's numbers to use.
type Config struct {
	// Forward, Input and Output choose the netfilter hooks. One at least is needed.
	Forward, Input, Output bool
	// FailClosed drops the packets that cannot be judged. Otherwise they pass.
	FailClosed bool
	// First is the first queue number, and Workers the number of queues.
	First   uint16
	Workers int
	// Length is about the number of handshake segments that may wait in each
	// queue. Fewer long packets fit.
	Length uint32
	// Priority is that of the chains that queue. The next one is used too.
	Priority int32
	// MarkBit is the lowest of three packet-mark bits, and Label the lowest of
	// four conntrack labels.
	MarkBit, Label uint8
	// InspectKinds are the TCP option kinds that get any segment queued.
	InspectKinds []uint8
	// ResetsPerSecond bounds the rejections that are answered. The rest only
	// drop, as all do if it is zero.
	ResetsPerSecond int
	// StuckAfter is how long a Handler may keep a packet waiting, once it is
	// read, before its worker counts as stuck. Zero means two seconds.
	StuckAfter time.Duration
	// Logger may be nil.
	Logger *slog.Logger
}

// A Link is a network interface. The zero value stands for none, as for the way
// out of a packet in the input hook.
type Link struct {
	Name string
	MTU  int
}

// A Packet is one queued segment. It is valid until Handle returns.
type Packet struct {
	// Data is the whole IP packet, reassembled and with finished checksums.
	Data    []byte
	Time    time.Time
	In, Out Link
	// Followed says that the kernel holds a Follow for this connection.
	Followed bool
}

// An Action is what becomes of a packet.
type Action uint8

// The actions.
const (
	Accept Action = iota
	Drop
	// Reject discards the packet, and has the kernel send its sender a reset.
	Reject
)

// Steer is a change in which of a connection's later segments are queued. The
// kernel keeps it with the connection, so it outlives the process.
type Steer uint8

// The changes.
const (
	AsBefore Steer = iota
	Watch          // queue them all
	Follow         // queue them all, and set Packet.Followed on them
	Release        // leave them to the kernel again
)

// A Verdict answers a Packet. Its slices must stay intact until the Handler's
// next call.
type Verdict struct {
	Action Action
	// Data, with Accept, replaces the packet unless it is nil.
	Data []byte
	// Reset, with Reject, is an IP packet to send to the rejected one's receiver.
	Reset []byte
	// Steer counts with Accept only.
	Steer Steer
}

// A Handler judges the packets of one worker, one at a time. Both directions of
// a connection reach the same Handler.
type Handler interface {
	Handle(*Packet) Verdict
}

// Steering is the way in which the rules hand a packet to a queue.
type Steering string

// The ways.
const (
	Native  Steering = "native"  // the nftables queue expression
	Xtables Steering = "xtables" // the NFQUEUE target, through nft_compat
)

// Stats are a Queue's counts since Open.
type Stats struct {
	Steering Steering
	Workers  []WorkerStats
	// Restores counts the times that the table was put back after another
	// program changed it.
	Restores uint64
}

// WorkerStats are the counts of one worker and its queue.
type WorkerStats struct {
	Queue uint16
	// Depth is about the number of packets that wait for a verdict now. A long
	// one counts as several.
	Depth uint64
	// Packets counts those that the kernel delivered.
	Packets uint64
	// KernelDrops counts those for which the queue had no room. The kernel drops
	// them if FailClosed is set, and otherwise lets them pass unjudged.
	KernelDrops uint64
	// Panics counts the Handler's.
	Panics uint64
	// Unjudged counts the delivered packets that did not get a Handler's verdict:
	// after a panic, behind a stuck Handler, or for being too long to copy whole.
	Unjudged uint64
	// LateVerdicts counts those for packets that the kernel had discarded, as it
	// does when an interface or anyone's base chain goes away.
	LateVerdicts uint64
	// Resets counts the rejections that were answered, and ResetsLimited those
	// that only dropped. ResetErrors counts each Verdict.Reset that was not sent.
	Resets, ResetsLimited, ResetErrors uint64
	// Stuck says that the Handler has overrun StuckAfter, and not yet returned.
	Stuck bool
}
