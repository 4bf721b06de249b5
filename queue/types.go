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
	// First is the first queue number, and Workers the number of queues. If another
	// program's rule names one of them, the next free numbers are taken.
	First   uint16
	Workers int
	// Length is about the number of handshake segments that may wait in each
	// queue. Fewer long packets fit.
	Length uint32
	// Priority is that of the chains that queue.
	Priority int32
	// MarkBit is ignored: no mark is used. Label is the lowest of the four conntrack
	// labels with which the first release steered, and is read once, to take over the
	// connections that it watched.
	MarkBit, Label uint8
	// NoConntrack keeps the rules from turning connection tracking on. Unless another
	// program does, fragments then come one by one.
	NoConntrack bool
	// ProtectTable keeps other programs from flushing or changing the table while the
	// Queue is open, if the kernel can: see Stats.Protected.
	ProtectTable bool
	// InspectKinds are the TCP option kinds that get any segment queued.
	InspectKinds []uint8
	// OutPortOnDemand leaves Packet.OutPort empty where the kernel would have to be asked
	// for it, until the Handler calls Packet.LookUpOutPort.
	OutPortOnDemand bool
	// ResetsPerSecond bounds the rejections that are answered. The rest only
	// drop, as all do if it is zero.
	ResetsPerSecond int
	// StuckAfter is how long a Handler may keep a packet waiting, once it is
	// read, before its worker counts as stuck. Zero means two seconds.
	StuckAfter time.Duration
	// Logger may be nil.
	Logger *slog.Logger
}

// A Link is a network interface. The zero value stands for none, as for the
// outgoing interface in the input hook.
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
	// InPort and OutPort name the ports, where In or Out is a bridge. OutPort is known
	// only if the packet stays on its bridge, and that has learnt where its receiver is.
	// See also Config.OutPortOnDemand.
	InPort, OutPort string
	// Local says that this host made the packet. Routed says that this host is forwarding
	// it, and has decremented its TTL.
	Local, Routed bool
	// Watched says that a Watch or a Follow holds for these addresses and ports, and
	// Followed that it is a Follow.
	Watched, Followed bool

	paths  *paths
	queued *queued
	// outPortPending says that LookUpOutPort has yet to ask the bridge.
	outPortPending bool
}

// PathMTU returns the MTU from which the kernel's own clamp would take the MSS: the
// smaller of the packet's route and the route back. It is 0 if there is neither. The
// kernel is asked about each new pair of addresses, which takes a few microseconds.
func (p *Packet) PathMTU() int {
	if p.paths == nil {
		return 0
	}
	return p.paths.mtu(p.queued, p.Time)
}

// LookUpOutPort fills in OutPort, which is needed only with Config.OutPortOnDemand. For
// a frame whose bridge has yet to choose the port, the first call makes two netlink
// requests. Any other call costs nothing.
func (p *Packet) LookUpOutPort() {
	if p.outPortPending {
		p.outPortPending = false
		p.OutPort = p.paths.names.get(p.paths.ports.receiversPort(p.queued)).Name
	}
}

// An Action is what becomes of a packet.
type Action uint8

// The actions.
const (
	Accept Action = iota
	Drop
	// Reject discards the packet, and sends its sender a reset.
	Reject
)

// Steer is a change in which of a connection's later segments are queued. The
// table keeps it, so it outlives the process. It ends two minutes after the
// connection closes or fails to open, or after five days of silence.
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
	// Reset, with Reject, is an IP packet whose segment goes to the receiver in the
	// rejected one's place.
	Reset []byte
	// Signed, with Reject, says that the ends sign their segments, and so will ignore
	// the resets.
	Signed bool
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
	// Protected says that Config.ProtectTable is in force.
	Protected bool
	Workers   []WorkerStats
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
	// Packets counts the packets that the kernel delivered.
	Packets uint64
	// KernelDrops counts the packets for which the queue had no room. The kernel drops
	// them if FailClosed is set, and otherwise lets them pass unjudged.
	KernelDrops uint64
	// Panics counts the Handler's panics.
	Panics uint64
	// Unjudged counts the delivered packets that did not get a Handler's verdict:
	// after a panic, behind a stuck Handler, or for being too long to copy whole.
	Unjudged uint64
	// LateVerdicts counts the verdicts for packets that the kernel had discarded, as it
	// does when an interface or anyone's base chain goes away.
	LateVerdicts uint64
	// Resets counts the rejections that were answered, and ResetsLimited those
	// that only dropped. ResetErrors counts each reset that could not be sent.
	Resets, ResetsLimited, ResetErrors uint64
	// ResetsUnsigned counts, in place of Resets, those whose Verdict was Signed.
	ResetsUnsigned uint64
	// Stuck says that the Handler has overrun StuckAfter, and not yet returned.
	Stuck bool
}
