package ruleset

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"slices"
	"time"

	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"aggfw/internal/netfilter/nft"
	"aggfw/internal/offload/program"
	"aggfw/internal/wire/tcpopt"
)

// The history is what the kernel remembers of the handshakes that it judged. It outlives a
// reload. Its maps are keyed by sender and receiver, and there is one of each for IPv4 and
// for IPv6.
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
	// queuedPorts has the ports of both kinds, in both families and both orders. One lookup
	// there spares most segments three.
	queuedPorts = "queued_ports"
	// untrackedPorts has the server's port of each handshake that was not recorded. A
	// SYN-ACK from there is not recorded alone, since the next SYN between the same ports would
	// then be queued, and with it all that follow. A flood would seep into the queue.
	untrackedPorts = "untracked_ports"
	// rewrites limits how often a connection's entries are replaced. See nft.RewrittenTooOften.
	rewrites = "rewrites"
)

// The values of RepeatOrder.
const (
	AfterAnswers = 1
	AmongAnswers = 2
)

// An entry begins with two flags and the number of a case.
const (
	// copiedFlag says that the daemon gets copies of the handshake. Only a SYN's entry has it.
	copiedFlag = 0x8000
	synFlag    = 0x4000
	// MaxNumber is the highest that a case can have. The lowest is 1.
	MaxNumber  = numberBits - 1
	numberBits = 0x3fff
	caseBits   = synFlag | numberBits

	// noEntry stands for a connection that the history lacks, and noCase for one that no
	// case may take on.
	noEntry = 0
	noCase  = caseBits
	// untracked is the whole entry of a client whose ports begin new connections too often to be
	// remembered. It lasts while they are in use.
	untracked = synFlag
)

// entryBytes are the bytes of the header from which an entry is made. nft can spell only a value
// that is a run of the packet, and a rule can fetch only its leading bytes. So an entry has its
// flags and number in place of the destination port.
var entryBytes = field{offPorts + 2, 16}

// Where the rest of an entry is.
const entrySeq, entryAck, entryTimestamp = 2, 6, 12

// newEntry is "@th,16,128 & MASK | START", the value of an entry. nft has no spelling for the
// load of the timestamp, and leaves it out. No rule reads it, so a saved copy of them does the same.
func newEntry(start uint32, withTimestamp bool) exprs {
	mask, bits := make([]byte, entryBytes.length), make([]byte, entryBytes.length)
	copy(mask[entrySeq:], bytes.Repeat([]byte{0xff}, int(seqAndAck.length)))
	copy(bits, be16(start))
	e := exprs{entryBytes.loadValue(), &expr.Bitwise{SourceRegister: dataRegister, DestRegister: dataRegister, Len: entryBytes.length, Mask: mask, Xor: bits}}
	if withTimestamp {
		timestamp := optionField(program.KindTimestamps, 4)
		timestamp.DestRegister = dataRegister + entryTimestamp/4
		e = append(e, timestamp)
	}
	return e
}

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
	start, word := uint32(binary.BigEndian.Uint16(value)), func(at int) uint32 { return binary.BigEndian.Uint32(value[at:]) }
	if start&synFlag != 0 {
		return Entry{tcpopt.PhaseSYN, start & numberBits, Numbers{word(entrySeq), word(entryTimestamp)}}, start != untracked
	}
	return Entry{tcpopt.PhaseSYNACK, start & numberBits, Numbers{word(entrySeq), word(entryAck)}}, true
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
	// The daemon's own clock starts a little later.
	port, longer := nft.Type{Magic: nft.TypeOfSourcePort.Magic, Len: 2}, timeout+time.Second
	sets = append(sets,
		&nft.Set{Name: queuedPorts, Key: nft.Concat(port, port), Timeout: longer, Size: 4 * len(families) * size, Comment: "those of the connections that the daemon has taken over"},
		&nft.Set{Name: untrackedPorts, Key: port, Timeout: timeout, Size: 1 << 16, Comment: "servers' ports with handshakes that were not recorded"},
	)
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
		sets = append(sets,
			&nft.Set{Name: rewrites + f.suffix, Key: direction, Timeout: nft.RewriteTimeout, Size: 2 * size, Comment: "how often a client's entries are replaced" + keyed},
			&nft.Set{Name: repeatedAnswers + f.suffix, Key: nft.Concat(append(addresses, typeOf(portsAndNumbers))...), Timeout: timeout, Size: size},
			&nft.Set{Name: queued + f.suffix, Key: nft.Concat(f.address, port, f.address, port), Timeout: longer, Size: 2 * size, Comment: "connections that the daemon has taken over"},
			&nft.Set{Name: rerouted + f.suffix, Key: nft.Concat(f.address, port, port), Timeout: longer, Size: size, Comment: "the same, where an IP option may hide the destination"},
		)
	}
	return sets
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

// "update @MAP { KEY : VALUE }", which leaves the value of a known key as it is, and ends the
// rule if the map is full
func (m historyMap) add(value exprs) exprs { return m.change(opUpdate, value...) }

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

func (m historyMap) change(operation uint32, value ...expr.Any) exprs {
	return slices.Concat(value, exprs{&expr.Dynset{SrcRegKey: nft.Reg, SrcRegData: dataRegister, SetName: m.name, Operation: operation}})
}
