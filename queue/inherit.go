package queue

import (
	"time"

	"aggfw/internal/netfilter/conntrack"
)

// The conntrack labels with which the first release steered, as offsets from
// Config.Label. A label could be set but never cleared.
const (
	labelWatch = iota
	labelFollow
	labelReleased
	labelWatchedAgain

	numLabels
)

// inheritWatches takes over the watched connections of the table that is there. A
// table that cannot be read counts as empty.
func (t *table) inheritWatches() {
	if old, _ := t.find(); old == nil {
		return
	}
	now := time.Now()
	for _, set := range watchedSets(t.id) {
		elements, _ := t.lister.GetSetElements(set)
		for _, e := range elements {
			if c, followed, ok := parseElement(e); ok {
				t.watches.inherit(c, followed, now)
			}
		}
	}
	if _, err := t.lister.ListChain(t.id, "obey"); err == nil { // only the first release has that chain
		t.inheritLabels(now)
	}
}

func (t *table) inheritLabels(now time.Time) {
	entries, err := conntrack.All(t.conn)
	if err != nil {
		t.cfg.Logger.Warn("connections that the previous version watched are no longer watched; the kernel needs the module nf_conntrack_netlink", "error", err)
	}
	for _, e := range entries {
		has := func(offset uint8) bool { return e.HasLabel(t.cfg.Label + offset) }
		if has(labelWatch) && (!has(labelReleased) || has(labelWatchedAgain)) {
			c, _ := connectionOf(e.Original.Src, e.Reply.Src)
			t.watches.inherit(c, has(labelFollow), now)
		}
	}
}
