package ruleset

import (
	"slices"

	"github.com/google/nftables/expr"

	"aggfw/internal/netfilter/nft"
	"aggfw/internal/offload/program"
)

// The rules need variables, and nftables has none but the packet's mark, which belongs
// to other programs. So they use fields of the TCP header, and restore each before the
// segment leaves them:
//
//   - The urgent pointer is 0 in every segment that they take on. It holds the group of
//     the layout, and then what the history has of the connection.
//   - The acknowledgement number is 0 in every SYN that they take on.
//   - The sequence number's first half is moved aside while an Entry is written.
//
// No write covers the data offset, which Linux 7 would refuse. And no rule that writes
// has "meta l4proto tcp". With it nft would list some fields by name, and in a saved copy
// of the rules those writes would update the checksum, while the others would not.

// A field is some bytes of the TCP header.
type field struct{ offset, length uint32 }

var (
	urgent = field{offUrgent, 2}

	seqHigh, seqLow = field{offSequence, 2}, field{offSequence + 2, 2}
	ack, ackLow     = field{offAck, 4}, field{offAck + 2, 2}
	seqAndAck       = field{offSequence, 8}
	portsAndNumbers = field{offPorts, 12}

	// Copying firstSix to lastSix moves the sequence number up by two bytes.
	firstSix, lastSix = field{offSequence, 6}, field{offSequence + 2, 6}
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

// "FIELD set N"
func (f field) set(n uint32) exprs {
	return exprs{&expr.Immediate{Register: dataRegister, Data: append(make([]byte, f.length-2), be16(n)...)}, f.store()}
}

// "FIELD set OTHER"
func (f field) copy(other field) exprs { return exprs{other.loadValue(), f.store()} }

// "FIELD set FIELD | BITS", for two bytes. There is none with "&", whose mask nft 1.0.6
// lists inverted.
func (f field) setBits(bits uint32) exprs {
	return exprs{f.loadValue(), &expr.Bitwise{SourceRegister: dataRegister, DestRegister: dataRegister, Len: 2, Mask: be16(^bits), Xor: be16(bits)}, f.store()}
}

// "FIELD set KEY map @MAP", which takes the value's leading bytes, and ends the rule if the
// key is not there
func (f field) fetch(set string) exprs {
	return exprs{&expr.Lookup{SourceRegister: nft.Reg, DestRegister: dataRegister, IsDestRegSet: true, SetName: set}, f.store()}
}

// "FIELD & MASK", for two bytes
func (f field) masked(mask uint32) exprs { return exprs{f.load(), nft.And(be16(mask)...)} }

// "FIELD == N", for two bytes
func (f field) is(n uint32) exprs { return exprs{f.load(), nft.Compare(expr.CmpOpEq, be16(n)...)} }

// "FIELD & BITS != 0"
func (f field) hasAny(bits uint32) exprs {
	return append(f.masked(bits), nft.Compare(expr.CmpOpNeq, 0, 0))
}

// "FIELD & BITS == 0"
func (f field) hasNone(bits uint32) exprs {
	return append(f.masked(bits), nft.Compare(expr.CmpOpEq, 0, 0))
}

// "@th,64,32 set tcp option timestamp tsval", which ends the rule if there is none
func timestampToAck() exprs {
	value := optionField(program.KindTimestamps, 4)
	value.DestRegister = dataRegister
	return exprs{value, ack.store()}
}

// entryBytes are the bytes of the header that become a value in the Handshakes map. A rule can
// fetch only the leading bytes of a value, and nft can spell only one that is a run of the
// packet. So the header is rearranged for a moment, to begin with what rules read.
var entryBytes = field{offSequence, 16}

// Where an Entry's parts are among entryBytes.
const (
	entryUrgent = offUrgent - offSequence

	synSeq, synTimestampHigh, synTimestampLow = 2, 6, entryUrgent
	synACKSeqHigh, synACKSeqLow, synACKAck    = entryUrgent, 2, 4
)

// packSYN puts a case's number in seqHigh, and the whole sequence number after it.
func packSYN(number uint32, hasTimestamp bool) (e exprs) {
	if hasTimestamp {
		e = slices.Concat(timestampToAck(), urgent.copy(ackLow))
	}
	return slices.Concat(e, lastSix.copy(firstSix), seqHigh.set(number))
}

// unpackSYN undoes that, except in the urgent pointer.
func unpackSYN() exprs { return append(firstSix.copy(lastSix), ack.set(0)...) }

// packSYNACK puts a case's number in seqHigh.
func packSYNACK(number uint32) exprs { return append(urgent.copy(seqHigh), seqHigh.set(number)...) }

// unpackSYNACK undoes that, except in the urgent pointer. Until that is written, it may be repeated.
func unpackSYNACK() exprs { return seqHigh.copy(urgent) }
