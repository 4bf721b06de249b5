package manifest

import (
	"encoding/binary"
	"errors"
	"hash/maphash"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"aggfw/internal/netfilter/nft"
)

// MaxListed is the most elements of a set that are checked one by one. A range has two.
//
// For each piece of a listing the kernel walks the set from its start, and handles no packet
// on that core meanwhile. So the time grows with the square of the size: about a second for this many.
const MaxListed = 1 << 18

// ElementsDiffer reports whether the elements of a set have changed, unless it is one that
// rules fill. Of a set with more than MaxListed, it finds only that it has been flushed.
func (m *Manifest) ElementsDiffer(r *nft.Reader) (bool, error) {
	for p, want := range m.parts {
		if p.kind != unix.NFT_MSG_GETSETELEM {
			continue
		}
		request := nft.Request(p.kind, netlink.Dump, m.table, nft.Attributes{}.Text(unix.NFTA_SET_ELEM_LIST_SET, p.name))
		if want.count > MaxListed {
			request = nft.ElementRequest(m.table, p.name, []byte(want.first))
		}
		var found tally
		switch err := r.Ask(func(_ int, list nft.Attributes) { found = found.withElements(list) }, request); {
		case errors.Is(err, unix.ENOENT):
			return true, nil
		case err != nil:
			return false, err
		case want.count <= MaxListed && m.differs(p, found):
			return true, nil
		}
	}
	return false, nil
}

// withElements adds those of a message. Their order does not change the digest.
func (t tally) withElements(list nft.Attributes) tally {
	var content []byte
	list.Find(unix.NFTA_SET_ELEM_LIST_ELEMENTS).Each(func(_ uint16, element nft.Attributes) {
		key := element.Find(unix.NFTA_SET_ELEM_KEY, unix.NFTA_DATA_VALUE)
		if t.count == 0 {
			t.first = string(key)
		}
		content = append(binary.BigEndian.AppendUint32(content[:0], element.Find(unix.NFTA_SET_ELEM_FLAGS).AsNumber()), key...)
		t.count, t.digest = t.count+1, t.digest+maphash.Bytes(seed, content)
	})
	return t
}
