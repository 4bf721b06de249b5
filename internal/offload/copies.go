package offload

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"iter"
	"net/netip"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"aggfw/internal/engine"
	"aggfw/internal/netfilter/extension"
	"aggfw/internal/netfilter/nflog"
	"aggfw/internal/offload/program"
	"aggfw/internal/offload/ruleset"
	"aggfw/internal/wire/segment"
	"aggfw/state"
)

// copies follows the segments that the kernel copies to the daemon. An engine of its
// own judges them after the fact, and no verdict waits for it.
type copies struct {
	// reader is nil if the group could not be had.
	reader *nflog.Reader
	paths  extension.Paths
	pool   *engine.Pool
	packet engine.Packet
	// expected has the engine's word on segments whose second copy is still to come.
	expected map[segmentID]outcome
	warnings *rate.Limiter

	copied, audited, mismatches atomic.Uint64
}

const (
	// copyLength holds the headers of any segment that the kernel judges.
	copyLength = segment.IPv6HeaderLen + segment.HeaderLen + segment.MaxOptionsLen
	// copiedHandshakes bounds what flows can list of them.
	copiedHandshakes = 1 << 16
	// maxExpected bounds the first copies whose second was lost.
	maxExpected = 1 << 10
)

type segmentID struct {
	src, dst netip.AddrPort
	seq      uint32
}

// A outcome is what leaves the gateway: nothing, or a header that ends with these bytes.
type outcome struct {
	dropped bool
	// tail is the urgent pointer, which the rules borrow, and the options.
	tail [2 + segment.MaxOptionsLen]byte
	len  int
}

func passed(seg *segment.Segment) (f outcome) {
	f.len = copy(f.tail[:], seg.TCP()[segment.HeaderLen-2:])
	return f
}

func (f outcome) String() string {
	if f.dropped {
		return "dropped"
	}
	return fmt.Sprintf("urgent pointer %x, options %x", f.tail[:2], f.tail[2:f.len])
}

func (k *Kernel) openCopies() (err error) {
	c, cfg := &k.copies, k.cfg.Engine
	cfg.State.Handshakes, cfg.State.Connections = copiedHandshakes, 1
	c.pool, c.expected, c.warnings = engine.NewPool(cfg, 1, k.pool.Policy()), map[segmentID]outcome{}, rate.NewLimiter(1, 10)
	c.pool.SetGeneration(k.pool.Generation())
	if c.paths, err = k.table.OpenPaths(); err != nil {
		return err
	}
	k.parts = append(k.parts, c.paths)
	if c.reader, err = nflog.Open(ruleset.CopyGroup, copyLength); err != nil {
		k.log.Warn("what the kernel judges will be counted, but missing from flows, watch and the logs: cannot bind its NFLOG group",
			"group", ruleset.CopyGroup, "error", err)
		return nil
	}
	k.parts = append(k.parts, c.reader)
	return nil
}

// A Reporter is told of the engine's judgement of each copy.
type Reporter interface {
	// NeedsPathMTU says whether a report will show path_mss.
	NeedsPathMTU() bool
	Report(*engine.Packet, *engine.Result)
}

// Run reports and audits the copies until ctx ends. It also reads the counters now and
// then, so that little is lost if another program flushes the table.
func (k *Kernel) Run(ctx context.Context, to Reporter) {
	const interval = 10 * time.Second
	done := make(chan struct{})
	go func() {
		defer close(done)
		for k.copies.reader != nil {
			switch err := k.copies.reader.Read(func(p *nflog.Packet) { k.receive(p, to) }); {
			case errors.Is(err, nflog.ErrLost):
				clear(k.copies.expected) // or a repeat's second copy could meet an earlier segment's first
			case err != nil:
				return
			}
		}
	}()
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for ctx.Err() == nil {
		select {
		case <-ticker.C:
			k.readCounters()
		case <-ctx.Done():
		}
	}
	if k.copies.reader != nil {
		k.copies.reader.Close()
	}
	<-done
}

func (k *Kernel) receive(p *nflog.Packet, to Reporter) {
	var seg segment.Segment
	if seg.Parse(p.Data) != nil {
		return
	}
	switch id := (segmentID{seg.Src, seg.Dst, seg.Seq}); string(p.Prefix) {
	case ruleset.Passed:
		k.audit(id, passed(&seg))
	case ruleset.Dropped:
		k.audit(id, outcome{dropped: true})
	default:
		k.judge(id, p, &seg, to)
	}
}

// judge deals with the copy of a segment as it came.
func (k *Kernel) judge(id segmentID, p *nflog.Packet, seg *segment.Segment, to Reporter) {
	k.AwaitReload()
	c := &k.copies
	name, audited := bytes.CutSuffix(p.Prefix, []byte(ruleset.Audited))
	l := k.find(func(rules *ruleset.Ruleset, _ *program.Program) bool { return rules.Name == string(name) })
	if l == nil { // it is from before the start
		return
	}
	c.pool.SetGeneration(k.current().generation)
	path := c.paths.Of(p, l.program.Policy.ReadsPathMSS() || to.NeedsPathMTU())
	c.packet = engine.Packet{
		Data: p.Data, Time: time.Now(), PathMTU: path.MTU, Local: path.Local, Routed: path.Routed,
		In:  engine.Link{Name: path.In, MTU: path.InMTU, BridgePort: path.InPort},
		Out: engine.Link{Name: path.Out, MTU: path.OutMTU, BridgePort: path.OutPort},
	}
	r := c.pool.Engine(0).JudgeUnder(l.generation, &c.packet)
	to.Report(&c.packet, r)
	c.copied.Add(1)

	if len(c.expected) >= maxExpected {
		clear(c.expected)
	}
	switch {
	case !audited:
	case r.Err != nil: // such as a timeout, which says nothing of the kernel
	case r.Verdict != engine.Accept && !k.cfg.Engine.DryRun:
		c.expected[id] = outcome{dropped: true}
	case r.Data == nil || k.cfg.Engine.DryRun || seg.Parse(r.Data) == nil:
		c.expected[id] = passed(seg)
	}
}

// audit compares what the kernel did with a segment to what the engine would have.
func (k *Kernel) audit(id segmentID, actual outcome) {
	c := &k.copies
	expected, ok := c.expected[id]
	if !ok {
		return
	}
	delete(c.expected, id)
	if expected != actual {
		c.mismatches.Add(1)
		if c.warnings.Allow() {
			k.log.Error("the kernel and the engine disagree; set offload to false, and report this",
				"from", id.src.String(), "to", id.dst.String(), "kernel", actual.String(), "engine", expected.String())
		}
	}
	c.audited.Add(1)
}

// Flows yields the flows of the workers' pool, and then those of the other handshakes
// that were copied.
func (k *Kernel) Flows(now time.Time) iter.Seq[engine.Flow] {
	return func(yield func(engine.Flow) bool) {
		takenOver := map[state.Key]bool{}
		for f := range k.pool.Flows(now) {
			if takenOver[f.Key] = true; !yield(f) {
				return
			}
		}
		for f := range k.copies.pool.Flows(now) {
			if !takenOver[f.Key] && !yield(f) {
				return
			}
		}
	}
}
