package program

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"aggfw/internal/testbed/testenv"
	"aggfw/policy"
)

func TestAKernelThatCannotStripKeepsClampsAndDrops(t *testing.T) {
	rules := load(t, clampTo1400+`strip contains "no timestamps" if { input.option.name == "timestamps"; input.server.port in {23, 80} }`,
		`drop contains "no telnet" if input.server.port == 23`)
	o, stripped := forwarding(), Effect{MaxMSS: 1400}
	o.Explain, stripped.Strip[slices.Index(Kinds[:], KindTimestamps)] = true, true
	expectEffect(t, Compile(t.Context(), rules, o), 80, linux, stripped)

	o.CannotStrip = true
	p := Compile(t.Context(), rules, o)
	for _, l := range p.Leaves {
		if l.Strips() {
			t.Errorf("a leaf strips: %+v", l)
		}
	}
	expectQueued(t, p, 80, linux)
	expectEffect(t, p, 80, linuxBare, Effect{MaxMSS: 1400})
	expectEffect(t, p, 443, linux, Effect{MaxMSS: 1400})
	expectEffect(t, p, 23, linux, Effect{Drop: true})
	for rule, want := range map[string]Where{"strip": Queue, "rewrite": Partly, "drop": Kernel} {
		if got := placementOf(t, p, rule); got.Where != want {
			t.Errorf("%+v, want %s", got, want)
		}
	}
	if advice := placementOf(t, p, "strip").Advice; !strings.Contains(advice, "5.18") {
		t.Errorf("the advice is %q", advice)
	}
}

func TestHandshakesOnWhichThePolicyFailsAreQueued(t *testing.T) {
	rules := load(t, clampTo1400, `drop contains json.unmarshal("1") if input.server.port == 26`) // not a string
	for _, closed := range []bool{false, true} {
		o := forwarding()
		o.Engine.FailClosed, o.Explain = closed, true
		p := Compile(t.Context(), rules, o)
		expectQueued(t, p, 26, linux)
		expectEffect(t, p, 25, linux, Effect{MaxMSS: 1400})
		if got := placementOf(t, p, "rewrite"); got.Where != Partly || !strings.Contains(got.Why, "the policy fails") || p.Exceeded != "" {
			t.Errorf("the clamp has %+v, and the bound is %q", got, p.Exceeded)
		}
	}
}

// busyFor returns a condition that holds, after about n squared steps.
func busyFor(n int) string {
	return fmt.Sprintf("count([i | some i in numbers.range(1, %d); some j in numbers.range(1, %[1]d); i == j]) > 0", n)
}

func TestHandshakesOnWhichThePolicyTimesOutAreQueued(t *testing.T) {
	o := forwarding()
	o.Engine.PolicyTimeout = time.Millisecond
	p := Compile(t.Context(), load(t, `strip contains "slow" if { input.option.name == "mptcp"; input.phase == "syn"; `+busyFor(5000)+" }", ""), o)
	expectQueued(t, p, 80, linux+"1e040101")
	expectEffect(t, p, 80, linux, Effect{})
	if !strings.Contains(p.Exceeded, "timed out after 1ms (policy.timeout)") {
		t.Errorf("the bound is %q", p.Exceeded)
	}
}

func TestCompileEndsSoonAfterItsContext(t *testing.T) {
	// Each of the 256 TTLs of each layout takes a timeout, which would add up to many minutes.
	rules := load(t, "", `log contains sprintf("%d", [input.ip.ttl]) if true`+"\n"+`drop contains "slow" if `+busyFor(5000))
	o := forwarding()
	o.Engine.PolicyTimeout = 100 * time.Millisecond
	done := make(chan *Program, 1)
	go func() { done <- Compile(&countdown{Context: t.Context(), left: 3}, rules, o) }()
	select {
	case p := <-done:
		if expectQueued(t, p, 80, linux); !strings.Contains(p.Exceeded, "too long") {
			t.Errorf("the bound is %q", p.Exceeded)
		}
	case <-time.After(time.Minute):
		t.Fatal("the compilation goes on")
	}
}

// A countdown is a context that ends when it has been asked some number of times.
type countdown struct {
	context.Context
	left int
}

func (c *countdown) Err() error {
	if c.left--; c.left < 0 {
		return context.DeadlineExceeded
	}
	return nil
}

func TestAProgramThatIsCutShortIsRightAsFarAsItGoes(t *testing.T) {
	rules := load(t, clampTo1400+`strip contains "no SACK" if { input.option.name == "sack_permitted"; input.server.port == 80 }`,
		`drop contains "no telnet" if input.server.port == 23`)
	const plenty = 1 << 30
	counter := &countdown{Context: t.Context(), left: plenty}
	whole := Compile(counter, rules, forwarding())
	const cuts = 16
	var kept, queued int
	for cut := range cuts {
		p := Compile(&countdown{Context: t.Context(), left: (plenty - counter.left) * cut / cuts}, rules, forwarding())
		if p.Exceeded == "" {
			t.Errorf("cut %d names no bound", cut)
		}
		for _, port := range []uint32{22, 23, 24, 80, 443} {
			for _, options := range []string{linux, linuxBare, linux + "1e040101", ""} {
				if l, want := leafOfSYN(p, port, options), leafOfSYN(whole, port, options); l == nil {
					queued++
				} else if kept++; l.Outcome != want.Outcome {
					t.Errorf("cut %d: a SYN to port %d with %s has %+v, want %+v", cut, port, options, l.Outcome, want.Outcome)
				}
			}
		}
	}
	if kept == 0 || queued == 0 {
		t.Errorf("%d SYNs stayed in the kernel, and %d were queued", kept, queued)
	}
}

// The timeout is for all questions about a segment, and answers are cached. So with two slow
// rules the first trial of a segment can time out, and the second succeed.
func TestATimeoutDoesNotLoseTheClampToThePath(t *testing.T) {
	slow := busyFor(60)
	rules := load(t, `rewrite contains {"value": input.path_mss} if { input.option.name == "mss"; `+slow+" }", `log contains "slow" if `+slow)
	clamped := 0
	for timeout := timeToDecide(t, rules) / 4; timeout < time.Minute && clamped < 3; timeout += timeout / 3 {
		o := forwarding()
		o.Engine.PolicyTimeout = timeout
		leaves := Compile(&countdown{Context: t.Context(), left: 6}, rules, o).Leaves
		for _, l := range leaves {
			if l.Options[0].Present && !l.ToPath {
				t.Fatalf("with a timeout of %v, a leaf has no clamp: %+v", timeout, l)
			}
		}
		if len(leaves) > 0 {
			clamped++
		}
	}
	if clamped == 0 {
		t.Error("no timeout was long enough")
	}
}

// timeToDecide returns how long a policy takes for a SYN with only an MSS.
func timeToDecide(t *testing.T, p *policy.Policy) time.Duration {
	t.Helper()
	in, err := policy.NewSYN(netip.MustParseAddrPort("192.0.2.10:50000"), netip.MustParseAddrPort("198.51.100.10:80"), testenv.Hex("020405b4"))
	check(t, err)
	start := time.Now()
	check(t, p.NewEvaluator(0, 0).Decide(in, new(policy.Decisions)))
	return time.Since(start)
}
