package gateway

import (
	"aggfw/internal/daemon/admin"
	"aggfw/internal/daemon/bundles"
	"aggfw/internal/engine"
	"aggfw/internal/offload"
	"aggfw/internal/render/hosts"
	"aggfw/internal/wire/tcpopt"
	"aggfw/queue"
)

// A worker is the queue.Handler of one queue. For an accepted segment, edited or not, it
// allocates nothing and writes to no memory that another worker shares.
type worker struct {
	*shared
	engine   *engine.Engine
	packet   engine.Packet
	counters counters
	handover *offload.Handover // nil without offload
	// These say that a policy has needed the path's MTU, or a bridge port. They stay set,
	// for the connections that keep that policy.
	policyNeededMTU, policyNeededPort bool
	hosts                             *hosts.Table
}

// shared is what all workers have in common.
type shared struct {
	pool    *engine.Pool
	dryRun  bool
	log     *segmentLog
	hub     *admin.Hub
	bundles *bundles.Service // may be nil
	observe func(*engine.Packet, *engine.Result)
	kernel  *offload.Kernel // may be nil
}

var (
	actions = [...]queue.Action{engine.Accept: queue.Accept, engine.Drop: queue.Drop, engine.Reject: queue.Reject}
	steers  = [...]queue.Steer{
		engine.SteerAsBefore: queue.AsBefore, engine.SteerWatch: queue.Watch,
		engine.SteerFollow: queue.Follow, engine.SteerRelease: queue.Release,
	}
)

func engineLink(l queue.Link, port string) engine.Link {
	return engine.Link{Name: l.Name, MTU: l.MTU, BridgePort: port}
}

// needsPathMTU reports whether a policy or a report will use the path's MTU. The kernel
// takes as long to find a route as the engine takes for several segments.
func (w *worker) needsPathMTU() bool {
	if !w.policyNeededMTU {
		p := w.pool.Policy()
		w.policyNeededMTU = p.ReadsPathMSS() || p.Stateful() // a translation must fit the path
	}
	return w.policyNeededMTU || w.NeedsPathMTU()
}

// needsOutPort reports whether a policy or a decision log may use the bridge port by
// which a packet leaves. Finding that port takes two netlink requests.
func (w *worker) needsOutPort() bool {
	w.policyNeededPort = w.policyNeededPort || w.pool.Policy().ReadsBridgePort()
	return w.policyNeededPort || w.bundles != nil || w.observe != nil
}

// Handle judges a packet, reports it, and returns what the kernel is to do.
func (w *worker) Handle(p *queue.Packet) queue.Verdict {
	if w.kernel != nil {
		w.kernel.AwaitReload()
	}
	if w.needsOutPort() {
		p.LookUpOutPort()
	}
	w.packet = engine.Packet{
		Data: p.Data, Time: p.Time, In: engineLink(p.In, p.InPort), Out: engineLink(p.Out, p.OutPort),
		Local: p.Local, Routed: p.Routed, Watched: p.Watched, Followed: p.Followed,
	}
	if w.needsPathMTU() {
		w.packet.PathMTU = p.PathMTU()
	}
	if w.handover != nil {
		w.handover.Replay(&w.packet)
	}
	r := w.engine.Judge(&w.packet)
	w.counters.count(r)
	w.Report(&w.packet, r)

	if w.dryRun {
		// A dry run still steers, so that it sees the segments that a real run would.
		return queue.Verdict{Action: queue.Accept, Steer: steers[r.Steer]}
	}
	return queue.Verdict{
		Action: actions[r.Verdict], Data: r.Data, Steer: steers[r.Steer],
		Reset: r.Reset, Signed: r.Input.Present&tcpopt.Signatures != 0,
	}
}

// Report passes a result to the hosts table, the log, the watchers, the decision log and
// the observer.
func (w *worker) Report(p *engine.Packet, r *engine.Result) {
	w.hosts.Record(p.Time, r)
	w.log.record(p.Time, r)
	w.hub.Publish(p.Time, r)
	w.bundles.LogDecision(p.Time, r)
	if w.observe != nil {
		w.observe(p, r)
	}
}
