// Package demo sends real connections through gateways in a throwaway network,
// and draws each handshake as it was seen on the links.
//
// A scene makes connections on a network. The network's recorder taps every link,
// and the gateways add only their reasons.
package demo

import (
	"context"
	"embed"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/open-policy-agent/opa/v1/ast"

	"aggfw/policy"
)

//go:embed *.rego
var policies embed.FS

// Options says what to show, and where.
type Options struct {
	// Paths, unless empty, hold a policy to try in place of the demo's own.
	Paths []string
	Out   io.Writer
	Color bool
	// Warnings receives what the checks found in that policy.
	Warnings io.Writer
}

// A runner plays the scenes, and numbers them.
type runner struct {
	Options
	scenes  int // so far
	resends bool
}

// Run plays the demo. The caller must be allowed to create network namespaces.
//
// What a user's policy does to a connection is a result, whatever it is. Under
// the demo's own policy a connection that fails is an error.
func Run(ctx context.Context, opts Options) error {
	r := &runner{Options: opts}
	first, introduction, err := r.loadPolicy()
	if err != nil {
		return err
	}
	takesEdits, err := KernelTakesEdits(ctx)
	if err != nil {
		return err
	}
	if r.resends = !takesEdits; r.resends {
		introduction = resendNotice + introduction
	}
	err = r.withNetwork(ctx, []*policy.Policy{first}, func(n *network) error {
		err := r.print(fmt.Sprintf("A client (%s), a gateway and a server (%s) now run in throwaway namespaces.\n"+
			"The arrows below show what crossed their links.\n\n%s", n.clientAddr(), n.serverAddr(), introduction))
		if err != nil {
			return err
		}
		return r.play(ctx, n, plainScene, multipathScene, fastOpenScene, aggregatedScene, formsScene)
	})
	if err != nil || len(r.Paths) > 0 {
		return err
	}

	near, nearErr := builtInPolicy("near.rego")
	far, farErr := builtInPolicy("far.rego")
	if err := errors.Join(nearErr, farErr); err != nil {
		return err
	}
	err = r.withNetwork(ctx, []*policy.Policy{near, far}, func(n *network) error { return r.play(ctx, n, translationScene) })
	if err != nil {
		return err
	}
	if err := r.withNetwork(ctx, nil, func(n *network) error { return r.play(ctx, n, killedScene) }); err != nil {
		return err
	}
	return r.print("\nTo try rules of your own: aggfw init policy && aggfw demo --policy policy\n")
}

// loadPolicy returns the gateway's policy, and the words that introduce it.
func (r *runner) loadPolicy() (*policy.Policy, string, error) {
	if len(r.Paths) > 0 {
		p, err := policy.Load(r.Paths)
		if err != nil {
			return nil, "", err
		}
		for _, warning := range p.Warnings() {
			fmt.Fprintln(r.Warnings, "aggfw: warning:", warning)
		}
		return p, "The gateway runs your policy.\n", nil
	}
	const name = "guests.rego"
	source, _ := policies.ReadFile(name) // builtInPolicy reports the error
	text := "The gateway's whole policy is:\n\n"
	for line := range strings.Lines(strings.ReplaceAll(string(source), "\t", "    ")) {
		if line != "\n" {
			text += "    " + line
		}
	}
	p, err := builtInPolicy(name)
	return p, text, err
}

func builtInPolicy(name string) (*policy.Policy, error) {
	source, err := policies.ReadFile(name)
	if err != nil {
		return nil, err
	}
	module, err := ast.ParseModule(name, string(source))
	if err != nil {
		return nil, err
	}
	return policy.Compile(&policy.Sources{Modules: map[string]*ast.Module{name: module}, Revision: name})
}

// withNetwork builds a network with a gateway for each policy, for as long as f runs.
// With none, the one gateway's host is left to f.
func (r *runner) withNetwork(ctx context.Context, gateways []*policy.Policy, f func(*network) error) error {
	n := &network{resends: r.resends}
	err := n.build(ctx, gateways)
	if err == nil {
		err = f(n)
	}
	return errors.Join(err, n.close())
}

func (r *runner) play(ctx context.Context, n *network, scenes ...scene) error {
	for _, sc := range scenes {
		r.scenes++
		title := fmt.Sprintf("%d. %s", r.scenes, sc.title)
		if r.Color {
			title = "\x1b[1m" + title + "\x1b[0m"
		}
		diagram, failed := sc.play(ctx, n)
		if ctx.Err() != nil {
			return ctx.Err()
		}
		diagram.Color = r.Color
		text := diagram.String()
		if missing, ok := errors.AsType[missingFeature](failed); ok {
			text, failed = "  Not shown: "+missing.Error()+".\n", nil
		} else if _, ok := errors.AsType[connectionError](failed); ok && len(r.Paths) > 0 {
			failed = nil
		}
		if err := r.print("\n" + title + "\n" + text); err != nil {
			return err
		}
		if failed != nil {
			return fmt.Errorf("scene %d: %w", r.scenes, failed)
		}
	}
	return nil
}

func (r *runner) print(text string) error {
	_, err := io.WriteString(r.Out, text)
	return err
}
