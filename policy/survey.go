package policy

import (
	"maps"
	"net/netip"
	"slices"

	"aggfw/internal/offload/survey"
	"aggfw/internal/wire/tcpopt"
	"aggfw/policy/internal/analysis"
	"aggfw/policy/internal/field"
)

func init() {
	survey.Of = func(p survey.Policy, options []string) *survey.Survey {
		return p.(*Policy).survey(options) //nolint:forcetypeassert // see survey.Policy
	}
}

// A surveyor tells offload's compiler what the decision cache knows: which segments must
// get the same answers.
type surveyor struct {
	policy *Policy
	out    *survey.Survey
	// reads is by phase, and values has what is read of each option's value.
	reads  [tcpopt.PhaseSYNACK + 1]analysis.Reads
	values map[tcpopt.Feature]analysis.Reads

	rules   map[*analysis.Definition]*survey.Rule
	byPlace map[*Place]*survey.Rule
	// plans is by phase, option and subtype. The segment has the last place.
	plans     [tcpopt.PhaseSYNACK + 1][tcpopt.MaxFeatures + 1][2]*surveyedPlan
	obstacles map[obstacleKey]*survey.Obstacle
	key       key
	evaluator *Evaluator
}

type surveyedPlan struct {
	analysis.Plan
	keyed   analysis.Reads
	tracing tracing
}

type obstacleKey struct {
	plan    *surveyedPlan
	hasData bool
	key     string
}

func (p *Policy) survey(options []string) *survey.Survey {
	const cacheSize = 1 << 16
	s := &surveyor{
		policy: p, values: map[tcpopt.Feature]analysis.Reads{}, key: key{analysis: p.analysis},
		rules: map[*analysis.Definition]*survey.Rule{}, byPlace: map[*Place]*survey.Rule{},
		obstacles: map[obstacleKey]*survey.Obstacle{},
		evaluator: p.NewEvaluator(0, cacheSize),
	}
	out := &survey.Survey{Examine: s.examine, Fired: s.fired}
	if s.out = out; p.analysis == nil {
		return out
	}
	out.Rules = s.listRules()
	s.findReads(options)

	for side := range tcpopt.Server + 1 {
		out.Networks[side] = s.networks(s.ofSide(side, field.Addresses))
		out.Ports[side] = s.number(s.ofSide(side, field.Ports))
		out.Ifaces[side] = s.text(s.ofSide(side, field.Ifaces))
	}
	all := union(s.reads[tcpopt.PhaseSYN], s.reads[tcpopt.PhaseSYNACK])
	out.TTL, out.Window = s.number(only(all, 1<<field.TTL)), s.number(only(all, 1<<field.Window))
	out.MSS, out.Scale = s.number(s.values[tcpopt.MSS]), s.number(s.values[tcpopt.WindowScale])
	out.Layout = s.text(only(all, 1<<field.Layout))
	if all.Classed.Has(field.Data) {
		out.Bodies = slices.Sorted(maps.Keys(p.analysis.Bodies))
	}
	read := all.Whole | all.Classed
	out.BridgePort, out.Negotiation = read&field.BridgePorts != 0, read&field.Negotiation.Leaves() != 0
	out.DontFragment, out.Flags = read.Has(field.DontFragment), read.Has(field.Flags)
	out.PathMSS = read.Has(field.PathMSS) && p.readsPathMSS
	out.PathMSSOnlyClamps = out.PathMSS && p.pathMSSOnlyClamps()
	return out
}

const historyFields field.Set = 1<<field.Offered | 1<<field.Agreed | 1<<field.Anomalies

func union(a, b analysis.Reads) analysis.Reads {
	return analysis.Reads{Whole: a.Whole | b.Whole, Classed: a.Classed | b.Classed}
}

func only(r analysis.Reads, fields field.Set) analysis.Reads {
	return analysis.Reads{Whole: r.Whole & fields, Classed: r.Classed & fields}
}

func (s *surveyor) listRules() (list []*survey.Rule) {
	const manyValued = field.Ports | field.Ifaces | 1<<field.Window | 1<<field.Value | 1<<field.PathMSS
	for _, q := range []*question{s.policy.segment, s.policy.option} {
		if q == nil {
			continue
		}
		for _, root := range q.roots {
			d, reads := q.definitions[root.Rule], analysis.NewPlan([]*analysis.Definition{root}).Reads
			read := reads.Whole | reads.Classed
			r := &survey.Rule{
				Name: d.rule, File: d.place.File, Line: d.place.Line,
				Iface: read&field.Ifaces != 0, BridgePort: read&field.BridgePorts != 0, History: read&historyFields != 0,
			}
			for f := range (reads.Whole & manyValued &^ field.Volatile).All() {
				r.Exact = append(r.Exact, f.String())
			}
			s.rules[root], s.byPlace[&d.place] = r, r
			list = append(list, r)
		}
	}
	return list
}

// findReads gathers what the rules read that can fire for a handshake with these
// options. The exact values of volatile fields are left to obstacle.
func (s *surveyor) findReads(options []string) {
	unspecified := Endpoint{IP: netip.IPv4Unspecified()}
	for phase, from := range []tcpopt.Side{tcpopt.PhaseSYN: tcpopt.Client, tcpopt.PhaseSYNACK: tcpopt.Server} {
		in := &Input{Phase: tcpopt.Phase(phase), From: from, Client: unspecified, Server: unspecified}
		reads := s.plan(in, nil).Reads
		for _, name := range options {
			feature, _ := tcpopt.Named(name)
			// The first byte of MPTCP's body has the subtype: MP_CAPABLE or MP_JOIN.
			for _, first := range []byte{0x00, 0x10} {
				p := s.plan(in, &tcpopt.Option{Feature: feature, Raw: []byte{0, 4, first, 0}})
				reads = union(reads, p.Reads)
				s.values[feature] = union(s.values[feature], only(p.Reads, 1<<field.Value))
			}
		}
		reads.Whole &^= field.Volatile
		s.reads[phase] = reads
	}
}

// plan returns the rules that can fire for an option, or with nil for the segment.
func (s *surveyor) plan(in *Input, o *tcpopt.Option) *surveyedPlan {
	q, slot := s.policy.segment, &s.plans[in.Phase][tcpopt.MaxFeatures][0]
	if o != nil {
		subtype, _ := o.Subtype()
		q, slot = s.policy.option, &s.plans[in.Phase][o.Feature][subtype]
	}
	p := *slot
	if p == nil {
		p = new(surveyedPlan)
		if q != nil {
			p.Plan = analysis.Situated(q.roots, s.policy.trials(in, o))
			p.keyed, p.tracing = visible(p.Stable, o), newTracing(q, &p.Plan)
		}
		*slot = p
	}
	return p
}

// ofSide returns what is read of some fields of one end, by any of its names.
func (s *surveyor) ofSide(side tcpopt.Side, fields field.Set) analysis.Reads {
	role, inSYN, inSYNACK := field.Client, field.Source, field.Destination
	if side == tcpopt.Server {
		role, inSYN, inSYNACK = field.Server, field.Destination, field.Source
	}
	return only(union(
		only(s.reads[tcpopt.PhaseSYN], role.Leaves()|inSYN.Leaves()),
		only(s.reads[tcpopt.PhaseSYNACK], role.Leaves()|inSYNACK.Leaves()),
	), fields)
}

// networks returns the classes of addresses that are alike in each of some fields.
func (s *surveyor) networks(r analysis.Reads) (runs []survey.Run) {
	var starts []netip.Addr
	for f := range r.Classed.All() {
		starts = append(starts, s.policy.analysis.Addresses[f].Starts()...)
	}
	slices.SortFunc(starts, netip.Addr.Compare)
	classes := map[[3]uint64]uint32{} // an end has three names
	for _, start := range slices.Compact(starts) {
		var each [3]uint64
		next := each[:0]
		for f := range r.Classed.All() {
			next = append(next, s.policy.analysis.Addresses[f].Class(start))
		}
		if _, known := classes[each]; !known {
			classes[each] = uint32(len(classes))
		}
		runs = append(runs, survey.Run{First: start, Class: classes[each]})
	}
	return runs
}

func (s *surveyor) number(r analysis.Reads) survey.Number {
	var starts []uint32
	for f := range r.Classed.All() {
		starts = append(starts, s.policy.analysis.Numbers[f].Starts()...)
	}
	slices.Sort(starts)
	return survey.Number{Starts: slices.Compact(starts), Exact: r.Whole != 0}
}

func (s *surveyor) text(r analysis.Reads) survey.Text {
	t := survey.Text{Exact: r.Whole != 0}
	if r.Classed.Has(field.Layout) {
		t.Constants = slices.Sorted(maps.Keys(s.policy.analysis.Layouts))
	} else if r.Classed != 0 {
		t.Constants = slices.Sorted(maps.Keys(s.policy.analysis.Ifaces))
	}
	return t
}

func (s *surveyor) examine(input survey.Input) (fields survey.Fields, obstacle *survey.Obstacle) {
	in := input.(*Input) //nolint:forcetypeassert // see survey.Input
	s.key.newSegment()
	for i := -1; i < len(in.Options); i++ {
		var o *tcpopt.Option
		if i >= 0 {
			o = &in.Options[i]
		}
		p := s.plan(in, o)
		read, firedOnHistory := s.fieldsRead(p, in, o)
		if fields |= surveyFields(read, in, o); firedOnHistory {
			fields |= survey.FiredOnHistory
		}
		if obstacle == nil {
			obstacle = s.obstacle(p, in, o)
		}
	}
	return fields, obstacle
}

// obstacle returns what keeps a segment from being offloaded: a rule that can fire and
// needs the exact value of a volatile field. This is the third stage of the cache.
func (s *surveyor) obstacle(p *surveyedPlan, in *Input, o *tcpopt.Option) *survey.Obstacle {
	volatile, hasData := field.Volatile, o != nil && o.HasData() && len(o.Body()) > 0
	if !hasData {
		volatile &^= 1 << field.Data
	}
	if p.Whole&volatile == 0 {
		return nil
	}
	s.key.start(0)
	s.key.add(p.keyed, in, o)
	at := obstacleKey{p, hasData, string(s.key.bytes)}
	found, known := s.obstacles[at]
	if !known {
		s.out.Evaluations++
		if refined := p.Refined(s.policy.trials(in, o)); refined.Whole&volatile != 0 {
			found = s.obstacleOf(refined.Live, volatile)
		}
		s.obstacles[at] = found
	}
	return found
}

func (s *surveyor) obstacleOf(live []*analysis.Definition, volatile field.Set) *survey.Obstacle {
	found := new(survey.Obstacle)
	for _, d := range live {
		if r := s.rules[d]; r != nil && analysis.NewPlan([]*analysis.Definition{d}).Whole&volatile != 0 {
			found.Rules = append(found.Rules, r)
		}
		for _, site := range d.Sites {
			if found.File == "" && site.Location != nil && site.Field.Leaves()&volatile != 0 {
				found.File, found.Line = site.Location.File, site.Location.Row
				if site.Field != field.Outside {
					found.Field = site.Field.String()
				}
			}
		}
	}
	return found
}

func (s *surveyor) fired(input survey.Input) (fired []*survey.Rule) {
	var decisions Decisions
	_ = s.evaluator.Decide(input.(*Input), &decisions) //nolint:forcetypeassert // a rule that fails has not fired
	for _, d := range append(decisions.Options, decisions.Segment) {
		if d == nil {
			continue
		}
		for _, places := range d.places {
			for _, place := range places {
				fired = append(fired, s.byPlace[place])
			}
		}
	}
	return fired
}
