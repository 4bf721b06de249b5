package program

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"aggfw/internal/testbed/testenv"
	"aggfw/internal/wire/capture"
	"aggfw/internal/wire/segment"
	"aggfw/internal/wire/tcpopt"
)

func TestEveryLayoutIsFoundByItsSampleAndIsWellFormed(t *testing.T) {
	groups := map[int]bool{}
	for name, rule := range map[string]string{
		"by options":    clampTo1400,
		"by one layout": `drop contains "Windows" if input.tcp.layout == "mss,nop,window_scale,nop,nop,sack_permitted"`,
		"by any layout": `log contains input.tcp.layout if input.option.name == "mss"`,
		// The second is what a sample would have, if the policy did not name it.
		"by data": `strip contains "a known cookie" if { input.option.name == "fast_open"; input.option.data in {"0102030405060708", "5a5a5a5a5a5a5a5a"} }`,
	} {
		c := newCompiler(t.Context(), load(t, rule, ""), forwarding())
		groups[len(c.space.groups)] = true
		for _, l := range c.program.Layouts {
			if found := layoutOf(c.program.Layouts, l.Sample); found != l || l.Group == 0 || c.space.groups[l.Group].contents() != l.contents() {
				t.Errorf("%s: the sample of %+v finds %+v", name, l, found)
			}
			for _, phase := range []tcpopt.Phase{tcpopt.PhaseSYN, tcpopt.PhaseSYNACK} {
				if !l.occursIn(phase) {
					continue
				}
				if !slices.Contains(c.space.groupsIn[phase], l.Group) {
					t.Errorf("%s: the group of %s is not tried in a %v", name, l.Name, phase)
				}
				// The prober builds a segment from the first layout of its group.
				at, first := c.space.usual, c.space.groups[l.Group]
				at[Family], at[Group], c.space.groups[l.Group] = 4, l.Group, l
				r := c.prober.judgeFirst(phase, &at)
				if c.space.groups[l.Group] = first; r.Input.Anomalies&^tcpopt.NoSYNSeen.Set() != 0 || r.Input.Layout() != l.Name {
					t.Errorf("%s: in a %v, %s is read as %s with the anomalies %v", name, phase, l.Name, r.Input.Layout(), r.Input.Anomalies)
				}
			}
		}
	}
	if len(groups) != 4 {
		t.Errorf("the four policies should group the layouts differently, but the numbers of groups are %v", groups)
	}
}

// The rules try the common layouts out of order, and count clamps by the first option.
func TestWhatTheRulesAssumeOfLayouts(t *testing.T) {
	const knownStamps = `strip contains "known" if { input.option.name == "timestamps"; input.option.data == "0102030405060708" }`
	for rule, want := range map[string]int{clampTo1400: len(common), knownStamps: len(common) - 3} {
		layouts, found := newCompiler(t.Context(), load(t, rule, ""), forwarding()).program.Layouts, 0
		for _, l := range layouts {
			if l.offset(KindMSS) > 0 {
				t.Errorf("the MSS is not first in %s", l.Name)
			}
			if !l.Common {
				continue
			}
			found++
			for _, other := range layouts {
				if other != l && layoutOf([]*Layout{l}, other.Sample) != nil {
					t.Errorf("%+v is common, and matches the sample of %+v", l, other)
				}
			}
		}
		if found != want {
			t.Errorf("%d layouts are common, want %d, under %s", found, want, rule)
		}
	}
}

// A mask must fix every byte that says where an option is and what it is, or the kernel would
// edit a header that the engine reads otherwise.
func TestAMaskLeavesOnlyTheBodiesOfOptionsFree(t *testing.T) {
	catalog := forwarding().Engine.Catalog
	for _, l := range knownLayouts() {
		other := slices.Clone(l.Sample)
		for i := range other {
			other[i] ^= ^l.Mask[i]
		}
		if got := string(catalog.AppendLayout(nil, other)); got != l.Name {
			t.Errorf("% x matches %s, but is %s", other, l.Name, got)
		}
		if i := l.offset(kindMPTCP); i >= 0 && other[i+2]>>4 != l.Sample[i+2]>>4 {
			t.Errorf("%s matches another subtype of MPTCP", l.Name)
		}
	}
}

// onlyKnownKinds reports whether every option is of a kind that a layout can have.
func onlyKnownKinds(options []byte) bool {
	w := tcpopt.Walk(options)
	for raw, _ := w.Next(); raw != nil; raw, _ = w.Next() {
		if !slices.Contains(Kinds[:], raw[0]) {
			return false
		}
	}
	return true
}

func TestTheHandshakesInAFolderOfCapturesHaveKnownLayouts(t *testing.T) {
	dir := os.Getenv("AGGFW_CAPTURES")
	if dir == "" { // the captures are not the project's, so CI may lack them too
		testenv.NotTested(t.Name(), "a folder of captures in AGGFW_CAPTURES")
		t.Skip("AGGFW_CAPTURES is not set")
	}
	names, err := filepath.Glob(filepath.Join(dir, "*.*cap*"))
	check(t, err)
	o := forwarding()
	p, known := Compile(t.Context(), load(t, clampTo1400, ""), o), 0
	for _, name := range names {
		file, err := os.Open(name)
		check(t, err)
		defer file.Close()
		stream, err := capture.NewStream(file, nil)
		check(t, err)
		for {
			packet, err := stream.Next()
			if errors.Is(err, io.EOF) || errors.Is(err, capture.ErrCutOff) {
				break
			}
			check(t, err)
			var seg segment.Segment
			if seg.Parse(packet.ZeroPadded(new([]byte))) != nil || seg.Flags&segment.SYN == 0 || len(seg.Data()) != 0 {
				continue
			}
			phase, layout := tcpopt.PhaseSYN, o.Engine.Catalog.AppendLayout(nil, seg.Options())
			if seg.Flags&segment.ACK != 0 {
				phase = tcpopt.PhaseSYNACK
			}
			switch l := layoutOf(p.Layouts, seg.Options()); {
			case l != nil && slices.Contains(p.space.groupsIn[phase], l.Group):
				known++
			case onlyKnownKinds(seg.Options()):
				t.Errorf("%s, frame %d: a %v with %s would be queued: % x", filepath.Base(name), packet.Frame, phase, layout, seg.Options())
			default:
				t.Logf("%s, frame %d: a %v with %s is not ordinary", filepath.Base(name), packet.Frame, phase, layout)
			}
		}
	}
	if t.Logf("%d segments have one of the %d layouts", known, len(p.Layouts)); known == 0 {
		t.Errorf("no ordinary handshake in %s", dir)
	}
}
