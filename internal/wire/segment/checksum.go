package segment

import "encoding/binary"

// sum adds up b as 16-bit words (RFC 1071), with the carries still to fold.
func sum(b []byte) uint64 {
	var total uint64
	for ; len(b) >= 4; b = b[4:] {
		total += uint64(binary.BigEndian.Uint32(b))
	}
	var tail [4]byte
	copy(tail[:], b)
	return total + uint64(binary.BigEndian.Uint32(tail[:]))
}

func fold(total uint64) uint16 {
	for total > 0xFFFF {
		total = total>>16 + total&0xFFFF
	}
	return uint16(total)
}

// adjustChecksum updates the checksum in field for words that summed to before and now
// sum to after (RFC 1624 equation 3). A wrong checksum stays exactly as wrong.
func adjustChecksum(field []byte, before, after uint64) {
	total := uint64(^binary.BigEndian.Uint16(field)) + uint64(^fold(before)) + after
	binary.BigEndian.PutUint16(field, ^fold(total))
}

func (s *Segment) pseudoHeaderSum() uint64 {
	src, dst := s.Src.Addr().As16(), s.Dst.Addr().As16()
	skip := 0
	if s.isIPv4() {
		skip = 12
	}
	return sum(src[skip:]) + sum(dst[skip:]) + protoTCP + uint64(len(s.TCP()))
}

// ChecksumOK reports whether the TCP checksum is right.
func (s *Segment) ChecksumOK() bool { return fold(s.pseudoHeaderSum()+sum(s.TCP())) == 0xFFFF }

// ChecksumUnfinished reports whether the TCP checksum covers the pseudo-header
// alone, as a sender leaves it for its network card to finish.
func (s *Segment) ChecksumUnfinished() bool {
	return binary.BigEndian.Uint16(s.TCP()[offChecksum:]) == fold(s.pseudoHeaderSum())
}

// FinishChecksums writes the right TCP checksum, and for IPv4 the right header
// checksum, into the packet that s views.
func (s *Segment) FinishChecksums() {
	writeChecksum(s.TCP(), offChecksum, s.pseudoHeaderSum())
	if s.isIPv4() {
		writeChecksum(s.packet[:s.tcp], offIPv4Checksum, 0)
	}
}

func writeChecksum(b []byte, field int, extra uint64) {
	binary.BigEndian.PutUint16(b[field:], 0)
	binary.BigEndian.PutUint16(b[field:], ^fold(extra+sum(b)))
}
