package capture

import (
	"time"

	"aggfw/internal/wire/segment"
)

// A Packet is an IP packet with TCP in it, whose TCP header was captured whole.
// It is valid until the Stream's next call of Next.
type Packet struct {
	// Frame is its number in the file, from 1. A packet that came in Fragments
	// frames has the number of the one that completed it.
	Frame, Fragments int
	Time             time.Time
	Place
	// Data is what was captured of Length bytes, and TCP is an offset in it.
	Data        []byte
	Length, TCP int
}

// HopLimit returns the packet's TTL or hop limit.
func (p *Packet) HopLimit() uint8 {
	if isIPv4(p.Data) {
		return p.Data[8]
	}
	return p.Data[7]
}

// ID returns the packet's IPv4 identification, or 0.
func (p *Packet) ID() uint16 {
	if isIPv4(p.Data) {
		return be.Uint16(p.Data[4:])
	}
	return 0
}

// Cut reports whether the snap length took the end of the packet.
func (p *Packet) Cut() bool { return len(p.Data) < p.Length }

// ZeroPadded returns the packet at its length on the wire, with zeros for what was
// not captured. It returns Data or a part of *scratch.
func (p *Packet) ZeroPadded(scratch *[]byte) []byte {
	if !p.Cut() && statedLength(p.Data) == p.Length {
		return p.Data
	}
	return p.copyTo(scratch)
}

func (p *Packet) copyTo(scratch *[]byte) []byte {
	*scratch = append(append((*scratch)[:0], p.Data...), make([]byte, p.Length-len(p.Data))...)
	setLength(*scratch, p.Length, true)
	return *scratch
}

// AsQueued is like ZeroPadded, but gives the packet as the kernel would queue it: a
// checksum that offload left unfinished, or that the snap length has made impossible to
// check, is right.
func (p *Packet) AsQueued(scratch *[]byte) []byte {
	packet := p.ZeroPadded(scratch)
	var seg segment.Segment
	if seg.Parse(packet) != nil || !p.Cut() && !p.checksumOffloaded(&seg) {
		return packet
	}
	if packet = p.copyTo(scratch); seg.Parse(packet) == nil {
		seg.FinishChecksums()
	}
	return packet
}

const tcpChecksum = 16

// checksumOffloaded reports whether the sender left the TCP checksum to its network
// card. Linux leaves the sum of the pseudo-header in it. Others leave the length
// out of that sum, or leave both checksums 0.
func (p *Packet) checksumOffloaded(seg *segment.Segment) bool {
	field := be.Uint16(p.Data[p.TCP+tcpChecksum:])
	if isIPv4(p.Data) && field == 0 && be.Uint16(p.Data[ipv4Checksum:]) == 0 {
		return true
	}
	return seg.ChecksumUnfinished() || field == onesAdd(onesSum(addressBytes(p.Data)), protoTCP)
}
