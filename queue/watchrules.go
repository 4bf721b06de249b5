package queue

import (
	"time"

	"aggfw/internal/netfilter/nft"
)

// This file has the rules look for watched connections only while there are some.

// watchingLingers is how long the rules look for watched connections after the last has gone,
// so that a gateway that has one now and then makes few transactions.
const watchingLingers = 10 * time.Minute

// needsWatching reports whether the rules should look for watched connections. That is
// half of what they cost a data segment, and most gateways have none. The caller holds mu.
func (t *table) needsWatching(now time.Time) bool {
	if !t.watches.empty() {
		t.lastWatched = now
	}
	return now.Sub(t.lastWatched) < watchingLingers
}

// setWatching replaces the rules that depend on ruleParams.watching. The caller holds mu.
func (t *table) setWatching(watching bool) error {
	tx, params := nft.NewTransaction(), t.installed
	params.watching = watching
	for _, c := range newRuleset(t.cfg, t.id, params).chains {
		if c.looksUpWatches {
			tx.FlushChain(&c.Chain)
			c.addRulesTo(tx)
		}
	}
	err := t.commit(tx, t.manifest.Load())
	if err == nil {
		t.installed = params
	}
	return err
}
