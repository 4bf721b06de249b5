package ruleset

import (
	"slices"

	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"aggfw/internal/netfilter/nft"
)

// This file has the chains that read and write the history. Every connection meets
// lookup_* and record_*, so what only a repeated segment needs is in chains of its own.

// key starts a rule with the history's key for the direction from one end to the other.
func (b *builder) key(f *family, from nft.End) exprs {
	return append(nft.IsFamily(f.proto), f.historyKey(from, b.Seed)...)
}

// lookupSYN adds the chain that sets the urgent pointer to the start of the entry of the
// connection's first SYN, or to noEntry if this is the first.
func (b *builder) lookupSYN() {
	c := b.chain("lookup_syn")
	c.add("", urgent.set(noEntry))
	for _, f := range families {
		handshakes := f.history(Handshakes).name
		c.add("", b.key(&f, sender), urgent.fetch(handshakes), nft.GoTo(b.name("known_syn"+f.suffix)))
		c.add("a simultaneous open, or the answer came first", b.key(&f, receiver), urgent.fetch(handshakes), urgent.set(noCase))
	}
	for _, f := range families {
		b.knownSYN(&f)
	}
}

// knownSYN adds the chain that tells a repeated SYN from one that uses the ports again.
func (b *builder) knownSYN(f *family) {
	c, handshakes := b.chain("known_syn"+f.suffix), f.history(Handshakes)
	c.add("this end has been the server", urgent.hasAny(synACKFlag), returns())

	// The entry's number and sequence number go into lastSix, while the urgent pointer keeps seqLow.
	var sameSeq exprs
	for i, own := range []uint32{seqHigh.offset, seqHigh.offset + 1, urgent.offset, urgent.offset + 1} {
		sameSeq = slices.Concat(sameSeq, nft.Join(unix.NFT_REG32_00, transport(own, 1), transport(offAck+uint32(i), 1)), in(equalBytes))
	}
	restore := append(seqLow.copy(urgent), ack.set(0)...)
	c.add("", urgent.copy(seqLow))
	c.add("the same sequence number", b.key(f, sender), lastSix.fetch(handshakes.name), sameSeq,
		restore, f.historyKey(sender, b.Seed), urgent.fetch(handshakes.name), returns())
	c.add("a new sequence number begins a new connection", restore, urgent.set(noEntry),
		b.key(f, sender), handshakes.delete(), f.history(Repeats).delete(), f.history(RepeatOrder).delete(),
		f.historyKey(receiver, b.Seed), handshakes.delete(), f.history(Repeats).delete())
}

// recordSYN adds the chain that writes the entry of a first SYN, which comes packed. It leaves
// copiedFlag or 0 in the urgent pointer, or noCase if the SYN must be queued after all.
func (b *builder) recordSYN() {
	c := b.chain("record_syn")
	unpack := nft.GoTo(b.name("unpack_syn"))
	for _, f := range families {
		c.add("a sample for flows, watch, the logs and the audit", nft.IsFamily(f.proto), rateLimit(CopiesPerSecond, CopyBurst), seqHigh.setBits(copiedFlag))
		c.add("", b.key(&f, sender), f.history(Handshakes).add(), unpack)
	}
	if b.program.NeedsHistory {
		c.add("the history is full, and this policy cannot do without it", unpackSYN(), urgent.set(noCase))
	} else {
		c.add("the history is full", c.count(Counter{Kind: Untracked}), unpack)
	}

	c = b.chain("unpack_syn")
	c.add("", seqHigh.hasNone(copiedFlag), unpackSYN(), urgent.set(0), returns())
	c.add("", unpackSYN(), urgent.set(copiedFlag))
}

// repeatSYN adds the chain that records a repeated SYN.
func (b *builder) repeatSYN() {
	c := b.chain("repeat_syn")
	c.add("", timestampToAck())
	for _, f := range families {
		handshakes, repeats, order := f.history(Handshakes), f.history(Repeats), f.history(RepeatOrder)
		c.add("", b.key(&f, sender), handshakes.renew(), repeats.delete(), repeats.add())
		c.add("it has been answered", b.key(&f, receiver), ack.fetch(handshakes.name), handshakes.renew(),
			f.historyKey(sender, b.Seed), order.delete(), order.addNumber(AfterAnswers))
	}
	c.add("", ack.set(0))
}

// lookupSYNACK adds the chain that sets the urgent pointer to the start of the entry of the
// connection's first SYN-ACK, or else of its first SYN, or else to noEntry.
func (b *builder) lookupSYNACK() {
	c := b.chain("lookup_synack")
	for _, f := range families {
		handshakes := f.history(Handshakes)
		c.add("", b.key(&f, sender), urgent.fetch(handshakes.name), nft.GoTo(b.name("known_synack"+f.suffix)))
		c.add("", b.key(&f, receiver), urgent.fetch(handshakes.name), handshakes.renew(), urgent.hasNone(synACKFlag), returns())
		c.add("the other end has been the server", b.key(&f, receiver), urgent.fetch(handshakes.name), urgent.set(noCase), returns())
	}
	c.add("no SYN was seen", urgent.set(noEntry))
	for _, f := range families {
		c := b.chain("known_synack" + f.suffix)
		c.add("this end has been the client", urgent.hasNone(synACKFlag), urgent.set(noCase), returns())
		c.add("", nft.IsFamily(f.proto), f.numberedSegment(), in(repeatedAnswers+f.suffix), returns())
		c.add("the history has room for two different answers", b.key(&f, sender), urgent.fetch(f.history(Repeats).name), urgent.set(noCase))
	}
}

// recordSYNACK adds the chain that writes or renews the entry of a SYN-ACK, which comes packed.
// It leaves copiedFlag in the urgent pointer as the SYN had it.
func (b *builder) recordSYNACK() {
	c := b.chain("record_synack")
	for _, f := range families {
		handshakes := f.history(Handshakes)
		c.add("", b.key(&f, sender), handshakes.add(), unpackSYNACK(), f.historyKey(receiver, b.Seed), urgent.fetch(handshakes.name), returns())
	}
	c.add("", unpackSYNACK(), urgent.set(0))
	for _, f := range families {
		handshakes := f.history(Handshakes)
		// With the SYN alone, the daemon would think that nothing has been agreed.
		c.add("the history is full", b.key(&f, receiver), urgent.fetch(handshakes.name), handshakes.delete(), returns())
		c.add("a sample of those whose SYN was not seen", b.key(&f, sender), urgent.fetch(handshakes.name),
			rateLimit(CopiesPerSecond/2, CopyBurst/2), urgent.set(copiedFlag))
	}
}

// repeatSYNACK adds the chain that records a repeated SYN-ACK.
func (b *builder) repeatSYNACK() {
	c := b.chain("repeat_synack")
	for _, f := range families {
		repeats, order := f.history(Repeats), f.history(RepeatOrder)
		c.add("", b.key(&f, sender), repeats.delete(), repeats.add(), f.numberedSegment(), update(repeatedAnswers+f.suffix))
		c.add("a SYN came between", b.key(&f, receiver), urgent.fetch(order.name), order.delete(), order.addNumber(AmongAnswers))
		c.add("", b.key(&f, sender), urgent.fetch(f.history(Handshakes).name))
	}
}

// copyChain adds the chain that copies a segment to the daemon as it came. It leaves
// copiedFlag in the urgent pointer if it did.
func (b *builder) copyChain() {
	// A handshake has two segments in each of two families. The rest is room for repeats.
	const segments = 6
	b.chain("copy").add("", urgent.set(0), rateLimit(segments*CopiesPerSecond, segments*CopyBurst), copyOut(b.Name), urgent.set(copiedFlag))
}

// finish adds a chain that gives a verdict, after a second copy of a segment that
// was copied as it came.
func (b *builder) finish(name, prefix string, verdict expr.VerdictKind) {
	c := b.chain(name)
	c.add("", urgent.hasNone(copiedFlag), urgent.set(0), nft.Verdict(verdict, ""))
	c.add("", urgent.set(0), copyOut(prefix), nft.Verdict(verdict, ""))
}
