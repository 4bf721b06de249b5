package policy

import (
	"context"
	"slices"

	"github.com/open-policy-agent/opa/v1/ast"
	"github.com/open-policy-agent/opa/v1/metrics"
	"github.com/open-policy-agent/opa/v1/topdown"

	"aggfw/internal/offload/survey"
	"aggfw/internal/wire/tcpopt"
	"aggfw/policy/internal/analysis"
	"aggfw/policy/internal/field"
)

// The analysis knows what a rule can read. Trying every combination of those fields would
// take too long: a rule about one scanner's fingerprint would multiply all segments by the
// classes of four fields. So this file finds what the rules do read for one segment, by
// watching OPA. An evaluation that never reads a field has the same result for all its
// values.

// tracedFields are those that survey.Fields can name.
const tracedFields = field.Ports | field.Ifaces | 1<<field.TTL | 1<<field.DontFragment | 1<<field.Flags | 1<<field.Window |
	1<<field.PathMSS | 1<<field.Value | historyFields

// A tracing is what has been seen of the evaluations under one plan.
type tracing struct {
	// queries are the rules to watch, and assumed is what the others can read.
	queries []tracedQuery
	assumed field.Set
	// reads has each set of fields that an evaluation has read. seen has, for each, the
	// keys of those evaluations, and whether a rule that reads the history fired.
	reads []field.Set
	seen  map[string]bool
}

type tracedQuery struct {
	body         ast.Body
	readsHistory bool
}

func newTracing(q *question, p *analysis.Plan) tracing {
	const maxQueries = 64 // each is run for every trace, without OPA's index
	t := tracing{seen: map[string]bool{}}
	for _, root := range q.roots {
		if !slices.Contains(p.Live, root) {
			continue
		}
		r := analysis.NewPlan([]*analysis.Definition{root}).Reads
		switch fields := (r.Whole | r.Classed) & (p.Whole | p.Classed); {
		case fields&tracedFields == 0:
		case r.Whole&field.Volatile != 0 || len(t.queries) == maxQueries:
			t.assumed |= fields // two evaluations with one key may read different fields
		default:
			t.queries = append(t.queries, tracedQuery{q.definitions[root.Rule].query, fields&historyFields != 0})
		}
	}
	return t
}

// fieldsRead returns the fields on which the answer for an option, or with nil for the
// segment, may depend, and whether a rule that reads the history may fire.
func (s *surveyor) fieldsRead(p *surveyedPlan, in *Input, o *tcpopt.Option) (_ field.Set, firedOnHistory bool) {
	t := &p.tracing
	if firedOnHistory = t.assumed&historyFields != 0; t.queries == nil {
		return t.assumed, firedOnHistory
	}
	key := func(i int) []byte {
		r := only(p.Reads, t.reads[i]|1<<field.Shape)
		r.Whole &^= field.Volatile
		s.key.start(uint16(i))
		s.key.add(visible(r, o), in, o)
		return s.key.bytes
	}
	for i, read := range t.reads {
		if fired, seen := t.seen[string(key(i))]; seen {
			return read | t.assumed, firedOnHistory || fired
		}
	}
	s.out.Evaluations++
	read, fired := s.policy.trace(t.queries, document(in.segmentItems(s.policy.analysis.Named), o))
	if !slices.Contains(t.reads, read) {
		t.reads = append(t.reads, read)
	}
	t.seen[string(key(slices.Index(t.reads, read)))] = fired
	return read | t.assumed, firedOnHistory || fired
}

// trace returns the fields that some queries look at. OPA's index is off, since it looks
// at fields too, and does not tell.
func (p *Policy) trace(queries []tracedQuery, input *ast.Term) (_ field.Set, firedOnHistory bool) {
	const steps = 1_000_000
	ctx, all := context.Background(), field.Input.Leaves()
	txn, err := p.store.NewTransaction(ctx)
	if err != nil {
		return all, true
	}
	defer p.store.Abort(ctx, txn)
	tracer, budget, helpers := new(readTracer), &analysis.Budget{Steps: steps}, topdown.NewVirtualCache()
	for _, query := range queries {
		err := topdown.NewQuery(query.body).WithCompiler(p.compiler).WithStore(p.store).WithTransaction(txn).WithBuiltins(p.builtins).
			WithInput(input).WithCancel(budget).WithMetrics(metrics.NoOp()).WithVirtualCache(helpers).WithStrictBuiltinErrors(true).
			WithIndexing(false).WithQueryTracer(tracer).Iter(ctx, func(topdown.QueryResult) error {
			firedOnHistory = firedOnHistory || query.readsHistory
			return nil
		})
		if err != nil {
			return all, true
		}
	}
	return tracer.read, firedOnHistory
}

// A readTracer notes the fields that each expression names, as OPA comes to it. In a
// compiled rule nothing but an expression refers to the input.
type readTracer struct{ read field.Set }

func (*readTracer) Enabled() bool               { return true }
func (*readTracer) Config() topdown.TraceConfig { return topdown.TraceConfig{} }

func (t *readTracer) TraceEvent(e topdown.Event) {
	expr, ok := e.Node.(*ast.Expr)
	if !ok || e.Op != topdown.EvalOp {
		return
	}
	ast.WalkRefs(expr, func(ref ast.Ref) bool {
		if !ref.HasPrefix(ast.InputRootRef) {
			return false
		}
		f := field.Input
		for _, step := range ref[1:] {
			key, _ := step.Value.(ast.String)
			child, ok := f.Child(string(key))
			if !ok {
				break
			}
			f = child
		}
		t.read |= f.Leaves()
		return false
	})
}

// surveyFields translates the fields that were read for an option, or for the segment.
func surveyFields(read field.Set, in *Input, o *tcpopt.Option) (fields survey.Fields) {
	client, server := field.Client.Leaves()|field.Source.Leaves(), field.Server.Leaves()|field.Destination.Leaves()
	if in.From == tcpopt.Server {
		client, server = field.Client.Leaves()|field.Destination.Leaves(), field.Server.Leaves()|field.Source.Leaves()
	}
	note := func(as survey.Fields, of field.Set) {
		if read&of != 0 {
			fields |= as
		}
	}
	note(survey.ClientPort, client&field.Ports)
	note(survey.ServerPort, server&field.Ports)
	note(survey.ClientIface, client&field.Ifaces)
	note(survey.ServerIface, server&field.Ifaces)
	note(survey.TTL, 1<<field.TTL)
	note(survey.DontFragment, 1<<field.DontFragment)
	note(survey.Flags, 1<<field.Flags)
	note(survey.Window, 1<<field.Window)
	note(survey.PathMSS, 1<<field.PathMSS)
	note(survey.Negotiation, field.Negotiation.Leaves())
	note(survey.Anomalies, 1<<field.Anomalies)
	if o != nil && o.Feature == tcpopt.MSS {
		note(survey.MSS, 1<<field.Value)
	} else if o != nil && o.Feature == tcpopt.WindowScale {
		note(survey.Scale, 1<<field.Value)
	}
	return fields
}
