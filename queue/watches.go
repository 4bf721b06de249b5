package queue

import (
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"aggfw/internal/wire/segment"
)

// The bounds on watched connections. Each counts from the latest segment. When a
// class is full, the connection that has been silent for longest goes.
const (
	// Transient connections are those that are opening or have closed.
	maxTransient, transientTimeout = 1 << 16, 2 * time.Minute
	// All others are kept as long as conntrack keeps an idle established connection.
	maxEstablished, establishedTimeout = 1 << 17, 5 * 24 * time.Hour

	// followedComment marks a followed connection in the kernel, for the next process.
	followedComment = "followed"
)

// A connection is two ends as the rules see them, the lower first.
type connection [2]netip.AddrPort

// connectionOf also returns the index of the sender.
func connectionOf(sender, receiver netip.AddrPort) (connection, int) {
	if sender.Compare(receiver) > 0 {
		return connection{receiver, sender}, 1
	}
	return connection{sender, receiver}, 0
}

// family returns an index into families.
func (c connection) family() int {
	if c[0].Addr().Is4() {
		return 0
	}
	return 1
}

// A watch is one connection whose later segments are queued.
type watch struct {
	followed bool
	finished [2]bool // each end's FIN has passed
	seen     time.Time
}

// A watchChange is what the kernel's sets have yet to learn about a connection.
type watchChange struct {
	connection
	existed, exists, followed bool
}

// watches are the watched connections of all workers. The kernel's sets are a copy,
// which needs no conntrack, and holds for segments that conntrack calls invalid.
// Every segment of such a connection is queued, so its FINs or its reset are seen here.
type watches struct {
	count atomic.Int64 // avoids taking the lock while nothing is watched

	mu                     sync.Mutex
	transient, established *simplelru.LRU[connection, *watch]
	changes                []watchChange
}

func newWatches() *watches {
	// Only a size under 1 fails. The LRUs never evict by themselves, as store does it first.
	transient, _ := simplelru.NewLRU[connection, *watch](maxTransient+1, nil)
	established, _ := simplelru.NewLRU[connection, *watch](maxEstablished+1, nil)
	return &watches{transient: transient, established: established}
}

func (ws *watches) empty() bool { return ws.count.Load() == 0 }

// lookUp reports whether a segment's connection is watched, and whether by a Follow.
func (ws *watches) lookUp(s *segment.Segment) (watched, followed bool) {
	c, _ := connectionOf(s.Src, s.NextDst())
	ws.mu.Lock()
	defer ws.mu.Unlock()
	w, _ := ws.find(c)
	return w != nil, w != nil && w.followed
}

func (ws *watches) find(c connection) (w *watch, established bool) {
	if w, established = ws.established.Peek(c); !established {
		w, _ = ws.transient.Peek(c)
	}
	return w, established
}

// record updates a connection for an accepted segment and its Steer, and reports whether
// the kernel's sets must be updated before the segment goes on.
func (ws *watches) record(s *segment.Segment, steer Steer, now time.Time) (changed bool) {
	c, sender := connectionOf(s.Src, s.NextDst())
	ws.mu.Lock()
	defer ws.mu.Unlock()
	w, established := ws.find(c)
	switch {
	case w == nil && (steer == AsBefore || steer == Release):
		return false
	case steer == Release:
		ws.remove(c)
		return true
	case w == nil, steer == Follow && !w.followed:
		ws.changes = append(ws.changes, watchChange{c, w != nil, true, steer == Follow})
		if w == nil {
			w = new(watch)
		}
		w.followed = steer == Follow
	}
	switch {
	case s.Flags.Has(segment.SYN): // it may be a stray, so an established connection stays established
		w.finished = [2]bool{}
	case s.Flags.Has(segment.RST): // if it is a stray, the next segment restores the long timeout
		established = false
	default:
		w.finished[sender] = w.finished[sender] || s.Flags.Has(segment.FIN)
		established = w.finished != [2]bool{true, true}
	}
	w.seen = now
	ws.store(c, w, established)
	return len(ws.changes) != 0
}

// inherit adds a connection that an earlier process watched.
func (ws *watches) inherit(c connection, followed bool, now time.Time) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	ws.store(c, &watch{followed: followed, seen: now}, true)
}

func (ws *watches) store(c connection, w *watch, established bool) {
	class, other, limit := ws.transient, ws.established, maxTransient
	if established {
		class, other, limit = ws.established, ws.transient, maxEstablished
	}
	other.Remove(c)
	if class.Add(c, w); class.Len() > limit {
		oldest, _, _ := class.GetOldest()
		ws.remove(oldest)
	}
	ws.count.Store(int64(ws.transient.Len() + ws.established.Len()))
}

func (ws *watches) remove(c connection) {
	ws.transient.Remove(c)
	ws.established.Remove(c)
	ws.count.Add(-1)
	ws.changes = append(ws.changes, watchChange{connection: c, existed: true})
}

// expire removes some of the connections that have timed out, and reports whether
// there were any.
func (ws *watches) expire(now time.Time) bool {
	const most = 256 // for one commit, during which workers wait
	ws.mu.Lock()
	defer ws.mu.Unlock()
	removed := 0
	for class, limit := range map[*simplelru.LRU[connection, *watch]]time.Duration{ws.transient: transientTimeout, ws.established: establishedTimeout} {
		for ; removed < most; removed++ {
			c, w, ok := class.GetOldest()
			if !ok || now.Sub(w.seen) < limit {
				break
			}
			ws.remove(c)
		}
	}
	return removed != 0
}

func (ws *watches) connections() []connection {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	return append(ws.transient.Keys(), ws.established.Keys()...)
}

// isCommitted reports whether a connection is watched, and all its changes have been taken.
func (ws *watches) isCommitted(c connection) bool {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	w, _ := ws.find(c)
	return w != nil && !slices.ContainsFunc(ws.changes, func(change watchChange) bool { return change.connection == c })
}

func (ws *watches) takeChanges() (changes []watchChange) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	changes, ws.changes = ws.changes, nil
	return changes
}
