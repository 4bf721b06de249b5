package demo

import (
	"context"
	"errors"
	"net/netip"

	"aggfw/internal/engine"
	"aggfw/internal/testbed/lab"
	"aggfw/internal/wire/segment"
	"aggfw/policy"
	"aggfw/queue"
)

const resendNotice = `In a user namespace this kernel discards the packets that a gateway has edited, so the demo puts
them on the link itself, and a watch rule may miss later segments. As root neither applies.

`

// KernelTakesEdits reports whether the kernel forwards a packet that a gateway
// has edited. Since 2026 it does not in a user namespace (nfqnl_mangle), and it
// gives no error, so the only way to know is to try.
func KernelTakesEdits(ctx context.Context) (takes bool, err error) {
	if !queue.MayDiscardEdits() {
		return true, nil
	}
	none, err := policy.Load(nil)
	if err != nil {
		return false, err
	}
	n := new(network)
	defer func() { err = errors.Join(err, n.close()) }()
	if err := n.build(ctx, []*policy.Policy{none}); err != nil {
		return false, err
	}
	rec, err := n.record(ctx, func(context.Context, func(func())) (string, error) {
		syn := segment.Spec{
			Src: netip.AddrPortFrom(n.clientAddr(), 1024), Dst: netip.AddrPortFrom(n.serverAddr(), 9), Flags: segment.SYN,
			Options: []byte{4, 0}, // an impossible length, which the gateway repairs
		}
		return "", n.Client.Ifaces[0].Send(syn.Append(nil))
	})
	return len(rec.traces) > 0 && len(rec.traces[0].Legs) == 2, err
}

// resend sends on a gateway's edited packet, which its kernel is about to discard.
func resend(gateway *lab.Host, p *engine.Packet, r *engine.Result) {
	edited := r.Data
	if r.Verdict != engine.Accept {
		edited = r.Reset // which the rejected segment would have become
	}
	for _, out := range gateway.Ifaces {
		if edited != nil && out.Name == p.Out.Name {
			_ = out.Send(edited) // the picture shows a packet that did not arrive
		}
	}
}
