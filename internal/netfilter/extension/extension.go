// Package extension is how another part of aggfw adds rules to the table that
// package queue keeps. It is apart from that package to stay out of its public API.
package extension

import (
	"github.com/mdlayher/netlink"

	"aggfw/internal/netfilter/nflog"
)

// A Provider is a queue.Handler that may have an Extension for the table.
type Provider interface {
	// Extension returns nil if there is none.
	Extension() Extension
}

// An Extension is some chains and sets that see a segment before it is queued.
type Extension interface {
	// Attach is called before any other method.
	Attach(Table) error
	Chains() Chains
	// Install returns the changes that add it all to a table that lacks it. The table
	// is locked meanwhile, as during Table.Commit.
	Install() []netlink.Message
	// Refused is called when the kernel rejects the first installation of the table. It
	// reports whether Install will now leave something out, so that a retry may succeed.
	Refused(error) bool
}

// Chains names those of an Extension to which the table jumps.
type Chains struct {
	// Routed gets each segment that is bound for the queue in the forward and output hooks,
	// and Unrouted in the others, unless its connection is watched. It may give a verdict.
	Routed, Unrouted string
	// Queued gets each segment that is queued after all, and must return it.
	Queued string
}

// A Table is the table of a queue.Queue.
type Table interface {
	Name() string
	// Commit makes changes in one transaction. If they are made it calls done, before
	// any Install.
	Commit(changes []netlink.Message, done func()) error
	OpenPaths() (Paths, error)
}

// Paths looks up a logged packet's interfaces and MTUs, as a queue.Handler would get them.
// It is not safe for concurrent use.
type Paths interface {
	Of(p *nflog.Packet, withMTU bool) Path
	Close() error
}

// A Path has the fields of queue.Packet that describe a packet's interfaces and route.
type Path struct {
	In, Out, InPort, OutPort string
	InMTU, OutMTU, MTU       int
	Local, Routed            bool
}
