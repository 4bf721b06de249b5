package offload

import (
	"bytes"
	"encoding/binary"
	"maps"
	"sync"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"aggfw/internal/engine"
	"aggfw/internal/netfilter/nft"
	"aggfw/internal/offload/program"
	"aggfw/internal/offload/ruleset"
	"aggfw/internal/wire/tcpopt"
)

// A Class is segments that count alike.
type Class struct {
	program.Outcome
	// Agreed is what each of them newly agreed, and Lone says that it is a SYN-ACK whose
	// SYN was not seen.
	Agreed tcpopt.Set
	Lone   bool
	// clamped marks no segments of their own, but those of other classes whose MSS was lowered.
	clamped bool
}

// counts carries the kernel's counters across reloads, and restores of the table.
type counts struct {
	reader *nft.Reader

	mu sync.Mutex
	// live has the latest readings of the counters in the table, by chain.
	live map[string][]reading
	// retired and untracked add up those that are gone.
	retired   map[Class]uint64
	untracked uint64
	// mss has the highest counts so far of Status.MSS.
	mss [engine.NumActions]uint64
}

type reading struct {
	ruleset.Counter
	packets uint64
}

// resume has a ruleset's counters start from their latest readings.
func (c *counts) resume(r *ruleset.Ruleset) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.live == nil {
		c.live, c.retired = map[string][]reading{}, map[Class]uint64{}
	}
	for chain, counters := range r.Counters {
		for i, counter := range counters {
			if i == len(c.live[chain]) {
				c.live[chain] = append(c.live[chain], reading{Counter: counter})
			}
			counter.Expr.Packets = c.live[chain][i].packets
		}
	}
}

func (c *counts) retire(r *ruleset.Ruleset) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for chain := range r.Counters {
		c.untracked += addUp(c.retired, c.live[chain])
		delete(c.live, chain)
	}
}

// report fills in the counts of a Status.
func (c *counts) report(s *Status) {
	c.mu.Lock()
	defer c.mu.Unlock()
	s.Segments, s.Untracked = maps.Clone(c.retired), c.untracked
	for _, readings := range c.live {
		s.Untracked += addUp(s.Segments, readings)
	}
	var mss [engine.NumActions]int64
	for class, n := range s.Segments {
		switch o := class.Options[0]; {
		case class.clamped:
			mss[o.Action], mss[engine.ActionRewrite] = mss[o.Action]-int64(n), mss[engine.ActionRewrite]+int64(n)
			if delete(s.Segments, class); !class.Strips() {
				s.Edited += n
			}
		case o.Present:
			mss[o.Action] += int64(n)
			fallthrough
		default:
			if class.Strips() {
				s.Edited += n
			}
		}
	}
	// The counters are not read at one instant, so a difference of two could go down.
	for action, n := range mss {
		c.mss[action] = max(c.mss[action], uint64(max(n, 0)))
	}
	s.MSS = c.mss
}

func addUp(segments map[Class]uint64, readings []reading) (untracked uint64) {
	for _, r := range readings {
		switch {
		case r.packets == 0:
		case r.Kind == ruleset.Clamped:
			segments[Class{Outcome: r.Leaf.Outcome, clamped: true}] += r.packets
		case r.Kind == ruleset.Answering:
			segments[Class{Outcome: r.Leaf.Outcome, Agreed: r.Leaf.Agreed}] += r.packets
		case r.Kind == ruleset.Untracked:
			untracked += r.packets
			fallthrough
		default:
			segments[Class{Outcome: r.Leaf.Outcome, Lone: r.Kind == ruleset.Lone}] += r.packets
		}
	}
	return untracked
}

// readCounters brings the readings up to date. A chain that is not listed with all of
// its counters, as when the table changes meanwhile, keeps those that it had.
func (k *Kernel) readCounters() {
	c, read := &k.counts, map[string][]uint64{}
	_ = c.reader.Ask(func(_ int, rule nft.Attributes) {
		rule.Find(unix.NFTA_RULE_EXPRESSIONS).Each(func(_ uint16, e nft.Attributes) {
			if string(e.Find(unix.NFTA_EXPR_NAME)) != "counter\x00" {
				return
			}
			if packets := e.Find(unix.NFTA_EXPR_DATA, unix.NFTA_COUNTER_PACKETS); len(packets) == 8 {
				chain := string(bytes.TrimRight(rule.Find(unix.NFTA_RULE_CHAIN), "\x00"))
				read[chain] = append(read[chain], binary.BigEndian.Uint64(packets))
			}
		})
	}, nft.Request(unix.NFT_MSG_GETRULE, netlink.Dump, k.table.Name(), nil))

	c.mu.Lock()
	defer c.mu.Unlock()
	for chain, packets := range read {
		if live := c.live[chain]; len(live) == len(packets) {
			for i := range live {
				live[i].packets = max(live[i].packets, packets[i])
			}
		}
	}
}
