package queue

import (
	"errors"
	"net/netip"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/mdlayher/socket"
	"golang.org/x/sys/unix"

	"aggfw/internal/netfilter/nft"
	"aggfw/internal/wire/segment"
)

// Control packets change the sets of watched connections without an nftables transaction.
//
// Every transaction makes other programs restart their listing of the rules, so with one
// per watched connection, nft and iptables would never finish on a busy gateway. But a
// rule can update a set from the packet path. So the gateway sends itself a packet on
// loopback, with the connection's addresses and the reset cookie. The chain "orders",
// which runs before any other program's, updates the set and drops the packet.
const (
	controlPriority = -1000

	// A control packet is a TCP reset, because nobody answers a reset, and no unprivileged
	// program can put options or data in one.
	controlWatch   = segment.RST | segment.PSH
	controlRelease = segment.RST
)

// addControlChains adds the chains that recognise control packets and update the sets.
func (r *ruleset) addControlChains() {
	c := r.chain("orders")
	c.Type, c.Hooknum, c.Priority = nftables.ChainTypeFilter, nftables.ChainHookOutput, new(nftables.ChainPriority(controlPriority))
	c.Policy = new(nftables.ChainPolicyAccept)
	c.add([]expr.Any{nft.Meta(expr.MetaKeyOIF), nft.Compare(expr.CmpOpNeq, nft.Native32(loopbackIndex)...)}, nft.Accept())
	c.add(nft.Flags(byte(segment.RST), expr.CmpOpNeq, 0), nft.OptionsStartWith(resetCookie()), nft.GoTo("order"))

	apply := r.chain("order")
	for i, family := range families {
		change := func(operation uint32) []expr.Any {
			set := r.watched[i]
			return append(nft.Connection(family),
				&expr.Dynset{SrcRegKey: nft.Reg, SetName: set.Name, SetID: set.ID, Operation: operation}, &expr.Verdict{Kind: expr.VerdictDrop})
		}
		apply.add(nft.Flags(byte(segment.PSH), expr.CmpOpNeq, 0), change(unix.NFT_DYNSET_OP_ADD))
		apply.add(nft.Flags(byte(segment.PSH), expr.CmpOpEq, 0), change(nft.DynsetDelete))
	}
}

// controlSockets has a raw socket for each of families, or nil if it could not be opened.
type controlSockets [len(families)]*socket.Conn

func openControlSockets() (sockets controlSockets) {
	for i, family := range []int{unix.AF_INET, unix.AF_INET6} {
		sockets[i], _ = openRaw(family)
	}
	return sockets
}

func (sockets controlSockets) Close() (err error) {
	for _, c := range sockets {
		if c != nil {
			err = errors.Join(err, c.Close())
		}
	}
	return err
}

// send sends a control packet for each direction of a connection, and reports whether the
// rules applied both. They cannot if loopback is down, for example.
func (sockets controlSockets) send(c connection, command segment.Flags) (applied bool) {
	conn := sockets[c.family()]
	if conn == nil {
		return false
	}
	raw, err := conn.SyscallConn()
	if err != nil {
		return false
	}
	loopback := [...]unix.Sockaddr{&unix.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}}, &unix.SockaddrInet6{Addr: netip.IPv6Loopback().As16()}}
	for sender := range c {
		spec := segment.Spec{Src: c[sender], Dst: c[1-sender], Flags: command, Options: resetCookie()}
		packet := spec.Append(nil)
		packet[len(packet)-cookieLen-3] ^= 1 // a wrong checksum, in case the rules let it through
		closed := raw.Control(func(fd uintptr) { err = unix.Sendto(int(fd), packet, unix.MSG_DONTWAIT, loopback[c.family()]) })
		if closed != nil || !errors.Is(err, unix.EPERM) { // EPERM means that a rule dropped it
			return false
		}
	}
	return true
}
