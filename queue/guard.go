package queue

import (
	"context"
	"time"

	"aggfw/internal/netfilter/manifest"
	"aggfw/internal/netfilter/nft"
)

// The gateway polls for other programs' changes, and does not listen for their events. While
// anyone on the host listens, the kernel takes 8 KiB for the event of each set element, and
// frees none before the transaction ends: 1.6 GB for a firewall's list of 100,000 prefixes.
const (
	pollInterval = 20 * time.Millisecond

	// restoreInterval limits the rate of restores, in case they fail or another program
	// undoes each one. The first restoreBurst are not delayed.
	restoreInterval = 100 * time.Millisecond
	restoreBurst    = 10
)

// guard puts the table back whenever another program deletes it or changes its rules. It
// tells the slower checks when they are due.
func (t *table) guard(ctx context.Context) error {
	ticker := time.NewTicker(pollInterval)
	defer ticker.Stop()
	var listing budget
	for unchecked := false; ; {
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
		}
		changed := t.poll()
		if t.protected {
			continue
		}
		m := t.manifest.Load()
		damaged := t.restoreErr.Load() != nil || changed && m.TableIsGone(t.reader)
		if unchecked = unchecked || changed; unchecked && !damaged && listing.delay() <= 0 {
			var err error
			listing.spend(func() { damaged, err = confirmed(m.RulesDiffer, t.reader) })
			unchecked = err != nil
		}
		if damaged {
			unchecked = !t.restore(ctx, m)
		}
	}
}

// poll reports whether there has been a transaction in the namespace since it was last called.
func (t *table) poll() (changed bool) {
	generation, err := t.reader.Generation()
	if err != nil || generation == t.polled.generation || t.reader.AwaitTransaction() != nil {
		return false
	}
	notify(t.queueRulesDue)
	t.mu.Lock()
	defer t.mu.Unlock()
	// The gateway's own transactions are no reason to list a large set.
	if generation-t.polled.generation != t.commits-t.polled.commits {
		notify(t.elementsDue)
	}
	t.polled.generation, t.polled.commits = generation, t.commits
	return true
}

func notify(due chan<- struct{}) {
	select {
	case due <- struct{}{}:
	default:
	}
}

// guardElements puts the table back whenever another program changes the elements of a set,
// other than one in which the rules keep notes.
func (t *table) guardElements(ctx context.Context) error {
	defer context.AfterFunc(ctx, func() { t.elementReader.Close() })()
	for listing := new(budget); !t.protected && listing.wait(ctx); {
		select {
		case <-ctx.Done():
			return nil
		case <-t.elementsDue:
		}
		m := t.manifest.Load()
		var damaged bool
		var err error
		listing.spend(func() {
			if damaged = t.lacksWatches(t.elementReader); !damaged {
				damaged, err = confirmed(m.ElementsDiffer, t.elementReader)
			}
		})
		if damaged && !t.restore(ctx, m) || err != nil {
			notify(t.elementsDue)
		}
	}
	return nil
}

// confirmed makes a check again if it finds a difference. A listing can go wrong while a hash
// table grows, or while "nft --check" tries out a saved copy of the table.
func confirmed(differs func(*nft.Reader) (bool, error), r *nft.Reader) (bool, error) {
	if found, err := differs(r); !found {
		return false, err
	}
	return differs(r)
}

// restore installs a table that was found to differ from a manifest. It returns false, and
// does nothing, if the difference may be a change that the gateway has made meanwhile.
func (t *table) restore(ctx context.Context, against *manifest.Manifest) (tried bool) {
	if t.restorePace.Wait(ctx) != nil {
		return false
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.manifest.Load() != against {
		return false
	}
	if err := t.install(); err == nil {
		t.restoreErr.Store(nil)
		t.restores.Add(1)
		t.cfg.Logger.Warn("restored the nftables table, which another program had changed", "table", "inet "+tableName)
	} else if t.restoreErr.Swap(&err) == nil {
		t.cfg.Logger.Error("nothing is being judged: the nftables table was changed and cannot be restored", "error", err)
	}
	return true
}
