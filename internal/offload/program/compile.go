package program

import (
	"context"
	"fmt"
	"slices"

	"aggfw/internal/engine"
	"aggfw/internal/offload/survey"
	"aggfw/internal/wire/tcpopt"
	"aggfw/policy"
)

// The bounds of a program. What is beyond them goes to the queue.
const (
	// MaxLeaves bounds the distinct outcomes, each of which is a chain.
	MaxLeaves = 2048
	// MaxNodes bounds the tests, each of which is a chain at most.
	MaxNodes = 8192
	// MaxWork bounds the time to compile. It counts made-up segments, and
	// evaluationWork for each question to OPA, so that a program does not depend on
	// the machine's speed.
	MaxWork = 4_000_000
)

// Options are what a program depends on besides the policy.
type Options struct {
	Engine engine.Config
	// Hooks has one at least of Forward, Input and Output.
	Hooks []uint32
	// Ifaces and MTUs are those of the host. They matter only to a policy that reads
	// interfaces' names or path_mss.
	Ifaces []string
	MTUs   []int
	// CannotStrip says that the kernel lacks "reset tcp option".
	CannotStrip bool
	// Explain keeps what Program.Placements needs.
	Explain bool
}

// A pair has one value for the SYN and one for the SYN-ACK.
type pair[T any] = [tcpopt.PhaseSYNACK + 1]T

type compiler struct {
	ctx     context.Context //nolint:containedctx // a compiler lasts for one call
	options *Options
	survey  *survey.Survey
	space   *space
	prober  *prober
	nodes   nodeTable
	leaves  map[leafKey]*cachedLeaf
	program *Program

	// examples has segments that reach the leaves of the connection being explored.
	examples pair[[]example]
	// connections counts the classes of connection so far.
	connections int
	// fieldsRead has the fields on which the outcomes have depended since vary last
	// cleared it.
	fieldsRead survey.Fields
	// lastLeaf caches the most recent leaf of each group, since the next is likely the
	// same.
	lastLeaf         pair[[]*cachedLeaf]
	followUps        followUps
	inputWithSYNSeen policy.Input
}

type leafKey struct {
	Outcome
	flowState flowState
}

type cachedLeaf struct {
	key  leafKey
	node *Node
	// exampleOf is the number of the latest class of connection that has an example of
	// this leaf.
	exampleOf int
}

// An example is a segment that reaches a leaf.
type example struct {
	leaf      *Leaf
	at        point
	flowState flowState
}

// Compile returns the program for a policy. If ctx ends first, the program is
// still correct, but leaves more to the queue.
func Compile(ctx context.Context, p *policy.Policy, o Options) *Program {
	return newCompiler(ctx, p, o).compile()
}

func newCompiler(ctx context.Context, p *policy.Policy, o Options) *compiler {
	var names []string
	for _, kind := range Kinds {
		var option tcpopt.Option
		o.Engine.Catalog.Identify(&option, []byte{kind, 2}, tcpopt.Plain)
		names = append(names, option.Feature.String())
	}
	c := &compiler{
		ctx: ctx, options: &o, survey: survey.Of(p, names),
		nodes: nodeTable{known: map[string]*Node{}}, leaves: map[leafKey]*cachedLeaf{}, followUps: newFollowUps(),
	}
	c.space = newSpace(c.survey, &o)
	for phase := range c.lastLeaf {
		c.lastLeaf[phase] = make([]*cachedLeaf, len(c.space.groups))
	}
	c.prober = newProber(c.space, o.Engine, p)
	c.program = &Program{Policy: p, Layouts: c.space.layouts, Ifaces: c.space.ifaces, space: c.space, readsRoutes: c.survey.PathMSS}
	c.program.UsualMSS = slices.Sorted(slices.Values(mssOf(append([]int{1500, 9000}, o.MTUs...), 4, 6)))
	if o.Explain {
		c.program.placementLog = newPlacementLog(c.survey, &o)
	}
	switch s := c.survey; {
	case s.BridgePort:
		c.program.Bridges = AllBridges
	case s.PathMSS || s.TTL.Read() || s.Ifaces[tcpopt.Client].Read() || s.Ifaces[tcpopt.Server].Read():
		c.program.Bridges = Bridged
	}
	return c
}

func (c *compiler) compile() *Program {
	for phase, root := range c.exploreNetworks() {
		c.program.Roots[phase] = c.trim(root)
	}
	c.followUps.finish(c.program)
	// Unlike its other failures, this one may be the machine's fault, and so gets a warning.
	if err := c.prober.timeout; err != nil && c.program.Exceeded == "" {
		c.program.Exceeded = err.Error()
	}
	return c.program
}

// exhausted reports whether a bound has been reached.
func (c *compiler) exhausted() bool {
	switch p := c.program; {
	case p.Exceeded != "":
	case c.prober.work+evaluationWork*c.survey.Evaluations > MaxWork:
		p.Exceeded = "it tells too many combinations of networks, ports and values apart"
	case len(p.Leaves) >= MaxLeaves:
		p.Exceeded = fmt.Sprintf("it has more than %d distinct outcomes", MaxLeaves)
	case c.nodes.count-len(p.Leaves) >= MaxNodes:
		p.Exceeded = fmt.Sprintf("it needs more than %d tests", MaxNodes)
	case c.ctx.Err() != nil:
		p.Exceeded = "its rules take too long to try"
	default:
		return false
	}
	return true
}
