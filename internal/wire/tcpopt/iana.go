package tcpopt

// ianaKinds is IANA's registry of TCP option kinds.
var ianaKinds = [256]Feature{
	2: MSS, 3: WindowScale, 4: SACKPermitted, 5: SACK, 6: Echo, 7: EchoReply, 8: Timestamps,
	9: PartialOrderPermitted, 10: PartialOrderProfile, 11: CC, 12: CCNew, 13: CCEcho,
	14: AltChecksumRequest, 15: AltChecksumData, 16: Skeeter, 17: Bubba, 18: TrailerChecksum, 19: MD5,
	20: SCPSCapabilities, 21: SelectiveNAK, 22: RecordBoundaries, 23: CorruptionExperienced, 24: SNAP,
	26: CompressionFilter, 27: QuickStart, 28: UserTimeout, 29: TCPAO, 30: MPTCP, 34: FastOpen,
	69: ENO, 172: AccECN, 174: AccECN,
}

// An experiment is a registered ExID. The first 16 bits identify it (RFC 6994
// section 3.1), and exid32 holds all 32 where it has that many.
type experiment struct {
	feature Feature
	exid32  uint32
}

// ianaExperiments is IANA's registry of ExIDs.
var ianaExperiments = map[uint16]experiment{
	0x00AC: {feature: AckRateRequest},
	0x00BD: {feature: BidirectionalTraceroute},
	0x0348: {feature: HostID},
	0x0A0D: {feature: ASCompensation},
	0x0CA0: {feature: Capability},
	0x0ED0: {feature: EDO},
	0x454E: {feature: ENO},
	0x6F7D: {feature: SCONE},
	0x75EC: {feature: TimestampInterval, exid32: 0x75ECFFEE},
	0xACC0: {feature: AccECN},
	0xACC1: {feature: AccECN},
	0xACCE: {feature: AccECN},
	0xE2D4: {feature: SMCR, exid32: 0xE2D4C3D9},
	0xF989: {feature: FastOpen},
	0xF990: {feature: LowLatency},
}

// isValidBodyLen reports whether an option of feature f can have a body of n
// bytes. Where no length is registered, or receivers must tolerate any (AccECN,
// RFC 9768 section 3.2.3), every length is possible.
func isValidBodyLen(f Feature, n int) bool {
	switch f {
	case SACKPermitted, PartialOrderPermitted, InnerSpace:
		return n == 0
	case WindowScale, PartialOrderProfile, AltChecksumRequest, TrailerChecksum, ModeSwitch:
		return n == 1
	case MSS, UserTimeout:
		return n == 2
	case Echo, EchoReply:
		return n == 4
	case QuickStart:
		return n == 6
	case Timestamps:
		return n == 8
	case MD5:
		return n == 16
	case SACK:
		return n > 0 && n%8 == 0
	case TCPAO: // the two key IDs, RFC 5925 section 2.2
		return n >= 2
	case MPTCP: // the subtype, RFC 8684 section 3
		return n >= 1
	case FastOpen: // a request or a cookie, RFC 7413 section 4.1.1
		return n == 0 || n >= 4 && n <= 16 && n%2 == 0
	case EDO:
		return n == 0 || n == 2 || n == 4
	default:
		return true
	}
}
