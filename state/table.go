package state

import (
	"hash/maphash"
	"math/bits"
	"time"
)

// Limits bound a Table.
type Limits struct {
	// Handshakes is the most connections that are remembered only for their handshake,
	// each until it has been quiet for HandshakeTimeout.
	Handshakes       int
	HandshakeTimeout time.Duration
	// Connections is the most connections followed beyond their handshake,
	// each until it closes or has been quiet for ConnectionTimeout.
	Connections       int
	ConnectionTimeout time.Duration
	// Permanent is for a table that lasts as long as its process: its flows lie outside
	// Go's heap, and are never freed. The garbage collector lets the heap grow to twice
	// its live size, so a table on the heap costs twice its size.
	Permanent bool
}

// DefaultLimits returns those of a gateway with no config file.
func DefaultLimits() Limits {
	return Limits{
		Handshakes:        1 << 18,
		HandshakeTimeout:  90 * time.Second, // Linux retransmits a SYN after at most 64 s
		Connections:       1 << 12,
		ConnectionTimeout: 5 * 24 * time.Hour, // as conntrack
	}
}

// Stats describe a Table.
type Stats struct {
	// Handshakes and Connections are the numbers held now.
	Handshakes, Connections int
	// Evicted counts the handshakes forgotten early, for want of room.
	Evicted uint64
}

// A class says how a flow is kept. Each has its own list, oldest first.
type class uint8

const (
	unused class = iota
	// A handshake is evicted for a newer one when the table is full.
	handshake
	// A followed connection is never evicted: when there is no room, no new one is
	// followed. Only an openConnection, which is known to be established, has the long
	// timeout.
	transientConnection
	openConnection
	numClasses
)

// An index is a flow's place in the table, from 1. Zero is no flow.
type index uint32

type list struct {
	oldest, newest index
	len            int
}

// synACKWait is how long after a SYN its SYN-ACK is still expected.
const synACKWait = int64(10 * time.Second)

// A Table holds flows. It takes memory as it fills, and is not safe for
// concurrent use. A *Flow stays valid until the next call that takes a time or
// returns a flow.
type Table struct {
	limits   Limits
	onRemove func(*Flow)
	seed     maphash.Seed
	buckets  []index
	chunks   []*chunk
	used     index // the highest ever handed out
	free     index
	lists    [numClasses]list

	epoch         time.Time
	now           int64
	evictingUntil int64
	evicted       uint64
}

// NewTable returns an empty table. It calls onRemove, unless that is nil, with each
// flow that leaves.
func NewTable(limits Limits, onRemove func(*Flow)) *Table {
	limits.Handshakes = max(limits.Handshakes, 1)
	return &Table{
		limits: limits, onRemove: onRemove, seed: maphash.MakeSeed(),
		buckets: make([]index, 1<<bits.Len(uint(limits.Handshakes+limits.Connections-1))),
	}
}

func (t *Table) at(i index) *Flow { return &t.chunks[(i-1)/chunkLen][(i-1)%chunkLen] }

func (t *Table) bucket(hash uint32) *index { return &t.buckets[hash&uint32(len(t.buckets)-1)] }

// Advance sets the table's clock, which never goes back, and removes up to n
// flows of each class that have timed out. It reports whether that was all.
func (t *Table) Advance(now time.Time, n int) (done bool) {
	if t.epoch.IsZero() {
		t.epoch, t.now = now, now.UnixNano()
	}
	// Sub prefers the monotonic clock, so setting the date expires nothing.
	t.now = max(t.now, t.epoch.UnixNano()+int64(now.Sub(t.epoch)))
	done = true
	for c := handshake; c < numClasses; c++ {
		l := &t.lists[c]
		for left := n; l.len > 0 && t.expired(t.at(l.oldest)); left-- {
			if left == 0 {
				done = false
				break
			}
			t.remove(t.at(l.oldest))
		}
	}
	return done
}

func (t *Table) expired(f *Flow) bool {
	timeout := t.limits.HandshakeTimeout
	if f.class == openConnection {
		timeout = t.limits.ConnectionTimeout
	}
	return t.now-f.seen > int64(timeout)
}

// Pressed reports whether the table has lately evicted handshakes that may still
// be answered. A SYN-ACK with no flow may then be the answer to one of them.
func (t *Table) Pressed() bool { return t.evictingUntil != 0 && t.now < t.evictingUntil }

// CanFollow reports whether there is room to follow one more connection.
func (t *Table) CanFollow() bool { return t.Stats().Connections < t.limits.Connections }

// Stats returns the table's counts.
func (t *Table) Stats() Stats {
	return Stats{t.lists[handshake].len, t.lists[transientConnection].len + t.lists[openConnection].len, t.evicted}
}

// Age returns how long ago f began.
func (t *Table) Age(f *Flow) time.Duration { return time.Duration(t.now - f.started) }

// Keep notes that f has just seen a segment. With follow, f is not evicted; with lasting
// too, f has the long timeout for as long as it is established. If there is no room to
// follow f, it remains a handshake.
func (t *Table) Keep(f *Flow, follow, lasting bool) {
	c := handshake
	if follow && (f.Followed() || t.CanFollow()) {
		c = transientConnection
		if lasting && f.Stage == Established {
			c = openConnection
		}
	}
	t.unlink(f)
	if c == handshake {
		t.makeRoom()
	}
	t.link(f, c)
}

// Followed reports whether f counts against Limits.Connections, and so is never evicted.
func (f *Flow) Followed() bool { return f.class > handshake }

// Page appends copies of the flows in the nth part of the table, and reports
// whether there are more parts. Each is small enough to copy between packets.
func (t *Table) Page(dst []Flow, n int) (flows []Flow, more bool) {
	if n < len(t.chunks) {
		for i := range t.chunks[n] {
			if f := &t.chunks[n][i]; f.class != unused && !t.expired(f) {
				dst = append(dst, *f)
			}
		}
	}
	return dst, n+1 < len(t.chunks)
}

func (t *Table) insert(key *Key, hash, isn uint32) *Flow {
	t.makeRoom()
	i := t.free
	if i != 0 {
		t.free = t.at(i).nextInBucket
	} else {
		if t.used%chunkLen == 0 {
			t.chunks = append(t.chunks, newChunk(t.limits.Permanent))
		}
		t.used++
		i = t.used
	}
	f, bucket := t.at(i), t.bucket(hash)
	*f = Flow{Key: *key, ISN: isn, started: t.now, hash: hash, self: i, nextInBucket: *bucket}
	*bucket = i
	t.link(f, handshake)
	return f
}

// makeRoom evicts the handshake that has been quiet longest, if it must.
func (t *Table) makeRoom() {
	if l := &t.lists[handshake]; l.len >= t.limits.Handshakes {
		oldest := t.at(l.oldest)
		if t.now-oldest.seen < synACKWait {
			t.evictingUntil = t.now + synACKWait
		}
		t.evicted++
		t.remove(oldest)
	}
}

func (t *Table) remove(f *Flow) {
	if t.onRemove != nil {
		t.onRemove(f)
	}
	link := t.bucket(f.hash)
	for *link != f.self {
		link = &t.at(*link).nextInBucket
	}
	*link = f.nextInBucket
	t.unlink(f)
	f.class, f.nextInBucket, t.free = unused, t.free, f.self
}

func (t *Table) link(f *Flow, c class) {
	l := &t.lists[c]
	f.class, f.seen, f.older, f.newer = c, t.now, l.newest, 0
	if l.len++; l.newest != 0 {
		t.at(l.newest).newer = f.self
	} else {
		l.oldest = f.self
	}
	l.newest = f.self
}

func (t *Table) unlink(f *Flow) {
	l := &t.lists[f.class]
	if l.len--; f.older != 0 {
		t.at(f.older).newer = f.newer
	} else {
		l.oldest = f.newer
	}
	if f.newer != 0 {
		t.at(f.newer).older = f.older
	} else {
		l.newest = f.older
	}
}
