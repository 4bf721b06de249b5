package engine

import (
	"bytes"
	"encoding/binary"

	"aggfw/internal/wire/tcpopt"
	"aggfw/policy"
)

// rewrite applies the rewrite rule to any option but the MSS. If the rule has several
// members, the lowest new body wins. optionRefusal forbids any rewrite of this option, and
// changeRefusal forbids only a rewrite that changes its bytes.
func rewrite(o *option, optionRefusal, changeRefusal Refusal) {
	members, out := o.rules.Rewrite, &o.outcome
	if optionRefusal != NotRefused {
		o.chosenRewrite = o.rules.RewritePlace(0)
		out.attempt(ActionRewrite, members[0].Reason, optionRefusal)
		return
	}
	var lowest []byte
	var reason string
	for i, m := range members {
		switch body, ok := newBody(&o.Option, m); {
		case !ok:
			out.attempt(ActionRewrite, m.Reason, RefusedBadRewrite)
		case lowest == nil || bytes.Compare(body, lowest) < 0:
			lowest, reason, o.chosenRewrite = body, m.Reason, o.rules.RewritePlace(i)
		}
	}
	switch {
	case lowest == nil || bytes.Equal(lowest, o.Body()) || !out.attempt(ActionRewrite, reason, changeRefusal):
	case o.HasValue:
		out.Value, _ = tcpopt.DecodeValue(o.Feature, lowest)
	default:
		out.Data = lowest
	}
}

// newBody returns the body that a rewrite asks for, if it fits in place.
func newBody(o *tcpopt.Option, m policy.Rewrite) ([]byte, bool) {
	if m.Data != nil {
		return m.Data, len(m.Data) == len(o.Body())
	}
	word, ok := tcpopt.EncodeValue(o.Feature, m.Value)
	return binary.BigEndian.AppendUint16(nil, word), ok && o.HasValue
}

// clamp lowers an MSS to the lowest of its rewrite rule's values and the earlier limit (0
// for none), and returns the new limit. The connection remembers that limit, since an MSS
// that is offered as a bit gets its value only in a later segment.
func clamp(o *option, earlier uint16, changeRefusal Refusal) (limit uint16) {
	limit = earlier
	reason, byRule := reasonClamped, false
	for i, m := range o.rules.Rewrite {
		value := uint16(min(m.Value, 0xFFFF))
		if len(m.Data) == 2 {
			value = binary.BigEndian.Uint16(m.Data)
		}
		switch {
		case value == 0 || m.Data != nil && len(m.Data) != 2:
			o.outcome.attempt(ActionRewrite, m.Reason, RefusedBadRewrite)
		case limit == 0 || value < limit || value == limit && !byRule:
			limit, reason, byRule, o.chosenRewrite = value, m.Reason, true, o.rules.RewritePlace(i)
		}
	}
	if limit != 0 && uint32(limit) < o.Value && o.outcome.attempt(ActionRewrite, reason, changeRefusal) {
		o.outcome.Value = uint32(limit)
	}
	return limit
}
