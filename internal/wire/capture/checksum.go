package capture

// onesAdd is ones' complement addition (RFC 1071).
func onesAdd(a, b uint16) uint16 {
	total := uint32(a) + uint32(b)
	return uint16(total + total>>16)
}

// onesSum adds up bytes as the Internet checksum does.
func onesSum(b []byte) (total uint16) {
	for ; len(b) >= 2; b = b[2:] {
		total = onesAdd(total, be.Uint16(b))
	}
	if len(b) == 1 {
		total = onesAdd(total, uint16(b[0])<<8)
	}
	return total
}

// sumChange returns what an edit adds to the sum of some bytes.
func sumChange(before, after []byte) uint16 { return onesAdd(^onesSum(before), onesSum(after)) }

// adjustChecksum leaves a checksum as right or as wrong as it was (RFC 1624).
func adjustChecksum(field []byte, change uint16) {
	be.PutUint16(field, ^onesAdd(^be.Uint16(field), change))
}
