package program

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"aggfw/internal/engine"
	"aggfw/internal/offload/survey"
)

// A queueReason is why an ordinary segment goes to the queue.
type queueReason uint8

const (
	notQueued queueReason = iota
	readsVolatileField
	policyFails
	policyRejects
	policyWatches
	policyTranslates
	policyRewrites
	hasAnomaly
	needsHistory
	cannotStrip
)

// queueReasons has, for each reason, the names of the rules that cause it and the text to
// show.
var queueReasons = [...]struct {
	rules       []string
	why, advice string
}{
	policyFails:      {nil, "the policy fails on the same handshakes", "mend the rule that fails; aggfw replay shows its error"},
	policyRejects:    {[]string{"reject"}, "the daemon sends resets, and rations them", "use drop, if the sender need not be told"},
	policyWatches:    {[]string{"watch"}, "the daemon follows a watched connection", "list the option's kind in inspect_kinds instead"},
	policyTranslates: {[]string{"expand", "aggregate"}, "a translation rebuilds the header", "limit it to the servers that need it"},
	policyRewrites:   {[]string{"rewrite"}, "the kernel rewrites no option but the MSS", "strip the option instead"},
	hasAnomaly:       {nil, "the config has an anomaly stop the same handshakes", "set anomalies.no_syn_seen to report"},
	needsHistory: {
		nil, "it may treat a SYN-ACK differently when its SYN is known, and the kernel cannot match the two by number",
		"decide in the SYN: test the phase before input.negotiation or no_syn_seen",
	},
	cannotStrip: {[]string{"strip"}, "this kernel cannot strip an option", "use Linux 5.18 or later"},
}

// Where says who carries a rule out for ordinary handshakes.
type Where string

// The places.
const (
	Kernel Where = "kernel"
	Partly Where = "partly"
	Queue  Where = "queue"
	// Unused is for a rule that fires for no ordinary handshake.
	Unused Where = "unused"
)

// A Placement says where one rule of a policy runs.
type Placement struct {
	File  string `json:"file"`
	Line  int    `json:"line"`
	Rule  string `json:"rule"`
	Where Where  `json:"where"`
	// Why explains any place but the kernel, and Advice says what to change.
	Why    string `json:"why,omitempty"`
	Advice string `json:"advice,omitempty"`
}

// A placementLog records, for each rule, whether it fired for segments that the kernel
// judges or for queued ones.
type placementLog struct {
	survey         *survey.Survey
	input, output  bool // those hooks are in use
	kernel         map[*survey.Rule]bool
	queue          map[*survey.Rule]Placement
	causesQueueing map[*survey.Rule]bool // the rule itself is why its segments are queued
}

func newPlacementLog(s *survey.Survey, o *Options) *placementLog {
	return &placementLog{
		survey: s, input: slices.Contains(o.Hooks, Input), output: slices.Contains(o.Hooks, Output),
		kernel: map[*survey.Rule]bool{}, queue: map[*survey.Rule]Placement{}, causesQueueing: map[*survey.Rule]bool{},
	}
}

func (t *placementLog) note(r *engine.Result, why queueReason, obstacle *survey.Obstacle) {
	fired := t.survey.Fired(&r.Input)
	if why == notQueued {
		for _, rule := range fired {
			t.kernel[rule] = true
		}
		return
	}
	own := Placement{Why: queueReasons[why].why, Advice: queueReasons[why].advice}
	causingRules := slices.DeleteFunc(slices.Clone(fired), func(rule *survey.Rule) bool { return !slices.Contains(queueReasons[why].rules, rule.Name) })
	if why == needsHistory {
		causingRules = slices.DeleteFunc(slices.Clone(t.survey.Rules), func(rule *survey.Rule) bool { return !rule.History })
	}
	if obstacle != nil {
		own, causingRules = explainObstacle(obstacle), obstacle.Rules
	}
	for _, rule := range causingRules {
		t.queue[rule], t.causesQueueing[rule] = own, why != needsHistory
	}
	for _, rule := range fired {
		if _, noted := t.queue[rule]; noted {
			continue
		}
		if t.queue[rule] = own; len(causingRules) > 0 {
			t.queue[rule] = Placement{
				Why:    fmt.Sprintf("the handshakes that the %s rule at %s:%d sends to the queue are judged there whole", causingRules[0].Name, causingRules[0].File, causingRules[0].Line),
				Advice: "change that rule, or narrow it",
			}
		}
	}
}

func explainObstacle(o *survey.Obstacle) Placement {
	at := fmt.Sprintf("%s:%d", o.File, o.Line)
	switch {
	case o.File == "":
		return Placement{Why: "the policy is too intricate to tell what it reads", Advice: "simplify the rule that aggfw check warns of"}
	case o.Field == "":
		return Placement{Why: at + " depends on the clock or on chance", Advice: "put what changes in data, and reload"}
	case strings.HasSuffix(o.Field, ".ip"):
		return Placement{
			Why:    at + " needs the exact value of " + o.Field,
			Advice: "test it only with net.cidr_contains, == or in, against constants or data, and keep it out of the reason",
		}
	case strings.HasSuffix(o.Field, ".port"), strings.HasSuffix(o.Field, ".data"):
		return Placement{Why: at + " needs the exact value of " + o.Field, Advice: compareOnly}
	}
	return Placement{Why: at + " reads all of " + o.Field, Advice: "name only the fields that the rule needs"}
}

const compareOnly = "only compare it with constants or data, and keep it out of the reason"

// Placements says where each rule of the policy runs. It needs Options.Explain. exceeded
// names the bound, if any, that the program or the rules made from it are past.
func (p *Program) Placements(exceeded string) (list []Placement) {
	t := p.placementLog
	for _, rule := range t.survey.Rules {
		placement, queued := t.queue[rule]
		if limit, limited := t.limit(rule, exceeded); limited && !t.causesQueueing[rule] {
			placement, queued = limit, true
		}
		switch {
		case queued && t.kernel[rule] && !t.causesQueueing[rule]:
			placement.Where = Partly
		case queued:
			placement.Where = Queue
		case t.kernel[rule]:
			placement.Where = Kernel
		default:
			placement = Placement{Where: Unused, Why: "it fires for no ordinary SYN or SYN-ACK, so at most for segments that are queued anyway"}
		}
		placement.File, placement.Line, placement.Rule = rule.File, rule.Line, rule.Name
		list = append(list, placement)
	}
	slices.SortFunc(list, func(a, b Placement) int { return cmp.Or(cmp.Compare(a.File, b.File), cmp.Compare(a.Line, b.Line)) })
	return list
}

// limit explains why some segments that a rule applies to are queued without having been
// probed.
func (t *placementLog) limit(rule *survey.Rule, exceeded string) (_ Placement, limited bool) {
	s := t.survey
	switch {
	case rule.BridgePort && s.BridgePort:
		return Placement{Why: "the kernel's rules cannot name a bridge's port, so all that crosses a bridge is queued", Advice: "go by the network instead"}, true
	case exceeded != "":
		return Placement{Why: "the policy is past the bound: " + exceeded, Advice: "make it smaller, with one list and one reason for networks that are treated alike"}, true
	}
	partial := map[string]bool{
		"port": s.Ports[0].Exact || s.Ports[1].Exact, "iface": s.Ifaces[0].Exact || s.Ifaces[1].Exact, "window": s.Window.Exact,
		"value": s.MSS.Exact || s.Scale.Exact, "path_mss": s.PathMSS && !s.PathMSSOnlyClamps,
	}
	if t.input && s.PathMSS && slices.Contains(rule.Exact, "input.path_mss") {
		return Placement{Why: "the kernel gives no path_mss in the input hook, so all that is for this host is queued", Advice: "clamp to a number instead"}, true
	}
	if rule.Iface && t.output {
		return Placement{Why: "the output hook may name the wrong way out, so the host's own segments are queued", Advice: "go by the network instead"}, true
	}
	for _, field := range rule.Exact {
		if partial[field[strings.LastIndex(field, ".")+1:]] {
			return Placement{Why: "it needs the exact value of " + field + ", so handshakes with any but the usual values are queued", Advice: compareOnly}, true
		}
	}
	return Placement{}, false
}
