// Package conntrack reads TCP connections from the kernel's connection tracking.
// It changes nothing, and does not turn tracking on.
package conntrack

import (
	"encoding/binary"
	"errors"
	"math/bits"
	"net/netip"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"aggfw/internal/netfilter/nft"
)

// From linux/netfilter/nfnetlink_conntrack.h.
const (
	msgGet = unix.NFNL_SUBSYS_CTNETLINK<<8 | 1

	attrOriginal, attrReply, attrLabels, attrFilter = 1, 2, 22, 25
	attrIP, attrProtocol                            = 1, 2
	attrSource4, attrSource6                        = 1, 3 // each destination is the next
	attrNumber, attrSourcePort, attrDestinationPort = 1, 2, 3
	attrFilterOriginal, attrFilterReply             = 1, 2
	filterProtocol, filterSourcePort                = 1 << 3, 1 << 4
)

// A Tuple is the addresses with which the packets of one direction arrive.
type Tuple struct{ Src, Dst netip.AddrPort }

// An Entry is one connection. Whatever NAT it has, the Src of each Tuple is that
// end's own address.
type Entry struct {
	Original, Reply Tuple
	labels          []byte
}

// HasLabel reports whether the connection has a label.
func (e *Entry) HasLabel(label uint8) bool {
	at := int(label / 8)
	if bigEndian := binary.NativeEndian.Uint16([]byte{0, 1}) == 1; bigEndian {
		at ^= bits.UintSize/8 - 1 // the kernel has an array of longs
	}
	return at < len(e.labels) && e.labels[at]&(1<<(label%8)) != 0
}

// All returns every TCP connection, through a NETLINK_NETFILTER socket.
func All(conn *netlink.Conn) ([]Entry, error) {
	return query(conn, unix.AF_UNSPEC, netlink.Dump, nil)
}

// AddressOf returns the address under which observer sees peer, after any NAT. Both are
// given by their own addresses. It is a quick hash lookup, but misses a connection that
// has both DNAT and SNAT, or is in a zone.
func AddressOf(conn *netlink.Conn, peer, observer netip.AddrPort) (_ netip.AddrPort, found bool) {
	return find(conn, 0, peer, observer, func(t Tuple) nft.Attributes {
		return nft.Attributes{}.Nested(attrOriginal, encodeTuple(t)) // which matches either direction
	})
}

// SearchAddressOf is AddressOf for any connection. The kernel walks its whole table,
// which takes milliseconds.
func SearchAddressOf(conn *netlink.Conn, peer, observer netip.AddrPort) (_ netip.AddrPort, found bool) {
	return find(conn, netlink.Dump, peer, observer, func(t Tuple) nft.Attributes {
		// The ports narrow it down enough, and find compares the addresses.
		compared := nft.Native32(filterProtocol | filterSourcePort)
		return nft.Attributes{}.Nested(attrOriginal, encodeTuple(t)).Nested(attrReply, encodeTuple(Tuple{t.Dst, t.Src})).
			Nested(attrFilter, nft.Attributes{}.Bytes(attrFilterOriginal, compared).Bytes(attrFilterReply, compared))
	})
}

// find asks about a connection that either end may have opened.
func find(conn *netlink.Conn, flags netlink.HeaderFlags, peer, observer netip.AddrPort, request func(Tuple) nft.Attributes) (netip.AddrPort, bool) {
	family := byte(unix.AF_INET6)
	if peer.Addr().Is4() {
		family = unix.AF_INET
	}
	both := [2]Tuple{{peer, observer}, {observer, peer}}
	for _, t := range both {
		entries, _ := query(conn, family, flags, request(t)) // an error counts as no entry
		for _, e := range entries {
			switch (Tuple{e.Original.Src, e.Reply.Src}) {
			case both[0]:
				return e.Reply.Dst, true
			case both[1]:
				return e.Original.Dst, true
			}
		}
	}
	return peer, false
}

func query(conn *netlink.Conn, family byte, flags netlink.HeaderFlags, request nft.Attributes) (entries []Entry, _ error) {
	exchange := conn.Execute
	if flags != netlink.Dump {
		exchange = func(m netlink.Message) ([]netlink.Message, error) { return executeOne(conn, m) }
	}
	messages, err := exchange(netlink.Message{
		Header: netlink.Header{Type: msgGet, Flags: netlink.Request | flags},
		Data:   append([]byte{family, unix.NFNETLINK_V0, 0, 0}, request...),
	})
	for _, m := range messages {
		if m.Header.Type>>8 != unix.NFNL_SUBSYS_CTNETLINK {
			continue
		}
		entry := nft.Attributes(m.Data[4:])
		if original := decodeTuple(entry.Find(attrOriginal)); original.Src.IsValid() {
			entries = append(entries, Entry{original, decodeTuple(entry.Find(attrReply)), entry.Find(attrLabels)})
		}
	}
	return entries, err
}

// executeOne is Execute for a request about one entry. The kernel sets NLM_F_MULTI on its
// reply, and the library would wait for the rest for ever.
func executeOne(conn *netlink.Conn, request netlink.Message) ([]netlink.Message, error) {
	raw, err := conn.SyscallConn()
	if err == nil {
		_, err = conn.Send(request)
	}
	if err != nil {
		return nil, err
	}
	buffer, n := make([]byte, 4096), 0
	if closed := raw.Control(func(fd uintptr) { n, _, err = unix.Recvfrom(int(fd), buffer, unix.MSG_DONTWAIT) }); closed != nil || err != nil {
		return nil, errors.Join(closed, err)
	}
	answers := make([]netlink.Message, 1)
	err = answers[0].UnmarshalBinary(buffer[:n])
	return answers, err
}

func encodeTuple(t Tuple) nft.Attributes {
	source := uint16(attrSource6)
	if t.Src.Addr().Is4() {
		source = attrSource4
	}
	ip := nft.Attributes{}.Bytes(source, t.Src.Addr().AsSlice()).Bytes(source+1, t.Dst.Addr().AsSlice())
	protocol := nft.Attributes{}.Bytes(attrNumber, []byte{unix.IPPROTO_TCP}).
		Bytes(attrSourcePort, binary.BigEndian.AppendUint16(nil, t.Src.Port())).
		Bytes(attrDestinationPort, binary.BigEndian.AppendUint16(nil, t.Dst.Port()))
	return nft.Attributes{}.Nested(attrIP, ip).Nested(attrProtocol, protocol)
}

// decodeTuple returns the zero Tuple for any protocol but TCP.
func decodeTuple(tuple nft.Attributes) Tuple {
	ip, protocol := tuple.Find(attrIP), tuple.Find(attrProtocol)
	if protocol.Find(attrNumber).AsNumber() != unix.IPPROTO_TCP {
		return Tuple{}
	}
	end := func(i uint16) netip.AddrPort {
		addr, ok := netip.AddrFromSlice(ip.Find(attrSource4 + i))
		if !ok {
			addr, _ = netip.AddrFromSlice(ip.Find(attrSource6 + i))
		}
		return netip.AddrPortFrom(addr, uint16(protocol.Find(attrSourcePort+i).AsNumber()))
	}
	return Tuple{end(0), end(1)}
}
