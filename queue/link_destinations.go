package queue

import (
	"encoding/binary"
	"slices"
	"time"

	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"aggfw/internal/netfilter/nft"
	"aggfw/internal/wire/segment"
)

// An entry must outlast its packet's wait.
const maxLinkDestinations, linkDestinationTimeout = 1 << 18, 2 * time.Second

// A linkDestinationMap has the destination MAC address of each bridged segment, which NFQUEUE does
// not report. Its key is the destination IP address and the source port: without the port, all
// connections to a busy server would replace one element.
type linkDestinationMap struct {
	name string
	// The key has the last addressLen bytes of the address. nft 1.0.6 crashes on a saved rule that
	// updates a map whose key is longer than 16 bytes.
	addressLen  uint32
	addressType nft.Type
}

var linkDestinations = [len(families)]linkDestinationMap{
	{"bridged_to4", 4, nft.TypeOfIPDestination},
	{"bridged_to6", 12, nft.TypeOfBytes(expr.PayloadBaseNetworkHeader, 28, 12)},
}

// rewrites names the set that limits how often an element is replaced.
func (m *linkDestinationMap) rewrites() string { return m.name + "_rewrites" }

func (m *linkDestinationMap) loadKey(family byte) []expr.Any {
	address := nft.Address(family, nft.Receiver)
	address.Offset, address.Len = address.Offset+address.Len-m.addressLen, m.addressLen
	return slices.Concat(nft.IsFamily(family), nft.IsTCP(expr.CmpOpEq), nft.Join(unix.NFT_REG32_00, address, nft.Port(nft.Sender)))
}

func (m *linkDestinationMap) appendKey(b []byte, s *segment.Segment) []byte {
	address := s.NextDst().Addr().As16()
	b = append(b, address[len(address)-int(m.addressLen):]...)
	return append(binary.BigEndian.AppendUint16(b, s.Src.Port()), 0, 0)
}

func addLinkDestinationSets(tx *nft.Transaction) error {
	changes := nft.Changes{Table: tableName}
	for _, m := range linkDestinations {
		key := nft.Concat(m.addressType, nft.TypeOfSourcePort)
		changes.AddSet(&nft.Set{Name: m.name, Key: key, Data: nft.TypeOfLinkDestination, Timeout: linkDestinationTimeout, Size: maxLinkDestinations})
		changes.AddSet(&nft.Set{Name: m.rewrites(), Key: key, Timeout: nft.RewriteTimeout, Size: maxLinkDestinations})
	}
	return tx.Append(changes.Messages...)
}

// addJudgeBridged adds the chain that notes a bridged segment's link destination on its way to the
// queue. It deletes the element and adds it again, since "update" would leave an older value in place.
func (r *ruleset) addJudgeBridged() {
	c := r.chain("judge_bridged")
	for i, family := range families {
		m := &linkDestinations[i]
		c.add(m.loadKey(family), []expr.Any{nft.RewrittenTooOften(m.rewrites())}, nft.GoTo("judge"))
		c.add(nft.CameByEthernet(), m.loadKey(family), m.change(nft.DynsetDelete), m.change(unix.NFT_DYNSET_OP_ADD))
	}
	c.add(nft.GoTo("judge"))
}

// change is "OPERATION @MAP { KEY : ether daddr }", for a key that has been loaded.
func (m *linkDestinationMap) change(operation uint32) []expr.Any {
	const valueReg = unix.NFT_REG_2
	return []expr.Any{
		&expr.Payload{DestRegister: valueReg, Base: expr.PayloadBaseLLHeader, Len: nft.TypeOfLinkDestination.Len},
		&expr.Dynset{SrcRegKey: nft.Reg, SrcRegData: valueReg, SetName: m.name, Operation: operation},
	}
}
