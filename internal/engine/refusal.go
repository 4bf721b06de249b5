package engine

// A Refusal is the safety rule or the limit that kept an edit from being made.
type Refusal uint8

// The refusals.
const (
	NotRefused Refusal = iota
	RefusedMustAgree
	RefusedAgreed
	RefusedSignature
	RefusedSigned
	RefusedRaisesMSS
	RefusedFixed
	RefusedBadRewrite
	RefusedTCPData
	RefusedNoRoom
	RefusedMTU
	RefusedNoPlainForm
	RefusedNoBit

	// NumRefusals bounds every Refusal.
	NumRefusals = iota
)

var refusals = [NumRefusals]struct{ name, text string }{
	RefusedMustAgree:   {"must_agree", "the other end may have seen the offer: strip it from the SYN"},
	RefusedAgreed:      {"agreed", "the connection may rely on it for as long as it lives"},
	RefusedSignature:   {"signature", "a signature is never stripped or rewritten"},
	RefusedSigned:      {"signed", "the edit would break the segment's signature"},
	RefusedRaisesMSS:   {"raises_mss", "without the option the MSS would go up"},
	RefusedFixed:       {"not_rewritable", "both ends must see the same value"},
	RefusedBadRewrite:  {"bad_rewrite", "the new value or data does not fit the option"},
	RefusedTCPData:     {"tcp_data", "inner options are TCP data, which is never edited"},
	RefusedNoRoom:      {"no_room", "it does not fit in 40 bytes and three blocks"},
	RefusedMTU:         {"mtu", "the packet would outgrow the MTU"},
	RefusedNoPlainForm: {"no_plain_form", "the bit has no plain form, as when its parameters come later"},
	RefusedNoBit:       {"no_bit", "no bit has exactly these bytes as its plain form"},
}

// String returns a short fixed name, fit for a metric's label.
func (r Refusal) String() string { return refusals[r].name }

// Explain returns the cause in words.
func (r Refusal) Explain() string { return refusals[r].text }
