// Package replay runs the gateway's engine over a capture, on the capture's own
// clock and in bounded memory. A packet passes these stages:
//
//	duplicates    is it a packet that was just seen at another point?
//	connections   which connection and interfaces are its own?
//	gateway       would it be queued, and what is the judgement?
//	twins         is it one half of a dual handshake?
//	json, ladders, summary, hosts, input   tell the user
package replay

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"aggfw/internal/engine"
	"aggfw/internal/render/filter"
	"aggfw/internal/render/hosts"
	"aggfw/internal/render/report"
	"aggfw/internal/wire/capture"
	"aggfw/internal/wire/segment"
	"aggfw/policy"
)

// Options say what to replay against, and what to show.
type Options struct {
	// Name is the capture's, for messages.
	Name   string
	Engine engine.Config
	Policy *policy.Policy
	// Against, if set, is an older policy, and only what differs is shown.
	Against *policy.Policy
	// MTU is that of both interfaces.
	MTU int
	// Ifaces, if set, are the interfaces on the client's and the server's side.
	Ifaces [2]string
	// Decapsulate has the TCP inside tunnels and mirrors judged too.
	Decapsulate bool

	// JSON asks for lines of JSON in place of ladders and the summary, and All
	// for a ladder of each handshake, affected or not.
	JSON, All, Color bool
	// Hosts asks for a list of hosts in place of ladders, lines and tables.
	Hosts bool
	// Filter narrows what is reported, and what counts as a finding.
	Filter filter.Filter
	// Input, unless it is 0, asks only for the policy's input for that frame.
	Input int

	// Out gets the report, and Notices what must stay out of JSON.
	Out, Notices io.Writer
	// Write, if set, gets the capture as it would have left the gateway.
	Write io.Writer
	// Progress, if set, is a terminal. Size is the capture's, or 0 if not known.
	Progress io.Writer
	Size     int64
}

// maxHosts bounds the list of hosts.
const maxHosts = 64 << 10

// errDone ends a replay early, once Options.Input has been printed.
var errDone = errors.New("done")

type replay struct {
	Options
	out    *bufio.Writer
	stream *capture.Stream
	clock  clock
	// These are reused for each packet.
	segment          judgedSegment
	queued           engine.Packet
	scratch, encoded []byte
	record           report.Segment

	gateway, oldGateway *gateway
	duplicates          duplicates
	connections         connections
	ladders             ladders
	summary             summary
	match               *filter.Matcher
	hosts               *hosts.Table // nil unless they are asked for
	// inputErr says why the frame in Options.Input has no input.
	inputErr error
}

// Run replays a capture, and reports whether any connection is affected or, with Against,
// changes. Having judged nothing is a finding too, since it must not pass for a harmless
// policy. Even after an error it reports on what it has read. A capture that is cut off is
// no error.
func Run(ctx context.Context, in io.Reader, o Options) (found bool, err error) {
	bar := &progress{terminal: o.Progress, size: o.Size}
	defer bar.erase()
	r := &replay{Options: o, out: bufio.NewWriterSize(bar.above(o.Out), 64<<10)}
	if r.match, err = o.Filter.Parse(o.Engine.Catalog); err != nil {
		return false, err
	} else if o.Hosts {
		r.hosts = hosts.NewTable(maxHosts)
	}
	r.gateway, r.oldGateway = newGateway(o.Engine, o.Policy), newGateway(o.Engine, o.Against)
	r.ladders.out, r.ladders.ladder.Color = r.out, o.Color
	r.summary.options, r.summary.rules = map[optionKey]*optionCount{}, map[ruleKey]int{}
	r.connections.init()
	r.duplicates.init()

	src := &captureReader{ctx: ctx, in: in, neverBlocks: o.Size > 0, flush: r.flush, bar: bar}
	if r.stream, err = capture.NewStream(src, o.Write); err == nil {
		r.stream.Skipped, r.stream.Decapsulate = r.skipped, o.Decapsulate
		err = r.run()
	}
	if _, writing := errors.AsType[capture.WriteError](err); src.stopped != nil {
		err = src.stopped
	} else if err != nil && !writing {
		err = fmt.Errorf("%s: %w", o.Name, err)
	}
	if r.stream != nil && o.Input == 0 && (err == nil || r.stream.Frames() > 0) {
		r.ladders.flush(time.Time{})
		r.summarize(bar.above(o.Notices))
	}
	if flushErr := r.out.Flush(); err == nil {
		err = flushErr
	}
	return r.summary.judged == 0 || r.summary.changed > 0 || o.Against == nil && r.summary.affected > 0, err
}

func (r *replay) flush() error {
	if w, ok := r.Write.(interface{ Flush() error }); ok {
		if err := w.Flush(); err != nil {
			return err
		}
	}
	return r.out.Flush()
}

func (r *replay) run() error {
	for {
		p, err := r.stream.Next()
		if err == nil {
			err = r.processPacket(p)
		}
		switch ended := errors.Is(err, io.EOF) || errors.Is(err, capture.ErrCutOff); {
		case errors.Is(err, errDone):
			return nil
		case r.inputErr != nil:
			return r.inputErr
		case ended && r.Input != 0:
			return fmt.Errorf("there is no frame %d: the last is %d", r.Input, r.stream.Frames())
		case ended && r.stream.Frames() > 0 && r.summary.skips[capture.UnknownLink].frames == r.stream.Frames():
			return fmt.Errorf("link type %d is not supported: capture on an Ethernet interface, or with -i any", r.stream.UnknownLink())
		case ended:
			return nil
		case err != nil:
			return err
		}
	}
}

// A judgedSegment is one captured segment, with all that the stages learn of it.
type judgedSegment struct {
	*capture.Packet
	seg segment.Segment
	// ends are the hashes of its source and its destination.
	ends [2]uint64
	conn *connection
	// result is the judgement, and before that of the older policy, if any.
	result, before *engine.Result
	// changed says that the two differ in what they send on.
	changed bool
	// selected says that either of them passes the filter.
	selected bool
}

// A cachedVerdict is what is kept of a judgement, to apply it to later copies of
// the same packet.
type cachedVerdict struct {
	dropped bool
	edit    capture.Edit
	// record is the judgement in JSON, if that is to be printed.
	record []byte
}

func (r *replay) processPacket(p *capture.Packet) error {
	now := r.clock.at(p.Time)
	r.ladders.flush(now)
	s, queued := &r.segment, &r.queued
	*s, *queued = judgedSegment{Packet: p}, engine.Packet{Data: p.ZeroPadded(&r.scratch), Time: now}
	_ = s.seg.Parse(queued.Data) // a bad header is for the engine to judge
	s.ends = [2]uint64{hashEnd(s.seg.Src), hashEnd(s.seg.Dst)}
	inputWanted := r.stream.HasFrame(r.Input)

	first, same := r.duplicates.find(s)
	if same {
		r.summary.duplicates += p.Fragments
		r.applyVerdict(s, &first.cachedVerdict, first.frame)
		if inputWanted {
			return fmt.Errorf("frame %d is frame %d again, seen at another point: ask for that one", r.Input, first.frame)
		}
		return nil
	}
	network := r.connections.network(s)
	seen, seenBefore := r.gateway.sees(network, queued), r.oldGateway.sees(network, queued)
	if !seen && !seenBefore {
		r.summary.unqueued += p.Fragments
		if inputWanted {
			return fmt.Errorf("frame %d has no input: the gateway sees only SYNs, SYN-ACKs, inspect_kinds and watched connections", r.Input)
		}
		return nil
	}
	s.conn = r.connections.of(s, now)
	if s.extensionCut(r.Engine.Catalog) {
		r.stream.Skip(capture.ExtensionCut)
		return nil
	}
	queued.Data = p.AsQueued(&r.scratch)
	queued.In, queued.Out = s.conn.links(s, &r.Options)
	r.judge(s, network, queued, seen, seenBefore)
	r.connections.record(s)
	if inputWanted {
		return r.printInput(&s.result.Input, p.Frame)
	}

	verdict := cachedVerdict{dropped: s.result.Verdict != engine.Accept}
	if !verdict.dropped && s.result.Data != nil && r.Write != nil {
		verdict.edit = p.Edit(queued.Data, s.result.Data)
	}
	s.selected = r.match.Segment(s.result) || s.changed && r.match.Segment(s.before)
	if r.JSON && !r.Hosts && r.Input == 0 && s.selected && (r.Against == nil || s.changed) {
		r.encoded = r.appendRecord(r.encoded[:0], s)
		verdict.record = r.encoded
	}
	if first != nil { // a copy that something on the way has changed
		r.summary.duplicates += p.Fragments
		r.applyVerdict(s, &verdict, first.frame)
		return nil
	}
	r.duplicates.remember(s, verdict, now)
	r.applyVerdict(s, &verdict, 0)
	r.summary.count(s)
	r.addToReport(s, now)
	return nil
}

// addToReport keeps what the report at the end needs of a segment.
func (r *replay) addToReport(s *judgedSegment, now time.Time) {
	switch {
	case r.Hosts:
		// Options and actions select whole hosts, at the end.
		if r.match.Ends(s.seg.Src, s.seg.Dst) && (r.Against == nil || s.changed) {
			r.hosts.Record(s.Time, s.result)
		}
	case !r.JSON && r.Input == 0:
		if s.selected {
			r.summary.tabulate(s.result)
		}
		r.ladders.add(s, r.All, now)
	}
}

// applyVerdict writes and prints one copy of a packet.
func (r *replay) applyVerdict(s *judgedSegment, v *cachedVerdict, duplicateOf int) {
	if v.dropped {
		r.stream.Drop()
	} else if v.edit.Size() != 0 {
		r.stream.Replace(v.edit)
	}
	if len(v.record) != 0 {
		_, _ = r.out.Write(appendLine(r.out.AvailableBuffer(), s, v.record, duplicateOf)) // Flush has the error
	}
}

func (r *replay) skipped(frame int, why capture.Skip) {
	r.summary.skip(frame, why)
	if frame == r.Input {
		r.inputErr = fmt.Errorf("frame %d has no input, since it is skipped: %s", frame, r.explain(why))
	}
}
