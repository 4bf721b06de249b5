package manifest

import (
	"encoding/binary"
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

// elements sums up those of a set.
type elements struct {
	count int
	// digest does not depend on their order.
	digest uint64
	// first is the key of the first.
	first string
}

var seed = maphash.MakeSeed()

// with adds those of a message.
func (e elements) with(list nft.Attributes) elements {
	var content []byte
	list.Find(unix.NFTA_SET_ELEM_LIST_ELEMENTS).Each(func(_ uint16, element nft.Attributes) {
		key := element.Find(unix.NFTA_SET_ELEM_KEY, unix.NFTA_DATA_VALUE)
		if e.count == 0 {
			e.first = string(key)
		}
		content = append(binary.BigEndian.AppendUint32(content[:0], element.Find(unix.NFTA_SET_ELEM_FLAGS).AsNumber()), key...)
		e.count, e.digest = e.count+1, e.digest+maphash.Bytes(seed, content)
	})
	return e
}

// ElementsDiffer reports whether the elements of a set have changed, unless rules fill it or it
// has more than MaxListed.
func (m *Manifest) ElementsDiffer(r *nft.Reader) (bool, error) {
	for name, want := range m.elements {
		if want.count > MaxListed {
			continue
		}
		var found elements
		err := r.Ask(func(_ int, list nft.Attributes) { found = found.with(list) },
			nft.Request(unix.NFT_MSG_GETSETELEM, netlink.Dump, m.table, nft.Attributes{}.Text(unix.NFTA_SET_ELEM_LIST_SET, name)))
		if err != nil {
			return missing(err)
		} else if found.count != want.count || found.digest != want.digest {
			return true, nil
		}
	}
	return false, nil
}

// anySetFlushed asks for one element of each set.
func (m *Manifest) anySetFlushed(r *nft.Reader) (bool, error) {
	for name, want := range m.elements {
		if want.count == 0 {
			continue
		}
		if err := r.Ask(func(int, nft.Attributes) {}, nft.ElementRequest(m.table, name, []byte(want.first))); err != nil {
			return missing(err)
		}
	}
	return false, nil
}
