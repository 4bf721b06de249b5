// Package doctor finds what on a host would hide traffic from a gateway or collide
// with it, and says how to cure each. It only reads: it takes no lock, binds no
// queue and tries no rule.
//
// Examine reads the host's interfaces and rules once, and passes them to each check.
package doctor

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"aggfw/internal/daemon/admin"
	"aggfw/internal/daemon/config"
	"aggfw/internal/netfilter/inspect"
	"aggfw/queue"
)

// A Gateway is the one for which a host is examined.
type Gateway struct {
	admin.Settings
	// Running says that it holds its queues and its table.
	Running bool
	// InForce is known only of one that runs.
	InForce InForce
}

// InForce is what a running gateway really uses, which may differ from its config.
type InForce struct {
	Steering   queue.Steering
	FirstQueue uint16
	Protected  bool
}

// SettingsOf returns what a gateway with this config would take, in the caller's
// network namespace.
func SettingsOf(cfg *config.Config) admin.Settings {
	var namespace unix.Stat_t
	_ = unix.Stat("/proc/thread-self/ns/net", &namespace) // with no /proc, every namespace is 0
	return admin.Settings{
		Namespace: namespace.Ino, Hooks: cfg.Hooks.Names(), Priority: cfg.Queue.Priority,
		FirstQueue: cfg.Queue.First, Queues: cfg.Queue.Workers,
		FailClosed: cfg.Engine.FailClosed && !cfg.Engine.DryRun, Conntrack: cfg.Conntrack, ProtectTable: cfg.ProtectTable,
	}
}

func (g *Gateway) inspects(hook string) bool { return slices.Contains(g.Hooks, hook) }

// Examine returns the findings about the caller's network namespace, problems first.
// What it cannot read is a finding too, of the check Unchecked.
func Examine(g Gateway) []admin.Finding {
	root := os.DirFS("/")
	findings := slices.Concat(userNamespace(), savedRulesets(root, g), tableProtection(root, g))
	links, err := readLinks()
	if !g.Running {
		findings = append(findings, missingModules(root, requirementsOf(g, hasBridge(links)))...)
	}
	if err != nil {
		findings = append(findings, problem(Unchecked, "cannot list the network interfaces: "+err.Error(), "allow this process netlink sockets"))
	} else {
		findings = slices.Concat(findings, bridges(links, g), forwarding(links, g))
	}
	if rules, err := inspect.Read(); errors.Is(err, fs.ErrPermission) {
		findings = append(findings, problem(Unchecked, "the firewall's rules cannot be read without CAP_NET_ADMIN", "run doctor as root"))
	} else if err != nil {
		findings = append(findings, problem(Unchecked, err.Error(), "check that the kernel has the module nf_tables"))
	} else {
		findings = slices.Concat(findings, leftoverTable(rules, g), synproxies(rules, g), forwardHookBypasses(rules, g),
			notrackRules(rules, g), queuesInUse(rules, g), priorityInUse(rules, g))
	}
	return Merge(findings)
}

// Merge joins lists of findings, with problems first and none twice.
func Merge(lists ...[]admin.Finding) []admin.Finding {
	merged := append([]admin.Finding{}, slices.Concat(lists...)...)
	slices.SortFunc(merged, func(a, b admin.Finding) int {
		return cmp.Or(cmp.Compare(b.Level, a.Level), cmp.Compare(a.Check, b.Check), cmp.Compare(a.Message, b.Message))
	})
	return slices.CompactFunc(merged, func(a, b admin.Finding) bool { return a.Message == b.Message })
}

// Unchecked is the Check of a finding that says what could not be examined.
const Unchecked = "unchecked"

func problem(check, message, cure string) admin.Finding {
	return admin.Finding{Check: check, Level: admin.Problem, Message: message, Cure: cure}
}

func note(check, message, cure string) admin.Finding {
	return admin.Finding{Check: check, Level: admin.Note, Message: message, Cure: cure}
}

// joinFirstFew lists the first few names, so that a host with thousands gives one line.
func joinFirstFew(names []string, separator string) string {
	const most = 5
	names = slices.Compact(slices.Sorted(slices.Values(names)))
	if len(names) > most {
		return fmt.Sprintf("%s and %d more", strings.Join(names[:most], separator), len(names)-most)
	}
	return strings.Join(names, separator)
}
