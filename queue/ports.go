package queue

import (
	"encoding/binary"

	"golang.org/x/sys/unix"

	"aggfw/internal/wire/segment"
)

// A portFinder finds the port by which a frame will leave its bridge, before the bridge
// has chosen it. It belongs to one worker.
type portFinder struct {
	maps, routes *netlinkSocket
	buffer       [1024]byte
}

// receiversPort returns the index of the port in the bridge's forwarding database. It
// returns 0 if the bridge has not learnt the receiver's address, or only for a VLAN.
func (f *portFinder) receiversPort(q *queued) uint32 {
	if !q.parsed {
		return 0
	}
	address, ok := f.linkDestination(&q.segment)
	if !ok { // the rule deletes the element and adds it again, and may have been halfway for another packet
		address, ok = f.linkDestination(&q.segment)
	}
	if !ok {
		return 0
	}
	// As "bridge fdb get" asks. A struct ndmsg comes first.
	var bridge [4]byte
	b := append(appendHeader(f.buffer[:0], unix.RTM_GETNEIGH, 0), unix.AF_BRIDGE, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0)
	b = appendAttribute(b, unix.NDA_LLADDR, address[:])
	b = appendAttribute(b, unix.NDA_MASTER, binary.NativeEndian.AppendUint32(bridge[:0], q.in))
	m := f.routes.exchange(finish(b, 0), f.buffer[:])
	if m == nil || messageKind(m) != unix.RTM_NEWNEIGH {
		return 0
	}
	port := binary.NativeEndian.Uint32(m[unix.NLMSG_HDRLEN+4:])
	if port == q.in { // the frame is for the bridge itself, and DNAT has sent it on
		return 0
	}
	return port
}

// linkDestination returns the frame's destination MAC address, which the rules have stored
// in a map of linkDestinations.
func (f *portFinder) linkDestination(s *segment.Segment) (address [6]byte, ok bool) {
	const getElement, newElement = unix.NFNL_SUBSYS_NFTABLES<<8 | unix.NFT_MSG_GETSETELEM, unix.NFNL_SUBSYS_NFTABLES<<8 | unix.NFT_MSG_NEWSETELEM
	var scratch [2][64]byte
	stored := &linkDestinations[connection{s.Src}.family()]
	value := stored.appendKey(scratch[0][:0], s)
	for i, kind := range [...]uint16{unix.NFTA_DATA_VALUE, unix.NFTA_SET_ELEM_KEY | unix.NLA_F_NESTED, unix.NFTA_LIST_ELEM | unix.NLA_F_NESTED} {
		value = appendAttribute(scratch[1-i%2][:0], kind, value)
	}
	b := append(appendHeader(f.buffer[:0], getElement, 0), unix.NFPROTO_INET, unix.NFNETLINK_V0, 0, 0)
	b = appendAttribute(b, unix.NFTA_SET_ELEM_LIST_ELEMENTS|unix.NLA_F_NESTED, value)
	b = appendAttribute(b, unix.NFTA_SET_ELEM_LIST_TABLE, []byte(tableName+"\x00"))
	b = appendAttribute(b, unix.NFTA_SET_ELEM_LIST_SET, []byte(stored.name+"\x00"))
	m := f.maps.exchange(finish(b, 0), f.buffer[:])
	if m == nil || messageKind(m) != newElement {
		return address, false
	}
	found := m[unix.NLMSG_HDRLEN+nfgenmsgLen:]
	for _, kind := range [...]uint16{unix.NFTA_SET_ELEM_LIST_ELEMENTS, unix.NFTA_LIST_ELEM, unix.NFTA_SET_ELEM_DATA, unix.NFTA_DATA_VALUE} {
		found = attribute(found, kind)
	}
	return address, copy(address[:], found) == len(address)
}
