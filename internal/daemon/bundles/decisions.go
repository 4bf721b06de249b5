package bundles

import (
	"context"
	"encoding/json"
	"log/slog"
	"slices"
	"time"

	"github.com/google/uuid"
	"github.com/open-policy-agent/opa/v1/plugins/logs"
	"github.com/open-policy-agent/opa/v1/server"
	"github.com/open-policy-agent/opa/v1/storage"
	"github.com/open-policy-agent/opa/v1/util"

	"aggfw/internal/engine"
	"aggfw/internal/render/report"
	"aggfw/policy"
)

const (
	// decisionBacklog is how many sampled decisions may wait for the plugin.
	decisionBacklog = 1024
	// maskTimeout bounds a bundle's mask and drop rules on one decision.
	maskTimeout = 5 * time.Second
)

// LogDecision offers a judgement to the decision log. It never blocks, and
// allocates only for those that it samples. Workers may call it at once, and a
// nil Service logs nothing.
func (s *Service) LogDecision(at time.Time, r *engine.Result) {
	if s != nil && s.decisions != nil {
		s.decisions.offer(at, r)
	}
}

// A decision is a judgement, copied off the packet path.
type decision struct {
	at        time.Time
	input     policy.Input
	result    report.Segment
	revisions map[string]string
}

// A decisionLog hands a sample of the judgements to OPA's plugin.
type decisionLog struct {
	plugin  *logs.Plugin
	store   *checkedStore
	log     *slog.Logger
	dryRun  bool
	started time.Time
	sampler sampler
	backlog chan *decision
}

func newDecisionLog(plugin *logs.Plugin, store *checkedStore, perSecond float64, opts Options) *decisionLog {
	return &decisionLog{
		plugin: plugin, store: store, log: opts.Logger, dryRun: opts.DryRun, started: time.Now(),
		sampler: sampler{interval: time.Duration(float64(time.Second) / perSecond)},
		backlog: make(chan *decision, decisionBacklog),
	}
}

func (l *decisionLog) offer(at time.Time, r *engine.Result) {
	if len(l.backlog) == cap(l.backlog) || !l.sampler.take(time.Since(l.started), r.Notable()) {
		return
	}
	d := &decision{at: at, input: r.Input, result: report.Of(r), revisions: l.store.active.Load().revisions}
	d.input.Options = nil // they point into the packet, and the result has them
	d.input.RawOptions = slices.Clone(r.Input.RawOptions)
	select {
	case l.backlog <- d:
	default:
	}
}

// run logs decisions until ctx ends, and then those that were waiting.
func (l *decisionLog) run(ctx context.Context) {
	for {
		select {
		case d := <-l.backlog:
			l.write(d)
		case <-ctx.Done():
			for end := time.Now().Add(stopTimeout / 2); len(l.backlog) > 0 && time.Now().Before(end); {
				l.write(<-l.backlog)
			}
			return
		}
	}
}

func (l *decisionLog) write(d *decision) {
	ctx, cancel := context.WithTimeout(context.Background(), maskTimeout)
	defer cancel()
	event, err := l.event(d)
	if err == nil {
		err = storage.Txn(ctx, l.store, storage.TransactionParams{}, func(txn storage.Transaction) error {
			event.Txn = txn
			return l.plugin.Log(ctx, event)
		})
	}
	if err != nil {
		l.log.Warn("cannot log a decision", "error", err)
	}
}

func (l *decisionLog) event(d *decision) (*server.Info, error) {
	var input map[string]any
	if err := util.UnmarshalJSON(d.input.SegmentJSON(), &input); err != nil {
		return nil, err
	}
	text, err := json.Marshal(d.result)
	if err != nil {
		return nil, err
	}
	var result map[string]any
	if err := util.UnmarshalJSON(text, &result); err != nil {
		return nil, err
	}
	// Remove what the event has twice, so that a mask rule on one field hides the value.
	for _, key := range []string{"client", "server", "phase", "from", "anomalies"} {
		delete(result, key)
	}
	delete(input, "source")
	delete(input, "destination")
	if l.dryRun {
		result["dry_run"] = true
	}
	event := &server.Info{
		DecisionID: uuid.NewString(), Path: "aggfw", Timestamp: d.at.UTC(),
		Input: new(any(input)), Results: new(any(result)), Bundles: map[string]server.BundleInfo{},
	}
	for name, revision := range d.revisions {
		event.Bundles[name] = server.BundleInfo{Revision: revision}
	}
	return event, nil
}
