package nft

import (
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// An End is the sender or the receiver of a segment. !e is the other one.
type End bool

// The ends.
const (
	Sender   End = true
	Receiver End = false
)

// Address is "ip saddr" or "ip daddr", or the same for ip6.
func Address(family byte, e End) *expr.Payload {
	offset, length := uint32(12), uint32(4)
	if family == unix.NFPROTO_IPV6 {
		offset, length = 8, 16
	}
	if e == Receiver {
		offset += length
	}
	return Payload(expr.PayloadBaseNetworkHeader, offset, length)
}

// Port is "tcp sport" or "tcp dport".
func Port(e End) *expr.Payload {
	if e == Sender {
		return Payload(expr.PayloadBaseTransportHeader, 0, 2)
	}
	return Payload(expr.PayloadBaseTransportHeader, 2, 2)
}

// Join is "A . B . C". It loads them side by side, from a 32-bit register on.
func Join(register uint32, loads ...*expr.Payload) (exprs []expr.Any) {
	for _, load := range loads {
		load.DestRegister = register
		exprs, register = append(exprs, load), register+(load.Len+3)/4
	}
	return exprs
}

// ConnectionKey is "ip saddr . tcp sport . ip daddr . tcp dport", or the same for ip6, with
// one end first. It loads a key of ConnectionType.
func ConnectionKey(family byte, first End) []expr.Any {
	return Join(unix.NFT_REG32_00, Address(family, first), Port(first), Address(family, !first), Port(!first))
}

// Connection is the sender's ConnectionKey, for a TCP segment of the family.
func Connection(family byte) []expr.Any {
	return slices.Concat(IsFamily(family), IsTCP(expr.CmpOpEq), ConnectionKey(family, Sender))
}

// ConnectionType is the type of the key that ConnectionKey loads.
func ConnectionType(family byte) nftables.SetDatatype {
	address := nftables.TypeIPAddr
	if family == unix.NFPROTO_IPV6 {
		address = nftables.TypeIP6Addr
	}
	return nftables.MustConcatSetType(address, nftables.TypeInetService, address, nftables.TypeInetService)
}

// Interface is "iif" or "oif". Index 0 says that the end is this host, or not known yet.
func Interface(e End, op expr.CmpOp, index uint32) []expr.Any {
	key := expr.MetaKeyOIF
	if e == Sender {
		key = expr.MetaKeyIIF
	}
	return []expr.Any{Meta(key), Compare(op, Native32(index)...)}
}

// InterfaceName is "iifname" or "oifname".
func InterfaceName(e End, name string) []expr.Any {
	key := expr.MetaKeyOIFNAME
	if e == Sender {
		key = expr.MetaKeyIIFNAME
	}
	return []expr.Any{Meta(key), Compare(expr.CmpOpEq, padName(name)...)}
}

// OnBridge is `meta iifkind "bridge"` or `meta oifkind "bridge"`.
func OnBridge(e End, op expr.CmpOp) []expr.Any {
	const iifkind, oifkind = 26, 27 // NFT_META_IIFKIND and NFT_META_OIFKIND
	key := expr.MetaKey(oifkind)
	if e == Sender {
		key = iifkind
	}
	return []expr.Any{Meta(key), Compare(op, padName("bridge")...)}
}

func padName(name string) []byte {
	padded := make([]byte, unix.IFNAMSIZ)
	copy(padded, name)
	return padded
}
