package program

import (
	"math"
	"slices"

	"aggfw/internal/offload/survey"
	"aggfw/internal/wire/tcpopt"
)

// A point is a value for each Field.
type point [numFields]uint32

// An axis is the classes of one field.
type axis struct {
	classes []class
	// partial says that some values are in no class.
	partial bool
	// untestable says that a segment for which the field matters must be queued.
	untestable bool
}

// A space is all the classes of segment that a policy can tell apart.
type space struct {
	axes     [numFields]axis
	networks [2]networks
	ifaces   []string
	layouts  []*Layout
	// groups has one layout of each group, from index 1.
	groups []*Layout
	// groupsIn has the groups that occur in each phase.
	groupsIn pair[[]uint32]
	// usual has the sample of every field that a diagram need not test.
	usual point
}

// The values to try of a field whose every value may matter, but that has too many.
var (
	usualPorts = []uint32{
		21, 22, 23, 25, 53, 80, 110, 143, 179, 389, 443, 445, 465, 587, 636, 853, 993, 995, 1433, 1883, 3128, 3306, 3389,
		5432, 5672, 6379, 6443, 8000, 8080, 8443, 9000, 9090, 9200,
	}
	usualWindows = []uint32{
		8192, 14480, 14600, 16384, 26847, 26883, 28960, 29200, 32768, 42340, 43440, 62643, 62727, 64240, 64260, 64800,
		64860, 65160, 65228, 65483, 65495, 65535,
	}
	usualMTUs = []int{1500, 1280, 1400, 1420, 1450, 1492, 9000}
	usualMSS  = []uint32{
		536, 1200, 1220, 1240, 1300, 1340, 1350, 1360, 1380, 1400, 1410, 1412, 1420, 1432, 1440, 1452, 1460, 8940, 8960,
		8961, 65476, 65495,
	}
)

// mssStarts are the values at which the engine's own treatment of an MSS changes: zero,
// and the default MSS of each family.
var mssStarts = []uint32{0, 1, 536, 1220}

// If the policy uses path_mss only to clamp the MSS, segments are probed with widePath,
// which lowers nothing. A probe with narrowPath shows whether the clamp applies.
const (
	widePath   = 65400
	narrowPath = 1
)

func newSpace(s *survey.Survey, o *Options) *space {
	sp := &space{ifaces: []string{"\x00"}} // the first is a name that no interface has
	sp.axes[Family] = axis{classes: []class{single(4), single(6)}}
	for side := range sp.networks {
		sp.networks[side] = newNetworks(s.Networks[side])
	}
	sp.axes[ClientPort] = numberAxis(s.Ports[tcpopt.Client], math.MaxUint16, nil)
	sp.axes[ServerPort] = numberAxis(s.Ports[tcpopt.Server], math.MaxUint16, usualPorts)
	for _, hook := range o.Hooks {
		sp.axes[Hook].classes = append(sp.axes[Hook].classes, single(hook))
	}
	sp.axes[ClientIface] = sp.interfaceAxis(s.Ifaces[tcpopt.Client], o.Ifaces)
	sp.axes[ServerIface] = sp.interfaceAxis(s.Ifaces[tcpopt.Server], o.Ifaces)
	sp.axes[TTL] = numberAxis(s.TTL, math.MaxUint8, upTo(math.MaxUint8))
	sp.axes[DontFragment] = numberAxis(survey.Number{Exact: s.DontFragment}, 1, upTo(1))
	sp.axes[ECN] = numberAxis(survey.Number{Exact: s.Flags}, 7, upTo(7))
	sp.axes[Window] = numberAxis(s.Window, math.MaxUint16, usualWindows)
	sp.axes[Scale] = numberAxis(s.Scale, math.MaxUint8, upTo(14))
	mss := survey.Number{Starts: slices.Concat(s.MSS.Starts, mssStarts), Exact: s.MSS.Exact}
	slices.Sort(mss.Starts)
	mss.Starts = slices.Compact(mss.Starts)
	sp.axes[MSS] = numberAxis(mss, math.MaxUint16, usualMSS)
	sp.groupLayouts(s)
	sp.usual = point{Hook: o.Hooks[0], TTL: 63, DontFragment: 1, Window: 64240, PathMSS: widePath, Scale: 7, MSS: 1460}
	return sp
}

func upTo(last uint32) (values []uint32) {
	for v := range last + 1 {
		values = append(values, v)
	}
	return values
}

// numberAxis returns the classes of a field whose values end at last.
func numberAxis(n survey.Number, last uint32, usual []uint32) (a axis) {
	switch {
	case n.Exact:
		for _, v := range usual {
			a.classes = append(a.classes, single(v))
		}
		a.partial = len(usual) <= int(last)
	case n.Read():
		for i, first := range n.Starts {
			c := class{Range: Range{first, last}}
			if i+1 < len(n.Starts) {
				c.Last = min(n.Starts[i+1]-1, last)
			}
			if c.sample = c.Last; first <= last {
				a.classes = append(a.classes, c)
			}
		}
	}
	return a
}

// routed returns the classes of the TTL as the forward hook sees it, which is one less
// than the policy's input.
func (a axis) routed() axis {
	out := axis{partial: a.partial}
	for _, c := range a.classes {
		if c.Last > 0 {
			out.classes = append(out.classes, class{Range: Range{max(c.First, 1) - 1, c.Last - 1}, sample: c.Last - 1})
		}
	}
	return out
}

// pathMSSAxis returns the classes of path_mss in a family.
func pathMSSAxis(s *survey.Survey, o *Options, family uint32) (a axis) {
	if a.partial = s.PathMSS && !s.PathMSSOnlyClamps; a.partial {
		for _, mss := range mssOf(slices.Concat(usualMTUs, o.MTUs), family) {
			a.classes = append(a.classes, single(mss))
		}
	}
	return a
}

// mssOf returns the distinct values of the MSS for some MTUs.
func mssOf(mtus []int, families ...uint32) (values []uint32) {
	for _, family := range families {
		for _, mtu := range mtus {
			if mss := uint32(mtu - headersLen(family)); mtu > headersLen(family) && mtu <= math.MaxUint16 && !slices.Contains(values, mss) {
				values = append(values, mss)
			}
		}
	}
	return values
}

// headersLen is the length of the IP and TCP headers without options.
func headersLen(family uint32) int {
	if family == 4 {
		return 40
	}
	return 60
}

func (sp *space) interfaceAxis(t survey.Text, present []string) (a axis) {
	const longestName = 15
	if !t.Read() {
		return a
	}
	names := t.Constants
	if a.partial = t.Exact; a.partial {
		names = slices.Concat(names, present, []string{"lo"})
	} else {
		a.classes = []class{{isDefault: true}}
	}
	for _, name := range names {
		if name == "" || len(name) > longestName {
			continue
		}
		if !slices.Contains(sp.ifaces, name) {
			sp.ifaces = append(sp.ifaces, name)
		}
		if c := single(uint32(slices.Index(sp.ifaces, name))); !slices.Contains(a.classes, c) {
			a.classes = append(a.classes, c)
		}
	}
	return a
}

// groupLayouts sorts the layouts into groups. The order of options matters only to a
// policy that reads it.
func (sp *space) groupLayouts(s *survey.Survey) {
	sp.groups = []*Layout{nil}
	groups := map[[2]string]uint32{}
	for _, known := range knownLayouts() {
		for _, l := range known.withBodies(s.Bodies) {
			key := [2]string{l.contents()}
			if s.Layout.Exact || slices.Contains(s.Layout.Constants, l.Name) {
				key[1] = l.Name
			}
			if groups[key] == 0 {
				groups[key] = uint32(len(sp.groups))
				sp.groups = append(sp.groups, l)
				for phase := range sp.groupsIn {
					if l.occursIn(tcpopt.Phase(phase)) {
						sp.groupsIn[phase] = append(sp.groupsIn[phase], groups[key])
					}
				}
			}
			l.Group = groups[key]
			sp.layouts = append(sp.layouts, l)
		}
	}
}
