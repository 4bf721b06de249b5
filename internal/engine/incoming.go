package engine

import (
	"time"

	"aggfw/internal/scheme"
	"aggfw/internal/wire/segment"
	"aggfw/internal/wire/tcpopt"
)

// defaultMTU stands in when neither interface is known.
const defaultMTU = 1500

// An incoming is a segment as it arrived. No stage changes it.
type incoming struct {
	scheme.Segment
	time    time.Time
	in, out Link
	mtu     int
	// These are Packet.Followed, Packet.Watched and Packet.Routed.
	followedInKernel, watched, routed bool
	// proxied marks the SYN that SYNPROXY sends once it has itself answered the
	// client, who has therefore agreed to the options in it already.
	proxied bool
	// verdictIgnored marks a dry run or a replay, in which the server got every SYN
	// unedited.
	verdictIgnored bool
}

// parse fills seg from p. seg.From is a guess until the connection has been looked up.
// After an error, seg holds as much as could be read.
func (seg *incoming) parse(p *Packet, cfg *Config) error {
	err := seg.Parse(p.Data)
	seg.Catalog, seg.Responses = cfg.Catalog, &cfg.Anomalies
	seg.Phase, seg.From = PhaseOf(seg.Flags), guessSender(&seg.Segment.Segment)
	seg.time, seg.in, seg.out, seg.mtu = p.Time, p.In, p.Out, p.mtu()
	seg.followedInKernel, seg.watched, seg.routed = p.Followed, p.Watched, p.Routed
	seg.proxied = p.Local && seg.Phase == tcpopt.PhaseSYN && seg.Ack != 0
	seg.verdictIgnored = cfg.DryRun || cfg.Replay
	return err
}

// PhaseOf returns the phase of a segment with these flags.
func PhaseOf(flags segment.Flags) tcpopt.Phase {
	switch {
	case flags.Has(segment.SYN | segment.ACK):
		return tcpopt.PhaseSYNACK
	case flags.Has(segment.SYN):
		return tcpopt.PhaseSYN
	}
	return tcpopt.PhaseACK
}

// guessSender tells the sender from the segment alone. After the handshake it
// can only take the end with the lower port for the server.
func guessSender(seg *segment.Segment) tcpopt.Side {
	switch phase := PhaseOf(seg.Flags); {
	case phase == tcpopt.PhaseSYNACK, phase == tcpopt.PhaseACK && seg.Src.Port() < seg.Dst.Port():
		return tcpopt.Server
	default:
		return tcpopt.Client
	}
}

// mtu returns the path's MTU, or else the smaller of the two interfaces'.
func (p *Packet) mtu() int {
	switch in, out := p.In.MTU, p.Out.MTU; {
	case p.PathMTU != 0:
		return min(p.PathMTU, segment.MaxPacketLen)
	case in == 0 && out == 0:
		return defaultMTU
	case in == 0 || out == 0:
		return min(in+out, segment.MaxPacketLen)
	default:
		return min(in, out, segment.MaxPacketLen)
	}
}

func (seg *incoming) isIPv4() bool { return seg.Src.Addr().Is4() }

// repairs reports whether the configured response to an anomaly is to repair it.
func (seg *incoming) repairs(a tcpopt.Anomaly) bool { return seg.Responses[a] == RespondRepair }
