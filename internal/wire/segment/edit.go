package segment

// MaxPacketLen is the longest packet that an IPv4 header can describe. Nothing
// is resized beyond it.
const MaxPacketLen = 0xFFFF

// AppendEdited appends a copy of the packet in which options replace the option
// bytes, and dataPrefix overwrites the start of Data.
//
// The length of options must be a multiple of 4, up to MaxOptionsLen. Lengths
// and checksums are adjusted, not worked out anew, so a segment that was
// damaged on its way here is still seen to be damaged.
func (s *Segment) AppendEdited(dst, options, dataPrefix []byte) []byte {
	start := len(dst)
	dst = append(dst, s.packet[:s.tcp+HeaderLen]...)
	dst = append(dst, options...)
	dst = append(dst, dataPrefix...)
	dst = append(dst, s.Data()[len(dataPrefix):]...)
	packet := dst[start:]

	old, tcp := s.TCP(), packet[s.tcp:]
	// The low half of the byte holds the AE flag and the reserved bits.
	tcp[offDataOffset] = byte(HeaderLen+len(options))/4<<4 | old[offDataOffset]&0x0F
	adjustChecksum(tcp[offChecksum:],
		uint64(len(old))+uint64(old[offDataOffset])<<8+sum(s.Options())+sum(s.Data()[:len(dataPrefix)]),
		uint64(len(tcp))+uint64(tcp[offDataOffset])<<8+sum(options)+sum(dataPrefix))
	s.adjustLength(packet)
	return dst
}
