package capture

import (
	"bytes"
	"encoding/binary"

	"github.com/google/gopacket/layers"
)

// wifiQuirks are the ways in which an 802.11 frame differs from that on the air.
type wifiQuirks struct {
	// padded says that the driver has filled the header up to a multiple of 4.
	padded bool
	// maybeSwapped allows for Cisco's controllers, which swap the first two bytes.
	maybeSwapped bool
}

// radio reads the header that a card in monitor mode puts before a frame.
func (u *unwrapper) radio(link uint16) Skip {
	const avsMagic = 0x802110
	h, le := u.rest(), binary.LittleEndian
	if len(h) < 8 {
		return u.tooShort
	}
	var size uint32
	switch {
	case link == linkRadioTap:
		return u.radioTap(int(le.Uint16(h[2:])))
	case link == linkPPI:
		size = uint32(le.Uint16(h[2:]))
	case be.Uint32(h)>>8 == avsMagic, h[4] == 0: // Prism's is in either byte order
		size = be.Uint32(h[4:])
	default:
		size = le.Uint32(h[4:])
	}
	if size > uint32(len(h)) || u.header(int(size)) == nil {
		return u.tooShort
	} else if link == linkPPI && le.Uint32(h[4:]) == linkEthernet {
		return u.ethernet()
	}
	return u.wifi(wifiQuirks{})
}

func (u *unwrapper) radioTap(size int) Skip {
	// gopacket takes the padding out of the frame in place, so it gets the header
	// alone, and one byte to look at.
	h := &u.layers.radioTap
	*h = layers.RadioTap{}
	if size > len(u.rest()) || !u.decode(h, append(u.copyOf(size), 0)) {
		return u.tooShort
	} else if h.Flags.BadFCS() {
		return BadLink
	}
	return u.wifi(wifiQuirks{padded: h.Flags.Datapad()})
}

// wifi reads a data frame of IEEE 802.11.
func (u *unwrapper) wifi(quirks wifiQuirks) Skip {
	const longestHeader, checkSequence = 36, 4
	const hasNoData, isAggregate = 0x40, 0x80
	isData := func(control byte) bool { return control&0x0F == byte(layers.Dot11TypeData)<<2 }
	at, h, head := u.start, &u.layers.wifi, u.copyOf(longestHeader+checkSequence)
	if len(head) < 2 {
		return u.tooShort
	} else if quirks.maybeSwapped && !isData(head[0]) {
		head[0], head[1] = head[1], head[0]
	}
	if !isData(head[0]) || head[0]&hasNoData != 0 {
		return NotIP
	}
	if *h = (layers.Dot11{}); !u.decode(h, head) || quirks.padded && u.header(-len(h.Contents)&3) == nil {
		return u.tooShort
	}
	u.addFixup(frameCheckSequence, at)
	u.Point = mix(mix(u.Point, be.Uint64(head[4:])), uint64(be.Uint32(head[12:]))) // the receiver and the transmitter
	if h.Flags.Retry() {
		// The radio repeats a frame by itself: that is one packet seen again.
		u.Point = mix(u.Point, uint64(u.number))
	}
	aggregate := false
	if h.QOS != nil {
		qos := len(h.Contents) - 2
		if h.HTControl != nil {
			qos -= 4
		}
		aggregate = head[qos]&isAggregate != 0
	}
	return u.wifiBody(h, aggregate)
}

func (u *unwrapper) wifiBody(h *layers.Dot11, aggregate bool) Skip {
	const subframeHeader, cipherHeader, hasMeshControl = 14, 8, 1
	// snapAt is where the LLC header is in a body that can be read.
	snapAt := 0
	if aggregate {
		snapAt = subframeHeader
	}
	readable := func(at int) bool { return bytes.HasPrefix(u.rest()[min(at, len(u.rest())):], []byte(snapHeader)) }
	// A driver that has decrypted a frame may leave it marked as protected.
	if h.Flags.WEP() && !readable(snapAt) {
		if !readable(cipherHeader + snapAt) {
			return EncryptedWiFi
		}
		u.header(cipherHeader)
	}
	if h.Flags.MF() || h.FragmentNumber != 0 {
		return NotOnePacket
	}
	if aggregate {
		subframe := u.header(subframeHeader)
		if subframe == nil {
			return u.tooShort
		}
		// What follows a lone subframe is at most a check sequence and a cipher's tag.
		const longestTrailer = 4 + 16
		if u.wireEnd-u.start-int(be.Uint16(subframe[12:])) > longestTrailer {
			return NotOnePacket
		}
		u.addFixup(lengthField, u.start-2)
	}
	if h.QOS != nil && h.QOS.TXOP&hasMeshControl != 0 && len(u.rest()) > 0 && u.rest()[0] <= 2 {
		if u.header(6+6*int(u.rest()[0])) == nil { // 802.11s, with up to two more addresses
			return u.tooShort
		}
	}
	return u.snap()
}
