package program

import (
	"cmp"
	"maps"
	"slices"

	"aggfw/internal/engine"
	"aggfw/internal/offload/survey"
	"aggfw/internal/wire/tcpopt"
)

// exploreNetworks tries the pairs of a client's and a server's network in the order
// in which they are likely to matter: first those with the widest network at one
// end, which is as a rule the rest of the Internet.
func (c *compiler) exploreNetworks() (roots pair[*Node]) {
	clients, servers := &c.space.networks[tcpopt.Client], &c.space.networks[tcpopt.Server]
	rows := map[uint32]map[uint32]pair[*Node]{}
	explore := func(family uint32, i, j int) (more bool) {
		if i >= len(clients.ranked[family]) || j >= len(servers.ranked[family]) || c.exhausted() {
			return false
		}
		at := c.space.usual
		at[Family], at[ClientNetwork], at[ServerNetwork] = family, clients.ranked[family][i], servers.ranked[family][j]
		at[ClientPort], at[ServerPort] = 49152, 443
		if rows[at[ClientNetwork]] == nil {
			rows[at[ClientNetwork]] = map[uint32]pair[*Node]{}
		}
		rows[at[ClientNetwork]][at[ServerNetwork]] = c.explorePorts(ClientPort, at)
		return true
	}
	for i, more := 0, true; more; i++ {
		more = false
		for j, further := i, true; further; j++ {
			further = false
			for _, family := range []uint32{4, 6} {
				further = explore(family, i, j) || further
				further = i != j && explore(family, j, i) || further
			}
			more = more || further
		}
	}

	spans := func(n *networks) func(class) int { return func(k class) int { return len(n.spans[k.First]) } }
	for phase := range roots {
		var families []edge
		for _, family := range []uint32{4, 6} {
			var byClient []edge
			for _, client := range clients.ranked[family] {
				var byServer []edge
				for _, server := range slices.Sorted(maps.Keys(rows[client])) {
					byServer = append(byServer, edge{single(server), rows[client][server][phase]})
				}
				next := c.nodes.test(ServerNetwork, byServer, len(byServer) == len(servers.ranked[family]), spans(servers))
				byClient = append(byClient, edge{single(client), next})
			}
			families = append(families, edge{single(family), c.nodes.test(ClientNetwork, byClient, true, spans(clients))})
		}
		roots[phase] = c.nodes.test(Family, families, true, width)
	}
	return roots
}

// width is the cost function that makes the class with the most values the Else.
func width(k class) int { return int(k.Last-k.First) + 1 }

// dependsOn has, for each field that need not always be varied, the policy's inputs that
// make it matter.
var dependsOn = [numFields]survey.Fields{
	ClientPort: survey.ClientPort, ServerPort: survey.ServerPort, Hook: survey.ClientIface | survey.ServerIface | survey.TTL,
	ClientIface: survey.ClientIface, ServerIface: survey.ServerIface, PathMSS: survey.PathMSS, Scale: survey.Scale, MSS: survey.MSS,
	Window: survey.Window, TTL: survey.TTL, DontFragment: survey.DontFragment, ECN: survey.Flags,
}

// vary calls try with each class of a field. If no decision read the field while the first
// class was tried, vary stops there and returns false.
func (c *compiler) vary(f Field, a axis, try func(class)) (matters bool) {
	earlier := c.fieldsRead
	defer func() { c.fieldsRead |= earlier }()
	c.fieldsRead = 0
	for _, k := range a.classes {
		if try(k); c.fieldsRead&dependsOn[f] == 0 {
			return false
		}
	}
	return true
}

// explorePorts varies the ports, which the two phases of a connection share.
func (c *compiler) explorePorts(f Field, at point) (next pair[*Node]) {
	if f == Hook {
		return c.exploreConnection(&at)
	}
	a := c.space.axes[f]
	if a.classes == nil {
		return c.explorePorts(f+1, at)
	}
	var edges pair[[]edge]
	if !c.vary(f, a, func(k class) {
		at[f] = k.sample
		next = c.explorePorts(f+1, at)
		for phase, n := range next {
			edges[phase] = append(edges[phase], edge{k, n})
		}
	}) {
		return next
	}
	for phase := range next {
		next[phase] = c.nodes.test(f, edges[phase], !a.partial, width)
	}
	return next
}

// exploreConnection tries all that one class of connection can send.
func (c *compiler) exploreConnection(at *point) (next pair[*Node]) {
	c.connections++
	for phase := range next {
		c.examples[phase] = c.examples[phase][:0]
		next[phase] = c.explore(tcpopt.Phase(phase), Hook, *at)
	}
	if !c.exploreFollowUps(next) {
		return pair[*Node]{}
	}
	return next
}

// explore varies the fields from f on.
func (c *compiler) explore(phase tcpopt.Phase, f Field, at point) (next *Node) {
	for f > Group && f < numFields && c.space.axes[f].classes == nil {
		f++
	}
	switch f {
	case Group:
		return c.exploreGroups(phase, at)
	case numFields:
		return c.try(phase, &at)
	default:
	}
	a := c.axis(phase, f, &at)
	if a.classes == nil {
		return c.explore(phase, f+1, at)
	}
	var edges []edge
	if !c.vary(f, a, func(k class) {
		at[f] = k.sample
		next = c.explore(phase, f+1, at)
		edges = append(edges, edge{k, next})
	}) {
		return next
	}
	if a.untestable {
		return nil
	}
	return c.nodes.test(f, edges, !a.partial, width)
}

// axis returns the classes of a field, given the fields before it.
func (c *compiler) axis(phase tcpopt.Phase, f Field, at *point) axis {
	sender, receiver := ClientIface, ServerIface
	if phase == tcpopt.PhaseSYNACK {
		sender, receiver = receiver, sender
	}
	switch {
	case f == sender && at[Hook] == Output, f == receiver && at[Hook] == Input, f == DontFragment && at[Family] == 6:
		return axis{}
	case f == receiver && at[Hook] == Output && c.space.axes[f].classes != nil:
		// The output hook reports the interface from before any earlier rule changed the route.
		return axis{classes: c.space.axes[f].classes[:1], untestable: true}
	case f == TTL && at[Hook] == Forward:
		return c.space.axes[f].routed()
	case f == PathMSS:
		return pathMSSAxis(c.survey, c.options, at[Family])
	}
	return c.space.axes[f]
}

// exploreGroups tries each group of layouts.
func (c *compiler) exploreGroups(phase tcpopt.Phase, at point) *Node {
	if c.exhausted() {
		c.fieldsRead = ^survey.Fields(0)
		return nil
	}
	edges := make([]edge, 0, len(c.space.groups))
	for _, group := range c.space.groupsIn[phase] {
		at[Group] = group
		edges = append(edges, edge{single(group), c.explore(phase, Group+1, at)})
	}
	return c.nodes.test(Group, edges, false, width)
}

// try probes one segment, and returns its leaf, or nil if it must be queued.
func (c *compiler) try(phase tcpopt.Phase, at *point) *Node {
	if c.exhausted() {
		return nil
	}
	toPath, err := c.clampsToPath(phase, *at)
	r := c.prober.judgeFirst(phase, at)
	outcome, why := c.prober.outcome(r)
	if err != nil { // a timeout can hit one probe and spare the other
		why = policyFails
	}
	fieldsRead, obstacle := c.survey.Examine(&r.Input)
	key := leafKey{outcome, flowStateOf(r)}
	if mss := outcome.Options[0]; why != notQueued || mss.Action == engine.ActionStrip || mss.Refusal != engine.NotRefused {
		fieldsRead |= survey.MSS // the engine reads the MSS's value before it strips the option
	}
	if phase == tcpopt.PhaseSYNACK && fieldsRead&(survey.Negotiation|survey.Anomalies) != 0 {
		// This is a lone SYN-ACK, and must get the same outcome as when its SYN is known.
		c.inputWithSYNSeen = r.Input
		c.inputWithSYNSeen.Anomalies = 0
		more, other := c.survey.Examine(&c.inputWithSYNSeen)
		fieldsRead, obstacle = fieldsRead|more, cmp.Or(obstacle, other)
		if why == notQueued && fieldsRead&(survey.Negotiation|survey.FiredOnHistory) != 0 {
			why = needsHistory
		}
	}
	c.fieldsRead |= fieldsRead
	switch {
	case obstacle != nil:
		why = readsVolatileField
	case why == notQueued && c.options.CannotStrip && outcome.Strips():
		why = cannotStrip
	}
	if c.program.placementLog != nil {
		c.program.placementLog.note(r, why, obstacle)
	}
	if why != notQueued {
		c.program.NeedsHistory = c.program.NeedsHistory || why == hasAnomaly || why == needsHistory
		return nil
	}
	key.ToPath = toPath
	lastLeaf := &c.lastLeaf[phase][at[Group]]
	if *lastLeaf == nil || (*lastLeaf).key != key {
		if *lastLeaf = c.leaves[key]; *lastLeaf == nil {
			l := &Leaf{Index: len(c.program.Leaves), Outcome: key.Outcome, Reasons: map[uint8][]string{}}
			*lastLeaf = &cachedLeaf{key: key, node: c.nodes.leaf(l)}
			c.leaves[key], c.program.Leaves = *lastLeaf, append(c.program.Leaves, l)
		}
	}
	n := (*lastLeaf).node
	n.Leaf.noteReasons(r)
	if (*lastLeaf).exampleOf != c.connections {
		(*lastLeaf).exampleOf = c.connections
		c.examples[phase] = append(c.examples[phase], example{n.Leaf, *at, key.flowState})
	}
	return n
}

// clampsToPath reports whether the MSS of a segment is clamped to path_mss. The error is the
// policy's.
func (c *compiler) clampsToPath(phase tcpopt.Phase, at point) (bool, error) {
	if !c.survey.PathMSSOnlyClamps {
		return false, nil
	}
	at[PathMSS] = narrowPath
	r := c.prober.judgeFirst(phase, &at)
	return r.Flow != nil && r.Flow.Notes.Clamp[r.Input.From] == narrowPath, r.Err
}

func (l *Leaf) noteReasons(r *engine.Result) {
	const enough = 4
	note := func(kind uint8, reason string) {
		if known := l.Reasons[kind]; reason != "" && len(known) < enough && !slices.Contains(known, reason) {
			l.Reasons[kind] = append(known, reason)
		}
	}
	if l.Drop {
		note(0, r.Reason)
		return
	}
	for i := range r.Outcomes {
		if out := &r.Outcomes[i]; out.Action == engine.ActionStrip || out.Action == engine.ActionRewrite && out.Value == uint32(l.MaxMSS) {
			note(r.Input.Options[i].Kind(), out.Reason)
		}
	}
}
