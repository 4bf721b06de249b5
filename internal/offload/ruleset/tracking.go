package ruleset

import (
	"slices"

	"golang.org/x/sys/unix"

	"aggfw/internal/netfilter/nft"
)

// This file has the chains that read the history, and those that write what only a repeated
// segment needs. A first segment's entry is written by its case, which knows the number.

// key starts a rule with the history's key for the direction from one end to the other.
func (b *builder) key(f *family, from nft.End) exprs {
	return append(nft.IsFamily(f.proto), f.historyKey(from, b.Seed)...)
}

func (b *builder) trackingChain(what string, f *family) string { return b.name(what + f.suffix) }

// A tracker writes the chains of one family.
type tracker struct {
	*builder
	*family
	handshakes, repeats, order historyMap
}

func (b *builder) addTracking(f *family) {
	t := tracker{b, f, f.history(Handshakes), f.history(Repeats), f.history(RepeatOrder)}
	t.lookupSYN(b.chain("lookup_syn" + f.suffix))
	t.knownSYN(b.chain("known_syn" + f.suffix))
	t.repeatSYN(b.chain("repeat_syn" + f.suffix))
	t.lookupSYNACK(b.chain("lookup_synack" + f.suffix))
	t.knownSYNACK(b.chain("known_synack" + f.suffix))
	t.repeatSYNACK(b.chain("repeat_synack" + f.suffix))
	t.sampleSYNACK(b.chain("sample_synack" + f.suffix))
}

func (t tracker) from(e nft.End) exprs { return t.key(t.family, e) }

// tooOften starts a rule for a connection whose entries must be left alone for now.
func (t tracker) tooOften(client nft.End) exprs {
	return append(t.from(client), nft.RewrittenTooOften(rewrites+t.suffix))
}

// lookupSYN sets the urgent pointer to the start of the entry of the connection's first SYN. If this
// is the first, it leaves noEntry, with copiedFlag for a sample.
func (t tracker) lookupSYN(c *chain) {
	c.add("", urgent.clear())
	c.add("", t.from(sender), urgent.fetch(t.handshakes), jump(t.trackingChain("known_syn", t.family)))
	c.add("a simultaneous open, or the answer came first", urgent.is(noEntry), t.from(receiver), urgent.fetch(t.handshakes), urgent.set(noCase))
	c.add("a sample for flows, watch and the logs", urgent.is(noEntry), rateLimit(CopiesPerSecond, CopyBurst), urgent.set(copiedFlag))
}

// knownSYN tells a repeated SYN from one that uses the ports again.
func (t tracker) knownSYN(c *chain) {
	c.add("this end has been the server, or is not remembered", urgent.isAtMost(untracked), returns())

	// The entry's number and sequence number go into lastSix, while the urgent pointer keeps seqLow.
	// The lowest byte is the likeliest to differ.
	var sameSeq exprs
	for i, own := range slices.Backward([]uint32{offSequence, offSequence + 1, offUrgent, offUrgent + 1}) {
		sameSeq = slices.Concat(sameSeq, nft.Join(unix.NFT_REG32_00, transport(own, 1), transport(offAck+uint32(i), 1)), in(equalBytes))
	}
	restore := append(seqLow.copy(urgent), ack.set(0)...)
	c.add("", urgent.copy(seqLow))
	c.add("the same sequence number", t.from(sender), lastSix.fetch(t.handshakes), sameSeq,
		restore, t.historyKey(sender, t.Seed), urgent.fetch(t.handshakes), returns())
	c.add("a new sequence number begins a new connection", restore, urgent.set(noEntry),
		t.from(sender), t.handshakes.delete(), t.repeats.delete(), t.order.delete(),
		t.historyKey(receiver, t.Seed), t.handshakes.delete(), t.repeats.delete())
	c.add("too many do", t.tooOften(sender), t.handshakes.addNumber(untracked), urgent.set(untracked))
}

// repeatSYN records a repeated SYN.
func (t tracker) repeatSYN(c *chain) {
	c.add("too many repeats", t.tooOften(sender), returns())
	c.add("", timestampToAck())
	c.add("", t.from(sender), t.handshakes.renew(), t.repeats.delete(), t.repeats.add(exprs{seqAndAck.loadValue()}))
	c.add("it has been answered", t.from(receiver), ack.fetch(t.handshakes), t.handshakes.renew(),
		t.historyKey(sender, t.Seed), t.order.delete(), t.order.addNumber(AfterAnswers))
	c.add("", ack.set(0))
}

// lookupSYNACK sets the urgent pointer to the start of the entry of the connection's first
// SYN-ACK, or else of its first SYN, or else to noEntry.
func (t tracker) lookupSYNACK(c *chain) {
	c.add("", t.from(sender), urgent.fetch(t.handshakes), nft.GoTo(t.trackingChain("known_synack", t.family)))
	c.add("", t.from(receiver), urgent.fetch(t.handshakes), t.handshakes.renew(), urgent.isAbove(untracked), returns())
	c.add("the other end has been the server", t.from(receiver), urgent.fetch(t.handshakes), urgent.hasNone(synFlag), urgent.set(noCase), returns())
	c.add("no SYN was seen", urgent.clear())
}

// knownSYNACK sets the urgent pointer to noCase, unless the history can take this SYN-ACK as a repeat.
func (t tracker) knownSYNACK(c *chain) {
	c.add("this end has been the client", urgent.hasAny(synFlag), urgent.set(noCase), returns())
	c.add("", nft.IsFamily(t.proto), t.numberedSegment(), in(repeatedAnswers+t.suffix), returns())
	c.add("the history has room for two different answers", t.from(sender), urgent.fetch(t.repeats), urgent.set(noCase))
}

// repeatSYNACK records a repeated SYN-ACK.
func (t tracker) repeatSYNACK(c *chain) {
	c.add("too many repeats", nft.IsFamily(t.proto), t.numberedSegment(), in(repeatedAnswers+t.suffix), t.tooOften(receiver), returns())
	c.add("", t.from(sender), t.handshakes.renew(), t.repeats.delete(), t.repeats.add(exprs{seqAndAck.loadValue()}), t.numberedSegment(), update(repeatedAnswers+t.suffix))
	c.add("a SYN came between", t.from(receiver), urgent.fetch(t.order), t.order.delete(), t.order.addNumber(AmongAnswers))
}

// sampleSYNACK is for a SYN-ACK that is not the first answer to a SYN. It leaves copiedFlag in the
// urgent pointer if the daemon is to get copies.
func (t tracker) sampleSYNACK(c *chain) {
	c.add("as its SYN", t.from(receiver), urgent.fetch(t.handshakes), t.handshakes.renew(), returns())
	c.add("", urgent.clear())
	c.add("a sample of those whose SYN was not seen", t.from(sender), urgent.fetch(t.handshakes),
		rateLimit(CopiesPerSecond/2, CopyBurst/2), urgent.set(copiedFlag))
}
