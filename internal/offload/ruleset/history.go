package ruleset

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"time"

	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"aggfw/internal/netfilter/nft"
	"aggfw/internal/wire/tcpopt"
)

// The history is what the kernel remembers of the handshakes that it judged. It outlives a
// reload. Its maps are keyed by sender and receiver, and there is one of each for IPv4 and
// for IPv6.
//
// Most of what offload costs a connection is the misses in the processor's cache for a
// large map. An ordinary handshake has two: the SYN looks up both directions in Handshakes,
// and so brings in the place of its answer too.
const (
	// Handshakes has an Entry for the first SYN or SYN-ACK in each direction.
	Handshakes = "handshakes"
	// Repeats has the Numbers of the latest segment in a direction, if there were more.
	Repeats = "repeats"
	// RepeatOrder has AfterAnswers or AmongAnswers, in the SYN's direction, if a SYN came
	// after the first SYN-ACK.
	RepeatOrder = "repeat_order"

	// repeatedAnswers has each repeated SYN-ACK with its numbers. The daemon is told of the first
	// and the latest only, so one that differs from an earlier repeat is queued.
	repeatedAnswers = "repeated_answers"
	// equalBytes has each pair of a byte and itself. A rule cannot compare two fields, but
	// it can look them up.
	equalBytes = "equal_bytes"
	// queued has both directions of each connection of which the daemon has seen a
	// segment, and so must see all. rerouted has those whose final destination may
	// be hidden in an IP option or an extension header.
	queued   = "queued"
	rerouted = "queued_rerouted"
)

// The values of RepeatOrder.
const (
	AfterAnswers = 1
	AmongAnswers = 2
)

// An entry begins with two flags and the number of a case.
const (
	// copiedFlag says that the daemon gets copies of the handshake.
	copiedFlag = 0x8000
	synACKFlag = 0x4000
	// MaxNumber is the highest that a case can have. The lowest is 1.
	MaxNumber  = numberBits - 1
	numberBits = 0x3fff

	// noEntry stands for a connection that the history lacks, and noCase for one that no
	// case may take on.
	noEntry = 0
	noCase  = synACKFlag | numberBits
)

// The values of the three maps.
var mapValues = map[string]field{Handshakes: entryBytes, Repeats: seqAndAck, RepeatOrder: urgent}

// An Entry describes the first segment in one direction of a handshake.
type Entry struct {
	Phase tcpopt.Phase
	// Case is the number of the segment's leaf.
	Case uint32
	Numbers
}

// Numbers are those in a segment that the engine remembers.
type Numbers struct {
	Seq uint32
	// AckOrTimestamp is a SYN-ACK's acknowledgement number, or a SYN's TSval or 0.
	AckOrTimestamp uint32
}

// ParseEntry decodes a value of Handshakes.
func ParseEntry(value []byte) (e Entry, ok bool) {
	if len(value) != int(entryBytes.length) {
		return e, false
	}
	half := func(at int) uint32 { return uint32(binary.BigEndian.Uint16(value[at:])) }
	if half(0)&synACKFlag == 0 {
		return Entry{tcpopt.PhaseSYN, half(0) & numberBits, Numbers{binary.BigEndian.Uint32(value[synSeq:]), half(synTimestampHigh)<<16 | half(synTimestampLow)}}, true
	}
	return Entry{tcpopt.PhaseSYNACK, half(0) & numberBits, Numbers{half(synACKSeqHigh)<<16 | half(synACKSeqLow), binary.BigEndian.Uint32(value[synACKAck:])}}, true
}

// ParseNumbers decodes a value of Repeats.
func ParseNumbers(value []byte) (n Numbers, ok bool) {
	if len(value) != int(seqAndAck.length) {
		return n, false
	}
	return Numbers{binary.BigEndian.Uint32(value), binary.BigEndian.Uint32(value[4:])}, true
}

// ParseOrder decodes a value of RepeatOrder. It returns 0 for none.
func ParseOrder(value []byte) uint16 {
	if len(value) != int(urgent.length) {
		return 0
	}
	return binary.BigEndian.Uint16(value)
}

// HistoryKey returns the name of one of the history's maps for a direction of a connection,
// and its key there.
func HistoryKey(name string, from, to netip.AddrPort, seed uint32) (set string, key []byte) {
	for _, e := range []netip.AddrPort{from, to} {
		address := e.Addr().AsSlice()
		if set = name + "4"; e.Addr().Is6() {
			set, address = name+"6", nft.Native32(hashAddress(e.Addr().As16(), seed))
		}
		key = append(append(key, address...), byte(e.Port()>>8), byte(e.Port()), 0, 0)
	}
	return set, key
}

// History returns the sets that every ruleset needs. They have room for size
// handshakes, and keep one for timeout.
func History(size int, timeout time.Duration) []*nft.Set {
	typeOf := func(f field) nft.Type { return nft.TypeOfBytes(expr.PayloadBaseTransportHeader, f.offset, f.length) }
	// With a Size it is not resized just after the load, which could spoil the guard's listing.
	sets := []*nft.Set{{Name: equalBytes, Key: nft.Concat(typeOf(field{offSequence, 1}), typeOf(field{offAck, 1})), Size: 512, Comment: "for comparing two numbers"}}
	for i := range 256 {
		sets[0].Elements = append(sets[0].Elements, nft.Element{Key: []byte{byte(i), 0, 0, 0, byte(i), 0, 0, 0}})
	}
	for _, f := range families {
		source, destination, keyed := nft.TypeOfIPSource, nft.TypeOfIPDestination, ""
		addresses := []nft.Type{source, destination}
		if f.version == 6 {
			addresses = []nft.Type{nft.TypeOfIP6Source, nft.TypeOfIP6Destination}
			source, destination = nft.TypeOfBytes(expr.PayloadBaseNetworkHeader, nft.Address(f.proto, sender).Offset, 4), nft.TypeOfBytes(expr.PayloadBaseNetworkHeader, nft.Address(f.proto, receiver).Offset, 4)
			keyed = " (addresses hashed)"
		}
		direction := nft.Concat(source, nft.TypeOfSourcePort, destination, nft.TypeOfDestinationPort)
		add := func(name string, size int, comment string) {
			sets = append(sets, &nft.Set{Name: name + f.suffix, Key: direction, Data: typeOf(mapValues[name]), Timeout: timeout, Size: size, Comment: comment + keyed})
		}
		add(Handshakes, 2*size, "each end's first segment")
		add(Repeats, 2*size, "its latest, if it sent more")
		add(RepeatOrder, size, "which end sent the last")
		// The daemon's own clock starts a little later.
		port, longer := nft.Type{Magic: nft.TypeOfSourcePort.Magic, Len: 2}, timeout+time.Second
		sets = append(sets,
			&nft.Set{Name: repeatedAnswers + f.suffix, Key: nft.Concat(append(addresses, typeOf(portsAndNumbers))...), Timeout: timeout, Size: size},
			&nft.Set{Name: queued + f.suffix, Key: nft.Concat(f.address, port, f.address, port), Timeout: longer, Size: 2 * size, Comment: "connections that the daemon has taken over"},
			&nft.Set{Name: rerouted + f.suffix, Key: nft.Concat(f.address, port, port), Timeout: longer, Size: size, Comment: "the same, where an IP option may hide the destination"},
		)
	}
	return sets
}

// Handover returns HandoverChain, by which a segment on its way to the queue hands its
// connection over to the daemon.
func Handover() *nft.Chain {
	var rules []nft.Rule
	for _, f := range families {
		rules = append(rules,
			nft.Rule{
				Exprs:   slices.Concat(f.isTCP(), nft.ConnectionKey(f.proto, sender), update(queued+f.suffix), nft.ConnectionKey(f.proto, receiver), update(queued+f.suffix)),
				Comment: "the rest of this connection's handshake is the daemon's too",
			},
			nft.Rule{Exprs: slices.Concat(nft.IsFamily(f.proto), f.ipOptions(expr.CmpOpNeq), isTCP(), f.halfConnection(sender), update(rerouted+f.suffix))},
		)
	}
	return &nft.Chain{Name: HandoverChain, Rules: rules}
}

// numberedSegment loads a key of repeatedAnswers.
func (f *family) numberedSegment() exprs {
	return nft.Join(unix.NFT_REG32_00, nft.Address(f.proto, sender), nft.Address(f.proto, receiver), portsAndNumbers.load())
}

// A historyMap is one of the history's maps, in one family. Its methods need the key to be loaded.
type historyMap struct {
	name  string
	value field
}

func (f *family) history(name string) historyMap { return historyMap{name + f.suffix, mapValues[name]} }

// "update @MAP { KEY : FIELD }", which leaves the value of a known key as it is, and ends the
// rule if the map is full
func (m historyMap) add() exprs { return m.change(opUpdate, m.value.loadValue()) }

// "update @MAP { KEY : NUMBER }"
func (m historyMap) addNumber(n uint32) exprs {
	return m.change(opUpdate, &expr.Immediate{Register: dataRegister, Data: append(be16(n), make([]byte, m.value.length-2)...)})
}

// renew restarts the timeout of a key that has just been found.
func (m historyMap) renew() exprs { return m.addNumber(noCase) }

// "delete @MAP { KEY : 0 }". The kernel wants a value, which it ignores.
func (m historyMap) delete() exprs {
	return m.change(nft.DynsetDelete, &expr.Immediate{Register: dataRegister, Data: make([]byte, m.value.length)})
}

func (m historyMap) change(operation uint32, value expr.Any) exprs {
	return exprs{value, &expr.Dynset{SrcRegKey: nft.Reg, SrcRegData: dataRegister, SetName: m.name, Operation: operation}}
}
