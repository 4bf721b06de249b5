package ruleset

import (
	"github.com/google/nftables/expr"

	"aggfw/internal/netfilter/nft"
	"aggfw/internal/offload/program"
)

// The rules need variables, and nftables has none but the packet's mark, which belongs
// to other programs. So they use fields of the TCP header, and restore each before the
// segment leaves them:
//
//   - The urgent pointer is 0 in every segment that they take on. It holds the group of
//     an uncommon layout, and then what the history has of the connection.
//   - A SYN whose ports are in the history lends its acknowledgement number, which is 0, and half
//     of its sequence number.
//
// No write covers the data offset, which Linux 7 would refuse. And no rule that writes
// has "meta l4proto tcp". With it nft would list some fields by name, and in a saved copy
// of the rules those writes would update the checksum, while the others would not.

// A field is some bytes of the TCP header.
type field struct{ offset, length uint32 }

var (
	urgent          = field{offUrgent, 2}
	seqLow          = field{offSequence + 2, 2}
	ack             = field{offAck, 4}
	seqAndAck       = field{offSequence, 8}
	lastSix         = field{offSequence + 2, 6} // of seqAndAck
	portsAndNumbers = field{offPorts, 12}
)

// "@th,OFFSET,LENGTH"
func (f field) load() *expr.Payload { return transport(f.offset, f.length) }

// loadValue is load, for a write or for a map's value.
func (f field) loadValue() expr.Any {
	load := f.load()
	load.DestRegister = dataRegister
	return load
}

func (f field) store() expr.Any {
	return &expr.Payload{OperationType: expr.PayloadWrite, SourceRegister: dataRegister, Base: expr.PayloadBaseTransportHeader, Offset: f.offset, Len: f.length}
}

// encode returns the field's bytes for a number of 16 bits.
func (f field) encode(n uint32) []byte { return append(make([]byte, f.length-2), be16(n)...) }

// "FIELD set N"
func (f field) set(n uint32) exprs {
	return exprs{&expr.Immediate{Register: dataRegister, Data: f.encode(n)}, f.store()}
}

// "FIELD set OTHER"
func (f field) copy(other field) exprs { return exprs{other.loadValue(), f.store()} }

// "FIELD set KEY map @MAP", which takes the value's leading bytes, and ends the rule if the
// key is not there
func (f field) fetch(m historyMap) exprs {
	return exprs{&expr.Lookup{SourceRegister: nft.Reg, DestRegister: dataRegister, IsDestRegSet: true, SetName: m.name}, f.store()}
}

// clear is "FIELD != 0 FIELD set 0". The test costs less than a write.
func (f field) clear() exprs { return append(f.compare(expr.CmpOpNeq, 0), f.set(0)...) }

// "FIELD OP N"
func (f field) compare(op expr.CmpOp, n uint32) exprs {
	return exprs{f.load(), nft.Compare(op, f.encode(n)...)}
}

func (f field) is(n uint32) exprs       { return f.compare(expr.CmpOpEq, n) }
func (f field) isAbove(n uint32) exprs  { return f.compare(expr.CmpOpGt, n) }
func (f field) isAtMost(n uint32) exprs { return f.compare(expr.CmpOpLte, n) }

// "WORD & MASK", for the word that ends with a field
func (f field) masked(mask uint32) exprs {
	return nft.MaskedWord(expr.PayloadBaseTransportHeader, f.offset+f.length-4, mask)
}

// "WORD & BITS != 0"
func (f field) hasAny(bits uint32) exprs {
	return append(f.masked(bits), nft.Compare(expr.CmpOpNeq, 0, 0, 0, 0))
}

// "WORD & BITS == 0"
func (f field) hasNone(bits uint32) exprs {
	return append(f.masked(bits), nft.Compare(expr.CmpOpEq, 0, 0, 0, 0))
}

// "@th,64,32 set tcp option timestamp tsval", which ends the rule if there is none
func timestampToAck() exprs {
	value := optionField(program.KindTimestamps, 4)
	value.DestRegister = dataRegister
	return exprs{value, ack.store()}
}
