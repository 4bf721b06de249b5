// Package nft has the expressions of which aggfw's nftables rules are made, the
// transaction that carries them to the kernel, and a reader of what is there. Each
// expression's comment starts with nft's spelling of it.
package nft

import (
	"encoding/binary"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/google/nftables/xt"
	"golang.org/x/sys/unix"
)

// Reg is the register in which an expression keeps what it loads.
const Reg = unix.NFT_REG_1

// Native32 lays a number out as the kernel keeps one in a register.
func Native32(v uint32) []byte { return binary.NativeEndian.AppendUint32(nil, v) }

// Compare compares Reg with data.
func Compare(op expr.CmpOp, data ...byte) *expr.Cmp {
	return &expr.Cmp{Op: op, Register: Reg, Data: data}
}

// And clears the bits of Reg that are not in mask.
func And(mask ...byte) *expr.Bitwise {
	return &expr.Bitwise{SourceRegister: Reg, DestRegister: Reg, Len: uint32(len(mask)), Mask: mask, Xor: make([]byte, len(mask))}
}

// Meta loads a fact about the packet into Reg.
func Meta(key expr.MetaKey) *expr.Meta { return &expr.Meta{Key: key, Register: Reg} }

// Payload loads bytes of a header into Reg.
func Payload(base expr.PayloadBase, offset, length uint32) *expr.Payload {
	return &expr.Payload{DestRegister: Reg, Base: base, Offset: offset, Len: length}
}

// MaskedWord is "@BASE,OFFSET,32 & MASK". The kernel's interpreter masks and compares 32 bits
// itself, and calls a function for any other mask.
func MaskedWord(base expr.PayloadBase, offset, mask uint32) []expr.Any {
	return []expr.Any{Payload(base, offset, 4), And(binary.BigEndian.AppendUint32(nil, mask)...)}
}

// Word is "@BASE,OFFSET,32 & MASK == VALUE", or another comparison.
func Word(base expr.PayloadBase, offset, mask uint32, op expr.CmpOp, value uint32) []expr.Any {
	return append(MaskedWord(base, offset, mask), Compare(op, binary.BigEndian.AppendUint32(nil, value)...))
}

// Lookup matches if the key that starts at Reg is in set.
func Lookup(set *nftables.Set) *expr.Lookup {
	return &expr.Lookup{SourceRegister: Reg, SetName: set.Name, SetID: set.ID}
}

// IsTCP is "meta l4proto tcp".
func IsTCP(op expr.CmpOp) []expr.Any {
	return []expr.Any{Meta(expr.MetaKeyL4PROTO), Compare(op, unix.IPPROTO_TCP)}
}

// IsFamily is "meta nfproto".
func IsFamily(family byte) []expr.Any {
	return []expr.Any{Meta(expr.MetaKeyNFPROTO), Compare(expr.CmpOpEq, family)}
}

// Flags is "tcp flags & MASK == VALUE", or another comparison.
func Flags(mask byte, op expr.CmpOp, value byte) []expr.Any {
	return append(IsTCP(expr.CmpOpEq), Payload(expr.PayloadBaseTransportHeader, 13, 1), And(mask), Compare(op, value))
}

// HasOption is "tcp option KIND exists".
func HasOption(kind uint8) []expr.Any {
	return []expr.Any{
		&expr.Exthdr{DestRegister: Reg, Op: expr.ExthdrOpTcpopt, Type: kind, Len: 1, Flags: unix.NFT_EXTHDR_F_PRESENT},
		Compare(expr.CmpOpEq, 1),
	}
}

// OptionsStartWith is "@th,160,N == BYTES", for 16 bytes at most.
func OptionsStartWith(options []byte) []expr.Any {
	return []expr.Any{Payload(expr.PayloadBaseTransportHeader, 20, uint32(len(options))), Compare(expr.CmpOpEq, options...)}
}

// FragmentStartsIn is "ip frag-off & 0x1fff" or "frag frag-off" within a range of
// eight-byte units.
func FragmentStartsIn(family byte, first, last uint16) []expr.Any {
	var load expr.Any = Payload(expr.PayloadBaseNetworkHeader, 6, 2)
	shift := 0
	if family == unix.NFPROTO_IPV6 {
		load, shift = &expr.Exthdr{DestRegister: Reg, Op: expr.ExthdrOpIpv6, Type: unix.IPPROTO_FRAGMENT, Offset: 2, Len: 2}, 3
	}
	field := func(units uint16) []byte { return binary.BigEndian.AppendUint16(nil, units<<shift) }
	return append(IsFamily(family), load, And(field(0x1fff)...), Compare(expr.CmpOpGte, field(first)...), Compare(expr.CmpOpLte, field(last)...))
}

// LinkDestination is "ether daddr". It loads the address into Reg.
func LinkDestination() []expr.Any {
	return append(CameByEthernet(), Payload(expr.PayloadBaseLLHeader, 0, 6))
}

// CameByEthernet is "meta iiftype ether", without which nft cannot name a link address.
func CameByEthernet() []expr.Any {
	return []expr.Any{Meta(expr.MetaKeyIIFTYPE), Compare(expr.CmpOpEq, binary.NativeEndian.AppendUint16(nil, unix.ARPHRD_ETHER)...)}
}

// DynsetDelete is NFT_DYNSET_OP_DELETE.
const DynsetDelete = 2

// The kernel frees a set's deleted elements once a second. Until then those with the same key
// share a chain of its hash table, and from 16 on it rebuilds the table again and again. So
// without a limit, 3,000 packets a second that each replace one element would keep a core busy.
const (
	rewritesPerSecond, rewriteBurst = 4, 8
	// RewriteTimeout is that of a set for RewrittenTooOften. By then a key has its whole burst again.
	RewriteTimeout = rewriteBurst * time.Second / rewritesPerSecond
)

// RewrittenTooOften is "update @SET { KEY limit rate over 4/second burst 8 packets }". Rules that
// delete an element and add it again count that with it, and stop when it matches.
func RewrittenTooOften(set string) expr.Any {
	limit := &expr.Limit{Type: expr.LimitTypePkts, Over: true, Rate: rewritesPerSecond, Unit: expr.LimitTimeSecond, Burst: rewriteBurst}
	return &expr.Dynset{SrcRegKey: Reg, SetName: set, Operation: unix.NFT_DYNSET_OP_UPDATE, Exprs: []expr.Any{limit}}
}

// ForThisHost is "fib daddr type local".
func ForThisHost() []expr.Any {
	return []expr.Any{&expr.Fib{Register: Reg, FlagDADDR: true, ResultADDRTYPE: true}, Compare(expr.CmpOpEq, Native32(unix.RTN_LOCAL)...)}
}

// RoutedBack is "fib daddr . iif oif != 0": the packet's route leads out of the
// interface by which it came.
func RoutedBack() []expr.Any {
	return []expr.Any{&expr.Fib{Register: Reg, FlagDADDR: true, FlagIIF: true, ResultOIF: true}, Compare(expr.CmpOpNeq, Native32(0)...)}
}

// HasConntrackBit is "ct state" or "ct status" with one of its values.
func HasConntrackBit(key expr.CtKey, bit uint32) []expr.Any {
	return []expr.Any{&expr.Ct{Key: key, Register: Reg}, And(Native32(bit)...), Compare(expr.CmpOpNeq, Native32(0)...)}
}

// ByConnection is "symhash mod N vmap". The keys are big-endian because the library
// labels those of an anonymous map so, and nft would save any others as numbers
// that never match.
func ByConnection(n int, targets *nftables.Set) []expr.Any {
	return []expr.Any{
		&expr.Hash{Type: expr.HashTypeSym, DestRegister: Reg, Modulus: uint32(n)},
		&expr.Byteorder{SourceRegister: Reg, DestRegister: Reg, Op: expr.ByteorderHton, Len: 4, Size: 4},
		&expr.Lookup{SourceRegister: Reg, DestRegister: unix.NFT_REG_VERDICT, IsDestRegSet: true, SetName: targets.Name, SetID: targets.ID},
	}
}

// Enqueue is "queue to NUMBER", or with xtables iptables' target that does the same.
// With bypass a packet passes if nobody has bound the queue.
func Enqueue(number uint16, bypass, xtables bool) []expr.Any {
	var flags expr.QueueFlag
	if bypass {
		flags = expr.QueueFlagBypass
	}
	if !xtables {
		return []expr.Any{&expr.Queue{Num: number, Total: 1, Flag: flags}}
	}
	// struct xt_NFQ_info_v3, padded to eight bytes. Its flags are the same.
	var info xt.Unknown
	for _, field := range []uint16{number, 1, uint16(flags), 0} {
		info = binary.NativeEndian.AppendUint16(info, field)
	}
	return []expr.Any{&expr.Target{Name: "NFQUEUE", Rev: 3, Info: &info}}
}

// RejectWithReset is "reject with tcp reset".
func RejectWithReset() []expr.Any {
	return append(IsTCP(expr.CmpOpEq), &expr.Reject{Type: unix.NFT_REJECT_TCP_RST})
}

// Verdict is any verdict. Only a jump and a goto have a chain.
func Verdict(kind expr.VerdictKind, chain string) []expr.Any {
	return []expr.Any{&expr.Verdict{Kind: kind, Chain: chain}}
}

// Accept is "accept".
func Accept() []expr.Any { return Verdict(expr.VerdictAccept, "") }

// GoTo is "goto CHAIN".
func GoTo(chain string) []expr.Any { return Verdict(expr.VerdictGoto, chain) }
