package ruleset

import (
	"slices"

	"github.com/google/nftables/expr"

	"aggfw/internal/netfilter/nft"
	"aggfw/internal/offload/program"
	"aggfw/internal/wire/segment"
	"aggfw/internal/wire/tcpopt"
)

// This file has the way into a ruleset, and the way by which a connection leaves it for good.

// The chains by which the rest of the table reaches a ruleset.
const (
	// EntryChain or UnroutedEntryChain must get every TCP segment that is bound for the queue. The
	// kernel refuses "rt mtu" in any chain that the prerouting or the input hook can reach.
	EntryChain         = "in_kernel"
	UnroutedEntryChain = "in_kernel_unrouted"
	// HandoverChain must get every segment that is queued.
	HandoverChain = "hand_over"
)

// EntryChains returns the chains EntryChain and UnroutedEntryChain that put a ruleset in force. With nil,
// every segment goes to the queue.
func EntryChains(r *Ruleset) []*nft.Chain {
	routed, unrouted := &nft.Chain{Name: EntryChain}, &nft.Chain{Name: UnroutedEntryChain}
	if r == nil {
		return []*nft.Chain{routed, unrouted}
	}
	for _, f := range families {
		routed.Rules = append(routed.Rules, nft.Rule{
			Exprs:   slices.Concat(f.hasPlainHeader(), urgent.is(0), jump(r.name("ipv"+f.suffix))),
			Comment: "@th,144,16 is the urgent pointer, which serves as a variable from here to the verdict",
		})
	}
	if !r.readsRoutes {
		unrouted.Rules = routed.Rules
	}
	return []*nft.Chain{routed, unrouted}
}

// hasPlainHeader tests for an IP header of the family with no option, extension or fragment.
func (f *family) hasPlainHeader() exprs {
	if f.version == 6 {
		return append(nft.IsFamily(f.proto), f.ipOptions(expr.CmpOpEq)...)
	}
	const versionAndLength, fragmentBits = 0x45, 0x3fff
	return slices.Concat(nft.IsFamily(f.proto), exprs{network(0, 1), nft.Compare(expr.CmpOpEq, versionAndLength)},
		nft.Word(expr.PayloadBaseNetworkHeader, 4, fragmentBits, expr.CmpOpEq, 0))
}

// hasFlags tests the flags and the reserved bits, but for those of ECN.
func hasFlags(op expr.CmpOp, ignored, flags segment.Flags) exprs {
	const reserved = 0x0e00
	mask := reserved | uint32(byte(^(segment.ECE | segment.CWR | ignored)))
	return nft.Word(expr.PayloadBaseTransportHeader, offDataOffset, mask<<16, op, uint32(flags)<<16)
}

// gate adds the chain that leads the segments of a family to their diagram.
func (b *builder) gate(f *family) {
	c := b.chain("ipv" + f.suffix)
	if f.version == 6 {
		for _, e := range []nft.End{sender, receiver} {
			mapped := program.MappedAddresses().First.AsSlice()[:12]
			c.add("", nft.IsFamily(f.proto), exprs{network(nft.Address(f.proto, e).Offset, 12), nft.Compare(expr.CmpOpEq, mapped...)}, toQueue())
		}
	}
	switch {
	case b.program.Bridges == program.AllBridges:
		c.add("the policy reads bridge_port", nft.OnBridge(sender, expr.CmpOpEq), toQueue())
		c.add("the policy reads bridge_port", nft.OnBridge(receiver, expr.CmpOpEq), toQueue())
	case b.program.Bridges == program.Bridged && b.Forward:
		c.add("it may be bridged, and have no route", nft.OnBridge(sender, expr.CmpOpEq), nft.OnBridge(receiver, expr.CmpOpEq), toQueue())
		c.add("it may be bridged, and have no route", nft.OnBridge(sender, expr.CmpOpEq), nft.Interface(receiver, expr.CmpOpEq, 0), toQueue())
	}
	c.add("its connection may be the daemon's", ports(sender), in(queuedPorts), jump(b.handedOver(f)))
	for phase, root := range b.program.Roots {
		at := testKey{node: root, phase: tcpopt.Phase(phase), family: f}.inFamily()
		switch {
		case at.node == nil:
		case at.phase == tcpopt.PhaseSYN:
			c.add("a bare SYN", hasFlags(expr.CmpOpEq, 0, segment.SYN), ack.is(0), urgent.is(0), jump(b.test(at)))
		default:
			c.add("a bare SYN-ACK", hasFlags(expr.CmpOpEq, 0, segment.SYN|segment.ACK), urgent.is(0), jump(b.test(at)))
		}
	}
	c.add("the daemon judges the rest", urgent.clear())
}

// handedOver returns the chain that sets the urgent pointer in a SYN or SYN-ACK whose
// connection has met HandoverChain.
func (b *builder) handedOver(f *family) string {
	c, is := b.helperChain("handed_over"+f.suffix), nft.IsFamily(f.proto)
	c.add("", hasFlags(expr.CmpOpNeq, segment.ACK, segment.SYN), returns())
	c.add("", is, nft.ConnectionKey(f.proto, sender), in(queued+f.suffix), urgent.set(noCase))
	for _, known := range []nft.End{sender, receiver} {
		c.add("", is, f.halfConnection(known), in(rerouted+f.suffix), urgent.set(noCase))
	}
	return c.Name
}

// Handover returns HandoverChain, by which a segment on its way to the queue hands its
// connection over to the daemon.
func Handover() *nft.Chain {
	c := &nft.Chain{Name: HandoverChain}
	// These come last, so that queuedPorts has no more than the other sets together.
	bothWays := slices.Concat(ports(sender), update(queuedPorts), ports(receiver), update(queuedPorts))
	for _, f := range families {
		c.Rules = append(c.Rules,
			nft.Rule{
				Exprs:   slices.Concat(f.isTCP(), nft.ConnectionKey(f.proto, sender), update(queued+f.suffix), nft.ConnectionKey(f.proto, receiver), update(queued+f.suffix), bothWays),
				Comment: "the rest of this connection's handshake is the daemon's too",
			},
			nft.Rule{Exprs: slices.Concat(nft.IsFamily(f.proto), f.ipOptions(expr.CmpOpNeq), isTCP(), f.halfConnection(sender), update(rerouted+f.suffix), bothWays)},
		)
	}
	return c
}
