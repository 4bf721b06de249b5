package probe

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"

	"aggfw/internal/testbed/peer"
	"aggfw/internal/wire/tcpopt"
)

// Every TCP implements these, so an answer that equals the offer is no reflection.
const knownEverywhere tcpopt.Set = 1<<tcpopt.MSS | 1<<tcpopt.WindowScale | 1<<tcpopt.SACKPermitted | 1<<tcpopt.Timestamps

// A real answer to these always differs from the offer, so an equal one is a reflection.
const answerDiffers tcpopt.Set = 1<<tcpopt.Unknown | 1<<tcpopt.Aggregated | 1<<tcpopt.MPTCP | 1<<tcpopt.FastOpen

func judgeAll(all []trial, seen []observation, listener bool) []Result {
	reflector := false
	for i := range all {
		reflector = reflector || all[i].feature == tcpopt.Unknown && seen[i].offerWasEchoed(&all[i])
	}
	results := make([]Result, len(all))
	for i := range all {
		t := &all[i]
		results[i] = Result{Name: t.feature.String(), Form: t.form.String(), Variant: t.variant}
		results[i].Outcome, results[i].Detail = seen[i].judge(t, listener, reflector)
	}
	return results
}

func (o *observation) offerWasEchoed(t *trial) bool {
	return hasBytes(o.Received, t.offerBytes(o.Sent))
}

func (o *observation) judge(t *trial, listener, reflector bool) (Outcome, string) {
	switch {
	case errors.Is(o.err, peer.ErrReset):
		return Lost, "the SYN was reset"
	case errors.Is(o.err, peer.ErrTimeout):
		return Lost, "no answer"
	case o.err != nil && listener:
		return Stripped, "the data of the SYN or of its answer was removed"
	case o.err != nil:
		return Ignored, ""
	case o.dataErr != nil:
		return Lost, "the handshake was answered, but the connection carried no data"
	case t.form == tcpopt.Extended:
		return o.judgeExtended(t)
	case o.offerWasEchoed(t) && (t.form == tcpopt.Bit || answerDiffers.Has(t.feature) || reflector && !knownEverywhere.Has(t.feature)):
		return Reflected, ""
	case t.feature == tcpopt.InnerSpace, o.answers(t, o.Received):
		return Agreed, o.remarks(t)
	case o.atListener == nil:
		return Ignored, ""
	case o.answers(t, o.atListener.Sent):
		return Stripped, "on the way back"
	case o.arrived(t):
		return Unsupported, "it arrived, and the listener has no answer to it"
	}
	return Stripped, "on the way out"
}

func (o *observation) judgeExtended(t *trial) (Outcome, string) {
	if _, ok := peer.Find(o.Received, tcpopt.EDO); !ok {
		return Stripped, "EDO was not agreed"
	} else if _, ok := peer.Find(o.atListener.Received, t.feature); !ok {
		return Stripped, "on the way out"
	}
	return Agreed, "it arrived in the extended area"
}

// answers reports whether the options of a SYN-ACK accept the trial's offer.
func (o *observation) answers(t *trial, synAck []peer.Option) bool {
	return slices.ContainsFunc(synAck, func(a peer.Option) bool {
		if t.feature == tcpopt.Aggregated {
			offer, ok := peer.Find(o.Sent, a.Feature)
			return ok && offer.Form == tcpopt.Bit
		}
		// An MSS comes whether or not its bit was read.
		unasked := t.form == tcpopt.Bit && a.Form != tcpopt.Bit && tcpopt.NeedNoOffer.Has(a.Feature)
		return a.Feature == t.feature && a.Feature != tcpopt.Unknown && !unasked
	})
}

// arrived reports whether the offer reached the listener, which may have another
// name for it.
func (o *observation) arrived(t *trial) bool {
	_, named := peer.Find(o.atListener.Received, t.feature)
	return named && t.feature != tcpopt.Unknown || hasBytes(o.atListener.Received, t.offerBytes(o.Sent))
}

// remarks tells what else is worth knowing of an offer that was agreed.
func (o *observation) remarks(t *trial) string {
	var remarks []string
	answer, _ := peer.Find(o.Received, t.feature)
	if value, ok := valueOf(answer); ok {
		remarks = append(remarks, fmt.Sprint("the answer is ", value))
	}
	if t.feature == tcpopt.EDO && answer.Raw != nil {
		dialect := "the working group's dialect"
		if request, _ := peer.Find(o.Sent, tcpopt.EDO); len(answer.Raw) > len(request.Raw) {
			dialect = "the dialect of draft-touch-03"
		}
		remarks = append(remarks, dialect)
	}
	if t.form == tcpopt.Bit && answer.Form != tcpopt.Bit {
		remarks = append(remarks, "answered in plain form")
	}
	if o.atListener != nil && t.feature != tcpopt.Timestamps {
		remarks = slices.Concat(remarks, describeChange(t.feature, o.Sent, o.atListener.Received, "out"), describeChange(t.feature, o.atListener.Sent, o.Received, "back"))
	}
	return strings.Join(remarks, "; ")
}

// describeChange tells how an option differs from what was sent, if it does.
func describeChange(f tcpopt.Feature, sent, received []peer.Option, direction string) []string {
	from, wasSent := peer.Find(sent, f)
	to, arrived := peer.Find(received, f)
	switch value, hasValue := valueOf(to); {
	case !wasSent || !arrived:
	case from.Form != to.Form:
		return []string{fmt.Sprintf("changed from %v to %v on the way %s", from.Form, to.Form, direction)}
	case to.Raw == nil || bytes.Equal(from.Raw, to.Raw):
	case hasValue:
		return []string{fmt.Sprintf("changed to %d on the way %s", value, direction)}
	default:
		return []string{fmt.Sprintf("changed to %x on the way %s", to.Raw, direction)}
	}
	return nil
}

func valueOf(o peer.Option) (uint32, bool) {
	// A listener's report may hold anything.
	if len(o.Raw) != 4 && (len(o.Raw) != 3 || o.Feature != tcpopt.WindowScale) {
		return 0, false
	}
	return tcpopt.DecodeValue(o.Feature, o.Raw[2:])
}
