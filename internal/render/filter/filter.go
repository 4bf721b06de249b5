// Package filter selects segments, flows and hosts for watch, flows, hosts and
// replay. It takes every name as those commands print it.
package filter

import (
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"aggfw/internal/engine"
	"aggfw/internal/wire/tcpopt"
)

// A Filter is in the words of the command line. Every list that is not empty
// must have a member that matches.
type Filter struct {
	Addresses []string // addresses, prefixes or ADDRESS:PORT, of either end
	Ports     []string // of either end
	Options   []string
	Actions   []string
}

// An Error is a filter that cannot be understood.
type Error string

func (e Error) Error() string { return string(e) }

func errorf(format string, args ...any) error { return Error(fmt.Sprintf(format, args...)) }

// A Matcher is a parsed Filter. The zero value matches everything. Matching
// allocates nothing, and is safe for concurrent use.
type Matcher struct {
	ends    []endPattern
	ports   []uint16
	options []optionPattern
	padding []string
	actions actionSet
}

type endPattern struct {
	prefix  netip.Prefix
	port    uint16
	anyPort bool
}

// Parse needs the gateway's catalog, since its config can name and move options.
func (f Filter) Parse(catalog *tcpopt.Catalog) (*Matcher, error) {
	m := &Matcher{}
	for _, text := range f.Addresses {
		end, err := parseEnd(text)
		if err != nil {
			return nil, errorf("%q is not an address or a prefix, such as 192.0.2.7 or 2001:db8::/32", text)
		}
		m.ends = append(m.ends, end)
	}
	for _, text := range f.Ports {
		port, err := strconv.ParseUint(text, 10, 16)
		if err != nil {
			return nil, errorf("%q is not a port: give a number from 0 to 65535", text)
		}
		m.ports = append(m.ports, uint16(port))
	}
	for _, text := range f.Options {
		if slices.Contains(paddingWords, text) {
			m.padding = append(m.padding, text)
			continue
		}
		p, err := parseOption(text, catalog)
		if err != nil {
			return nil, err
		}
		m.options = append(m.options, p)
	}
	for _, text := range f.Actions {
		if err := m.actions.addNamed(text); err != nil {
			return nil, err
		}
	}
	return m, nil
}

func parseEnd(text string) (endPattern, error) {
	if strings.Contains(text, "/") {
		prefix, err := netip.ParsePrefix(text)
		return endPattern{prefix: prefix, anyPort: true}, err
	}
	end, withoutPort := netip.ParseAddrPort(text)
	addr := end.Addr()
	if withoutPort != nil {
		var err error
		if addr, err = netip.ParseAddr(strings.TrimSuffix(strings.TrimPrefix(text, "["), "]")); err != nil {
			return endPattern{}, err
		}
	}
	prefix, err := addr.Unmap().Prefix(addr.Unmap().BitLen())
	return endPattern{prefix, end.Port(), withoutPort != nil}, err
}

// Ends matches a connection by its addresses and ports alone.
func (m *Matcher) Ends(a, b netip.AddrPort) bool {
	isEither := func(p endPattern) bool {
		return p.prefix.Contains(a.Addr()) && (p.anyPort || p.port == a.Port()) || p.prefix.Contains(b.Addr()) && (p.anyPort || p.port == b.Port())
	}
	return (len(m.ends) == 0 || slices.ContainsFunc(m.ends, isEither)) &&
		(len(m.ports) == 0 || slices.Contains(m.ports, a.Port()) || slices.Contains(m.ports, b.Port()))
}

func (m *Matcher) anyOption() bool { return len(m.options)+len(m.padding) == 0 }

func (m *Matcher) hasOption(id tcpopt.ID, byName bool) bool {
	for i := range m.options {
		if p := &m.options[i]; byName && p.matchesName(id) || p.matches(id) {
			return true
		}
	}
	return false
}

// A matchState collects what is known of one segment, flow or host. It takes options and
// actions together: with mptcp and strip, it is MPTCP that must have been stripped. A drop
// or a reject of the segment counts for all of its options.
type matchState struct {
	*Matcher
	byName, found bool
	happened      actionSet
}

func (t *matchState) add(e *engine.Explanation) {
	selected := e.HasOption && t.hasOption(e.Option, t.byName)
	t.found = t.found || selected
	if selected || !e.HasOption || len(t.options) == 0 || e.Cause != engine.NotStopped {
		t.happened.add(e)
	}
}

func (t *matchState) addNames(features tcpopt.Set) {
	for i := range t.options {
		// Which unknown options there were is in the explanations.
		p := &t.options[i]
		t.found = t.found || features.Has(p.want.Feature) && p.matchesName(tcpopt.ID{Feature: p.want.Feature})
	}
}

func (t *matchState) matches() bool {
	return (t.found || t.anyOption()) && t.actions.selects(t.happened)
}

// Segment matches a judgement.
func (m *Matcher) Segment(r *engine.Result) bool {
	in := &r.Input
	if !m.Ends(netip.AddrPortFrom(in.Client.IP, in.Client.Port), netip.AddrPortFrom(in.Server.IP, in.Server.Port)) {
		return false
	} else if m.anyOption() && m.actions == (actionSet{}) {
		return true
	}
	t := matchState{Matcher: m}
	for i := range in.Options {
		t.found = t.found || m.hasOption(in.Options[i].ID(), false)
	}
	t.found = t.found || len(m.padding) != 0 && hasPadding(in.RawOptions, m.padding)
	for e := range r.Explanations() {
		t.add(&e)
	}
	return t.matches()
}

// CheckForFlows says if the filter asks for what flows do not record.
func (m *Matcher) CheckForFlows() error {
	if len(m.padding) != 0 {
		return errorf("flows do not record %q, which is no option; watch, hosts and replay can look for it", m.padding[0])
	}
	return nil
}

// Flow matches a connection.
func (m *Matcher) Flow(f *engine.Flow) bool {
	if !m.Ends(f.Key.End(tcpopt.Client), f.Key.End(tcpopt.Server)) {
		return false
	}
	t := matchState{Matcher: m, byName: true}
	t.addNames(f.Offered | f.Forwarded | f.Agreed)
	for e := range f.History.All() {
		t.add(&e)
	}
	return t.matches()
}

// A Host is what a filter needs to know of one.
type Host struct {
	Addr netip.Addr
	// Ports are the server ports of its connections, or nil if they may be any.
	Ports        []uint16
	Features     tcpopt.Set
	Layouts      []string
	Explanations []engine.Explanation
}

// Host matches a host by its own address, and by all that it has sent.
func (m *Matcher) Host(h *Host) bool {
	if len(m.ends) != 0 && !slices.ContainsFunc(m.ends, func(p endPattern) bool { return p.prefix.Contains(h.Addr) }) ||
		len(m.ports) != 0 && h.Ports != nil && !slices.ContainsFunc(h.Ports, func(port uint16) bool { return slices.Contains(m.ports, port) }) {
		return false
	}
	t := matchState{Matcher: m, byName: true}
	for _, layout := range h.Layouts {
		for word := range strings.SplitSeq(layout, ",") {
			t.found = t.found || slices.Contains(m.padding, word)
		}
	}
	t.addNames(h.Features)
	for i := range h.Explanations {
		t.add(&h.Explanations[i])
	}
	return t.matches()
}

// WithoutPorts returns the matcher for hosts whose segments Ends has selected.
func (m Matcher) WithoutPorts() *Matcher {
	m.ports = nil
	return &m
}
