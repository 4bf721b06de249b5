// Package offload has the kernel judge ordinary handshakes, and keeps the daemon in
// step with it.
//
//	program   works out from the real engine what the kernel can do
//	ruleset   turns that into nftables chains and sets
//	load      puts a ruleset in force, together with its policy
//	handover  tells the engine what the kernel has judged of a connection that it takes over
//	counts    reads the kernel's counters
//	copies    reports sampled segments, and audits the kernel with them
//
// docs/offload.md is the manual.
package offload

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	rtnetlink "github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"aggfw/internal/engine"
	"aggfw/internal/netfilter/extension"
	"aggfw/internal/netfilter/nft"
	"aggfw/internal/offload/program"
	"aggfw/internal/offload/ruleset"
	"aggfw/policy"
)

// Config is what the kernel's rules depend on besides the policy.
type Config struct {
	Engine                 engine.Config
	Forward, Input, Output bool
}

const (
	// compileTimeout bounds the wait for a policy whose every evaluation is slow.
	compileTimeout = 30 * time.Second
	// MaxLoadTime is ample to put a policy in force. It is compiled twice for a kernel that
	// cannot strip, and then loaded.
	MaxLoadTime = 3 * compileTimeout
)

// Plan returns what a gateway on this host would load for a policy. The program can tell
// its Placements.
func Plan(ctx context.Context, cfg Config, p *policy.Policy) (*program.Program, *ruleset.Ruleset) {
	options := cfg.options(new(rtnetlink.Handle))
	options.Explain = true
	compiled := compile(ctx, p, options)
	return compiled, ruleset.Build(compiled, ruleset.Options{Name: "p1", First: 1, Forward: cfg.Forward})
}

func compile(ctx context.Context, p *policy.Policy, o program.Options) *program.Program {
	ctx, cancel := context.WithTimeout(ctx, compileTimeout)
	defer cancel()
	return program.Compile(ctx, p, o)
}

// options adds what the host has. Nothing depends on that being complete: a handshake
// on another interface is judged just as well, if perhaps in the queue.
func (cfg *Config) options(host *rtnetlink.Handle) program.Options {
	const maxIfaces, maxMTUs = 24, 4
	o := program.Options{Engine: cfg.Engine}
	for hook, on := range []bool{program.Forward: cfg.Forward, program.Input: cfg.Input, program.Output: cfg.Output} {
		if on {
			o.Hooks = append(o.Hooks, uint32(hook))
		}
	}
	links, _ := host.LinkList()
	for _, link := range links {
		a := link.Attrs()
		if a.MasterIndex == 0 && len(o.Ifaces) < maxIfaces {
			o.Ifaces = append(o.Ifaces, a.Name)
		}
		if a.RawFlags&unix.IFF_UP != 0 && a.MTU <= 0xffff && len(o.MTUs) < maxMTUs && !slices.Contains(o.MTUs, a.MTU) {
			o.MTUs = append(o.MTUs, a.MTU)
		}
	}
	return o
}

// A Kernel is the offloaded part of a gateway. It is the extension of the gateway's table.
type Kernel struct {
	cfg   Config
	log   *slog.Logger
	pool  *engine.Pool
	table extension.Table
	host  *rtnetlink.Handle
	seed  uint32

	// These belong to whoever loads, which is one at a time.
	loads   int
	numbers numbers

	// loading ends when the gateway stops.
	loading     context.Context //nolint:containedctx // a reload outlives the request for it
	stopLoading context.CancelFunc

	// loaded has what is in force last, after what recent handshakes may have begun under.
	loaded atomic.Pointer[[]*loaded]
	// mu is for staged, which has every ruleset that is in the table.
	mu     sync.Mutex
	staged []*ruleset.Ruleset
	// bare says that the kernel cannot even keep the history.
	bare atomic.Bool
	// swapping, unless nil, is closed when kernel and pool have the same policy again.
	swapping atomic.Pointer[chan struct{}]

	counts counts
	copies copies
	parts  []io.Closer
}

// A loaded is a policy, and the rules that were made of it.
type loaded struct {
	generation *engine.Generation
	program    *program.Program
	// rules is nil if the kernel refused them.
	rules *ruleset.Ruleset
	// withoutStrips says that they were left to the queue, since the kernel refused the rules with them.
	withoutStrips bool
	// warning says what keeps a part of the policy out, if anything does.
	warning string
	retired time.Time
}

// Open compiles the policy of a pool, and opens sockets in the caller's network
// namespace. The rules are loaded with the table that the Kernel extends. If ctx ends first,
// Open fails, so that a part of the policy never replaces an earlier gateway's rules.
func Open(ctx context.Context, cfg Config, pool *engine.Pool, log *slog.Logger) (_ *Kernel, err error) {
	k := &Kernel{cfg: cfg, log: log, pool: pool, seed: rand.Uint32() | 1}
	if k.host, err = rtnetlink.NewHandle(unix.NETLINK_ROUTE); err != nil {
		return nil, fmt.Errorf("cannot list the interfaces: %w", err)
	}
	if k.counts.reader, err = k.openReader(); err != nil {
		return nil, errors.Join(err, k.Close())
	}
	first := &loaded{generation: pool.Generation()}
	if k.compile(ctx, first, pool.Policy()); ctx.Err() != nil {
		return nil, errors.Join(ctx.Err(), k.Close())
	}
	k.loaded.Store(&[]*loaded{first})
	k.loading, k.stopLoading = context.WithCancel(context.WithoutCancel(ctx))
	return k, nil
}

// openReader returns one that is closed with the Kernel.
func (k *Kernel) openReader() (*nft.Reader, error) {
	r, err := nft.OpenReader()
	if err == nil {
		k.parts = append(k.parts, r)
	}
	return r, err
}

// StopLoading has SetPolicy give up a policy that it is compiling, and any later one.
func (k *Kernel) StopLoading() { k.stopLoading() }

// Close leaves the rules in the kernel.
func (k *Kernel) Close() (err error) {
	k.host.Close()
	for _, part := range k.parts {
		err = errors.Join(err, part.Close())
	}
	return err
}

// compile sets the program of l.
func (k *Kernel) compile(ctx context.Context, l *loaded, p *policy.Policy) {
	k.log.Info("compiling the policy for the kernel", "revision", p.Revision())
	o := k.cfg.options(k.host)
	o.CannotStrip = l.withoutStrips
	l.program = compile(ctx, p, o)
}

func (k *Kernel) current() *loaded {
	all := *k.loaded.Load()
	return all[len(all)-1]
}

// find returns the latest of what was loaded that matches, or nil.
func (k *Kernel) find(matches func(*ruleset.Ruleset, *program.Program) bool) *loaded {
	for _, l := range slices.Backward(*k.loaded.Load()) {
		if l.rules != nil && matches(l.rules, l.program) {
			return l
		}
	}
	return nil
}

// Status describes the kernel's part. Counts are since Open.
type Status struct {
	// Rules and Ranges are the size of the ruleset in force.
	Rules, Ranges int
	// Warning says what keeps a part of the policy out, if anything but its own rules does.
	Warning string
	// Segments counts those that the kernel judged, and Untracked the SYNs among them
	// that it did not remember.
	Segments  map[Class]uint64
	Untracked uint64
	// Edited counts those that it changed, and MSS that option by what became of it, which
	// a Class does not tell.
	Edited uint64
	MSS    [engine.NumActions]uint64
	// Copied counts the segments that were reported, Audited those whose outcome was compared
	// with the engine's judgement, and Mismatches those for which the two differed.
	Copied, Audited, Mismatches uint64
}

// Warning is Status().Warning, without a question to the kernel.
func (k *Kernel) Warning() string { return k.current().warning }

// Status reads the kernel's counters.
func (k *Kernel) Status() Status {
	l := k.current()
	s := Status{Warning: l.warning, Copied: k.copies.copied.Load(), Audited: k.copies.audited.Load(), Mismatches: k.copies.mismatches.Load()}
	if l.rules != nil {
		s.Rules, s.Ranges = l.rules.Rules, l.rules.Ranges
	}
	k.readCounters()
	k.counts.report(&s)
	return s
}
