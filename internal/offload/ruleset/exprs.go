package ruleset

import (
	"encoding/binary"
	"slices"

	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"aggfw/internal/netfilter/nft"
	"aggfw/internal/wire/tcpopt"
)

// exprs are a part of a rule. Each function's comment has nft's spelling.
type exprs = []expr.Any

// Offsets in the TCP header (RFC 9293 section 3.1).
const (
	offPorts      = 0
	offSequence   = 4
	offAck        = 8
	offDataOffset = 12
	offWindow     = 14
	offUrgent     = 18
	offOptions    = 20
)

// These lie beyond a key of the history, which therefore lasts through a rule.
const (
	spareRegister = unix.NFT_REG32_04
	dataRegister  = unix.NFT_REG32_12
)

// A family is what the rules for IPv4 and for IPv6 differ in.
type family struct {
	version uint32
	proto   byte
	suffix  string
	address nft.Type
}

var families = [...]family{
	{4, unix.NFPROTO_IPV4, "4", nft.TypeIPv4},
	{6, unix.NFPROTO_IPV6, "6", nft.TypeIPv6},
}

func be16(n uint32) []byte { return binary.BigEndian.AppendUint16(nil, uint16(n)) }

func native16(n uint32) []byte { return binary.NativeEndian.AppendUint16(nil, uint16(n)) }

func isTCP() exprs { return nft.IsTCP(expr.CmpOpEq) }

func network(offset, length uint32) *expr.Payload {
	return nft.Payload(expr.PayloadBaseNetworkHeader, offset, length)
}

func transport(offset, length uint32) *expr.Payload {
	return nft.Payload(expr.PayloadBaseTransportHeader, offset, length)
}

const sender, receiver = nft.Sender, nft.Receiver

// client returns the end that is the client in a phase.
func client(phase tcpopt.Phase) nft.End { return phase == tcpopt.PhaseSYN }

// "meta nfproto FAMILY meta l4proto tcp", which nft leaves out where it goes without saying
func (f *family) isTCP() exprs { return append(nft.IsFamily(f.proto), isTCP()...) }

// "th sport . th dport", with one end first
func ports(first nft.End) exprs {
	return nft.Join(unix.NFT_REG32_00, nft.Port(first), nft.Port(!first))
}

// "ip saddr . tcp sport . tcp dport": a connection, less the address of one end
func (f *family) halfConnection(known nft.End) exprs {
	return nft.Join(unix.NFT_REG32_00, nft.Address(f.proto, known), nft.Port(known), nft.Port(!known))
}

// historyKey is nft.ConnectionKey, but with "jhash ip6 saddr" for an IPv6 address. nft 1.0.6
// crashes on a saved rule that updates a map whose key is longer than 16 bytes.
func (f *family) historyKey(first nft.End, seed uint32) (w exprs) {
	if f.version == 4 {
		return nft.ConnectionKey(f.proto, first)
	}
	for i, e := range []nft.End{first, !first} {
		register := uint32(unix.NFT_REG32_00 + 2*i)
		w = slices.Concat(w, nft.Join(spareRegister, nft.Address(f.proto, e)), exprs{hash(register, f.address.Len, seed)}, nft.Join(register+1, nft.Port(e)))
	}
	return w
}

// "jhash ... mod hashModulus seed SEED", of what starts at spareRegister
func hash(to, length, seed uint32) expr.Any {
	return &expr.Hash{Type: expr.HashTypeJenkins, SourceRegister: spareRegister, DestRegister: to, Length: length, Modulus: hashModulus, Seed: seed}
}

// "KEY @SET"
func in(set string) exprs { return exprs{&expr.Lookup{SourceRegister: nft.Reg, SetName: set}} }

// "KEY != @SET"
func notIn(set string) exprs {
	return exprs{&expr.Lookup{SourceRegister: nft.Reg, SetName: set, Invert: true}}
}

const opUpdate = unix.NFT_DYNSET_OP_UPDATE

// "update @SET { KEY }", which adds the key or renews its timeout
func update(set string) exprs {
	return exprs{&expr.Dynset{SrcRegKey: nft.Reg, SetName: set, Operation: opUpdate}}
}

// "ip hdrlength 5" or "ip6 nexthdr tcp", or with != that there are IP options
func (f *family) ipOptions(op expr.CmpOp) exprs {
	const headerWords = 5
	if f.version == 4 {
		return exprs{network(0, 1), nft.And(0x0f), nft.Compare(op, headerWords)}
	}
	return exprs{network(6, 1), nft.Compare(op, unix.IPPROTO_TCP)}
}

// "tcp option KIND FIELD"
func optionField(kind uint8, length uint32) *expr.Exthdr {
	return &expr.Exthdr{DestRegister: nft.Reg, Op: expr.ExthdrOpTcpopt, Type: kind, Offset: 2, Len: length}
}

// "rt mtu", which is the MSS that fits the routes to both ends
func pathMSS() expr.Any { return &expr.Rt{Register: nft.Reg, Key: expr.RtTCPMSS} }

// toWire makes that big-endian, which nft does not spell.
func toWire() expr.Any {
	return &expr.Byteorder{SourceRegister: nft.Reg, DestRegister: nft.Reg, Op: expr.ByteorderHton, Len: 2, Size: 2}
}

// "limit rate N/second burst M packets"
func rateLimit(perSecond, burst int) exprs {
	return exprs{&expr.Limit{Type: expr.LimitTypePkts, Rate: uint64(perSecond), Unit: expr.LimitTimeSecond, Burst: uint32(burst)}}
}

// "log prefix PREFIX group N"
func copyOut(prefix string) exprs {
	const key = 1<<unix.NFTA_LOG_PREFIX | 1<<unix.NFTA_LOG_GROUP
	return exprs{&expr.Log{Key: key, Group: CopyGroup, Data: append([]byte(prefix), 0)}}
}

func jump(chain string) exprs { return nft.Verdict(expr.VerdictJump, chain) }

// returns is "return", in a chain that was reached by a jump.
func returns() exprs { return nft.Verdict(expr.VerdictReturn, "") }

// toQueue is "return" in any other chain, from which it leads to the queue.
func toQueue() exprs { return returns() }
