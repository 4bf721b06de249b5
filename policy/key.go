package policy

import (
	"encoding/binary"
	"math/bits"
	"net/netip"

	"aggfw/internal/tcpopt"
	"aggfw/policy/internal/classes"
	"aggfw/policy/internal/field"
	"aggfw/policy/internal/flow"
)

// A key spells out some fields of a question. Each part tells where it ends, so
// two keys with the same fields are equal only if all their values are.
type key struct {
	analysis *flow.Analysis
	bytes    []byte
	// All the questions about one segment have the same addresses.
	client, server lastClass
}

type lastClass struct {
	addr  netip.Addr
	class uint64
}

func (l *lastClass) of(addr netip.Addr, all *classes.Addresses) uint64 {
	if addr != l.addr {
		l.addr, l.class = addr, all.Class(addr)
	}
	return l.class
}

func (k *key) start(plan uint16) { k.bytes = binary.LittleEndian.AppendUint16(k.bytes[:0], plan) }

func (k *key) add(n uint64) { k.bytes = binary.AppendUvarint(k.bytes, n) }

func (k *key) addClasses(fields field.Set, in *Input, o *tcpopt.Option) {
	for ; fields != 0; fields &= fields - 1 {
		switch f := field.Field(bits.TrailingZeros32(uint32(fields))); f {
		case field.ClientIP:
			k.add(k.client.of(in.Client.IP, k.analysis.Addresses[f]))
		case field.ServerIP:
			k.add(k.server.of(in.Server.IP, k.analysis.Addresses[f]))
		default:
			k.add(uint64(k.analysis.Numbers[f].Class(uint32(number(f, in, o)))))
		}
	}
}

func (k *key) addValues(fields field.Set, in *Input, o *tcpopt.Option) {
	for ; fields != 0; fields &= fields - 1 {
		switch f := field.Field(bits.TrailingZeros32(uint32(fields))); f {
		case field.ClientIP:
			k.addAddress(in.Client.IP)
		case field.ServerIP:
			k.addAddress(in.Server.IP)
		case field.ClientIface:
			addText(k, in.Client.Iface)
		case field.ServerIface:
			addText(k, in.Server.Iface)
		case field.Data:
			addText(k, o.Body())
		default:
			k.add(number(f, in, o))
		}
	}
}

func (k *key) addAddress(addr netip.Addr) {
	all := addr.As16()
	k.bytes = append(append(k.bytes, byte(addr.BitLen())), all[:]...)
}

func addText[T string | []byte](k *key, text T) {
	k.add(uint64(len(text)))
	k.bytes = append(k.bytes, text...)
}

// number returns a field that fits a word. For one that the option lacks it is
// of no account: the shape is in the key too.
func number(f field.Field, in *Input, o *tcpopt.Option) uint64 {
	switch f {
	case field.Phase:
		return uint64(in.Phase)
	case field.From:
		return uint64(in.From)
	case field.ClientPort:
		return uint64(in.Client.Port)
	case field.ServerPort:
		return uint64(in.Server.Port)
	case field.IPVersion:
		return uint64(in.IPVersion)
	case field.PayloadLength:
		return uint64(in.PayloadLength)
	case field.PathMSS:
		return uint64(in.PathMSS)
	case field.Options:
		return uint64(in.Present)
	case field.Offered:
		return uint64(in.Offered)
	case field.Agreed:
		return uint64(in.Agreed)
	case field.Anomalies:
		return uint64(in.Anomalies)
	default:
		return optionNumber(f, o)
	}
}

func optionNumber(f field.Field, o *tcpopt.Option) uint64 {
	switch f {
	case field.Name:
		return uint64(o.Feature)
	case field.Form:
		return uint64(o.Form)
	case field.Kind:
		if !o.HasKind() {
			return 0
		}
		return uint64(o.Kind())
	case field.ExID:
		return uint64(o.ExID)
	case field.Group:
		return uint64(o.Bit.Group)
	case field.Bit:
		return uint64(o.Bit.Index)
	case field.Value:
		return uint64(o.Value)
	case field.Shape:
		return flag(o.HasKind()) | flag(o.ExIDLen > 0)<<1 | flag(o.Form == tcpopt.Bit)<<2 | flag(o.HasValue)<<3
	default:
		panic("policy: the cache has no key for " + f.String())
	}
}

func flag(set bool) uint64 {
	if set {
		return 1
	}
	return 0
}
