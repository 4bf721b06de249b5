package queue

import (
	"encoding/binary"
	"math/bits"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/google/nftables/xt"
	"golang.org/x/sys/unix"
)

// The words of which rules are made. Each comment gives nft's spelling.

const (
	reg        = unix.NFT_REG_1
	labelBytes = 16
)

func native32(v uint32) []byte { return binary.NativeEndian.AppendUint32(nil, v) }

func compare(op expr.CmpOp, data []byte) *expr.Cmp {
	return &expr.Cmp{Op: op, Register: reg, Data: data}
}

func andXor(and, xor []byte) *expr.Bitwise {
	return &expr.Bitwise{SourceRegister: reg, DestRegister: reg, Len: uint32(len(and)), Mask: and, Xor: xor}
}

// meta l4proto tcp
func isTCP(op expr.CmpOp) []expr.Any {
	return []expr.Any{&expr.Meta{Key: expr.MetaKeyL4PROTO, Register: reg}, compare(op, []byte{unix.IPPROTO_TCP})}
}

// iif
func cameBy(index uint32) []expr.Any {
	return []expr.Any{&expr.Meta{Key: expr.MetaKeyIIF, Register: reg}, compare(expr.CmpOpEq, native32(index))}
}

// tcp flags
func hasFlag(flag byte) []expr.Any {
	return append(isTCP(expr.CmpOpEq),
		&expr.Payload{DestRegister: reg, Base: expr.PayloadBaseTransportHeader, Offset: 13, Len: 1},
		andXor([]byte{flag}, []byte{0}), compare(expr.CmpOpNeq, []byte{0}))
}

// tcp option KIND exists
func hasOption(kind uint8) []expr.Any {
	return []expr.Any{
		&expr.Exthdr{DestRegister: reg, Op: expr.ExthdrOpTcpopt, Type: kind, Len: 1, Flags: unix.NFT_EXTHDR_F_PRESENT},
		compare(expr.CmpOpEq, []byte{1}),
	}
}

// meta mark & MASK
func markIs(op expr.CmpOp, mask, value uint32) []expr.Any {
	return []expr.Any{
		&expr.Meta{Key: expr.MetaKeyMARK, Register: reg}, andXor(native32(mask), native32(0)), compare(op, native32(value)),
	}
}

// meta mark set meta mark & ~MASK | VALUE
func setMark(mask, value uint32) []expr.Any {
	return []expr.Any{
		&expr.Meta{Key: expr.MetaKeyMARK, Register: reg}, andXor(native32(^mask), native32(value)),
		&expr.Meta{Key: expr.MetaKeyMARK, Register: reg, SourceRegister: true},
	}
}

// labelBitmap lays a label out as the kernel does, in an array of longs.
func labelBitmap(label uint8) []byte {
	bitmap, at := make([]byte, labelBytes), label/8
	if bigEndian := native32(1)[0] == 0; bigEndian {
		at ^= bits.UintSize/8 - 1
	}
	bitmap[at] = 1 << (label % 8)
	return bitmap
}

// ct label
func hasLabel(label uint8) []expr.Any {
	none := make([]byte, labelBytes)
	return []expr.Any{&expr.Ct{Key: expr.CtKeyLABELS, Register: reg}, andXor(labelBitmap(label), none), compare(expr.CmpOpNeq, none)}
}

// ct label set, which leaves the other labels as they are
func setLabel(label uint8) []expr.Any {
	return []expr.Any{
		&expr.Immediate{Register: reg, Data: labelBitmap(label)},
		&expr.Ct{Key: expr.CtKeyLABELS, Register: reg, SourceRegister: true},
	}
}

// ct state established
func isEstablished(op expr.CmpOp) []expr.Any {
	return []expr.Any{&expr.Ct{Key: expr.CtKeySTATE, Register: reg}, compare(op, native32(expr.CtStateBitESTABLISHED))}
}

// tcp sport ... tcp dport ...
func eachPort(then expr.Any) []expr.Any {
	words := isTCP(expr.CmpOpEq)
	for _, offset := range []uint32{0, 2} {
		words = append(words, &expr.Payload{DestRegister: reg, Base: expr.PayloadBaseTransportHeader, Offset: offset, Len: 2}, then)
	}
	return words
}

// tcp sport @SET tcp dport @SET
func portsIn(set *nftables.Set) []expr.Any {
	return eachPort(&expr.Lookup{SourceRegister: reg, SetName: set.Name, SetID: set.ID})
}

// update @SET { tcp sport } update @SET { tcp dport }
func addPorts(set *nftables.Set) []expr.Any {
	return eachPort(&expr.Dynset{SrcRegKey: reg, SetName: set.Name, SetID: set.ID, Operation: unix.NFT_DYNSET_OP_UPDATE})
}

// symhash mod N vmap. The keys are big-endian because the library labels those of
// an anonymous map so, and nft would save any others as numbers that never match.
func byConnection(n int, targets *nftables.Set) []expr.Any {
	return []expr.Any{
		&expr.Hash{Type: expr.HashTypeSym, DestRegister: reg, Modulus: uint32(n)},
		&expr.Byteorder{SourceRegister: reg, DestRegister: reg, Op: expr.ByteorderHton, Len: 4, Size: 4},
		&expr.Lookup{SourceRegister: reg, DestRegister: unix.NFT_REG_VERDICT, IsDestRegSet: true, SetName: targets.Name, SetID: targets.ID},
	}
}

// queue to NUMBER, where bypass lets a packet pass if nobody has bound the queue
func enqueue(steering Steering, number uint16, bypass bool) []expr.Any {
	var flags expr.QueueFlag
	if bypass {
		flags = expr.QueueFlagBypass
	}
	if steering == Native {
		return []expr.Any{&expr.Queue{Num: number, Total: 1, Flag: flags}}
	}
	// struct xt_NFQ_info_v3, padded to eight bytes. Its flags are the same.
	var info xt.Unknown
	for _, field := range []uint16{number, 1, uint16(flags), 0} {
		info = binary.NativeEndian.AppendUint16(info, field)
	}
	return []expr.Any{&expr.Target{Name: "NFQUEUE", Rev: 3, Info: &info}}
}

// reject with tcp reset
func rejectWithReset() []expr.Any {
	return append(isTCP(expr.CmpOpEq), &expr.Reject{Type: unix.NFT_REJECT_TCP_RST})
}

func verdict(kind expr.VerdictKind, chain string) []expr.Any {
	return []expr.Any{&expr.Verdict{Kind: kind, Chain: chain}}
}

func accept() []expr.Any { return verdict(expr.VerdictAccept, "") }

func goTo(chain string) []expr.Any { return verdict(expr.VerdictGoto, chain) }
