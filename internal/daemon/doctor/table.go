package doctor

import (
	"fmt"
	"slices"
	"strings"

	"aggfw/internal/daemon/admin"
	"aggfw/internal/netfilter/inspect"
	"aggfw/internal/offload/ruleset"
)

// TableState says what the table "inet aggfw" is doing to traffic in the caller's
// network namespace, and how to end that. It is for when no gateway answers.
func TableState() string {
	rules, err := inspect.Read()
	if err != nil {
		return "a table that a gateway left in the kernel may be blocking new connections; run this as root to see"
	}
	for _, f := range leftoverTable(rules, Gateway{}) {
		return f.Message + "\n" + f.Cure
	}
	return "the kernel has no active table inet aggfw here, so aggfw does nothing to traffic"
}

// leftoverTable describes a table whose gateway is not known to run.
func leftoverTable(rules *inspect.Ruleset, g Gateway) []admin.Finding {
	const check = "leftover_table"
	var hooks []string
	for _, c := range rules.BaseChains {
		if c.IsOwn() && slices.Contains([]string{"forward", "input", "output"}, c.Chain) { // those that judge are named for their hooks
			hooks = append(hooks, c.Hook)
		}
	}
	if g.Running || len(hooks) == 0 {
		return nil
	}
	e := effectsOf(rules)
	table := fmt.Sprintf("table inet aggfw (hooks %s)", joinFirstFew(hooks, ", "))
	switch {
	case e.queueBound:
		return []admin.Finding{note(check, "a gateway is judging traffic through "+table+", but does not answer on this socket",
			`give --socket the path from the "ready" line of its log, which also says why if it has no socket`)}
	case e.offloads && e.blocks:
		return []admin.Finding{problem(check,
			"no gateway runs, and the "+table+" that one left "+offloadedEffect(e.editsOrDrops)+"; it blocks every other new TCP connection, as on_failure was closed",
			`start aggfw; or run "aggfw cleanup" to let them all pass unjudged`)}
	case e.offloads:
		return []admin.Finding{note(check,
			"no gateway runs, and the "+table+" that one left "+offloadedEffect(e.editsOrDrops)+"; other connections pass unjudged, as on_failure was open",
			`start aggfw to judge them all; or run "aggfw cleanup" to remove the table, offloaded rules included`)}
	case e.blocks:
		return []admin.Finding{problem(check,
			"no gateway runs, and the "+table+" that one left blocks every new TCP connection, as on_failure was closed",
			`start aggfw; or run "aggfw cleanup" to let them pass unjudged`)}
	}
	effects := []string{"lets every connection pass unjudged, as on_failure was open"}
	if e.readsMarks {
		effects = append(effects, "still clears the mark bits of an older version, and resets a connection with one value of them")
	}
	return []admin.Finding{note(check, "no gateway runs, and the "+table+" that one left "+strings.Join(effects, "; it "),
		`start aggfw to judge them; or run "aggfw cleanup" to remove the table`)}
}

func offloadedEffect(editsOrDrops bool) string {
	if editsOrDrops {
		return "still edits or drops ordinary handshakes by the offloaded rules of its last policy"
	}
	return "still passes ordinary handshakes unchanged by its offloaded rules"
}

// tableEffects is what the rules of aggfw's table do.
type tableEffects struct {
	// blocks says that its queues have no bypass, and queueBound that a program reads them.
	blocks, queueBound bool
	readsMarks         bool
	// offloads says that it judges some handshakes itself, and editsOrDrops that it changes
	// or stops some of those.
	offloads, editsOrDrops bool
}

func effectsOf(rules *inspect.Ruleset) (e tableEffects) {
	bound, _ := inspect.BoundQueues()
	for _, r := range rules.Rules {
		if !r.IsOwn() {
			continue
		}
		// The first release acted on three bits of every TCP packet's mark.
		e.readsMarks = e.readsMarks || r.Chain == "obey"
		e.offloads = e.offloads || r.Chain == ruleset.EntryChain && r.Jump != ""
		e.editsOrDrops = e.editsOrDrops || r.Has("edit_option") || strings.HasSuffix(r.Jump, "discard")
		if r.Queues != nil {
			e.blocks = e.blocks || !r.Queues.Bypass
			e.queueBound = e.queueBound || slices.ContainsFunc(bound, func(number uint16) bool { return r.Queues.Overlaps(number, 1) })
		}
	}
	return e
}
