package queue

// A signal is a message between the rules and a worker, in a packet's mark. A
// verdict could set conntrack labels itself only on kernels built with
// CONFIG_NETFILTER_NETLINK_GLUE_CT, and could never ask for a reset.
type signal uint32

const (
	signalNone signal = iota
	// From a verdict to the second chain.
	signalWatch
	signalFollow
	signalRelease
	signalReject
	// signalFollowed goes from the first chain to a worker. It also reaches the
	// second chain, when a packet passes unjudged, and means nothing there.
	signalFollowed
	// signalOwn is on the resets that the gateway sends, which are not judged.
	signalOwn

	signalBits = 3
)

var steerSignals = [...]signal{AsBefore: signalNone, Watch: signalWatch, Follow: signalFollow, Release: signalRelease}

// A markField is the place of the signal in a mark: the number of its lowest bit.
type markField uint8

func (f markField) mask() uint32 { return (1<<signalBits - 1) << f }

func (f markField) get(mark uint32) signal { return signal(mark & f.mask() >> f) }

func (f markField) set(mark uint32, s signal) uint32 { return mark&^f.mask() | uint32(s)<<f }
