package hosts

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"aggfw/internal/engine"
	"aggfw/internal/render/filter"
	"aggfw/internal/render/ladder"
	"aggfw/internal/render/report"
	"aggfw/internal/wire/tcpopt"
)

// A List is the answer to hosts. Its field names are a public interface.
type List struct {
	// Matched counts the hosts that passed the filter, listed or not.
	Matched int `json:"matched"`
	// Forgotten counts the times that a host had to make room for another.
	Forgotten uint64 `json:"forgotten"`
	// DryRun says that every segment passed unchanged, whatever the rest says.
	DryRun bool `json:"dry_run,omitempty"`
	// Hosts has first those that sent the most.
	Hosts []Host `json:"hosts"`
}

// A Host is what one address has sent. No list but Ports is nil.
type Host struct {
	Address netip.Addr `json:"address"`
	First   time.Time  `json:"first_seen"`
	Last    time.Time  `json:"last_seen"`
	SYNs    uint64     `json:"syns"`
	SYNACKs uint64     `json:"synacks"`
	// Ports are the server ports of its connections, and MorePorts says that they
	// are not all.
	Ports     []uint16 `json:"ports"`
	MorePorts bool     `json:"more_ports,omitempty"`
	// Fingerprints and Explanations have the commonest first.
	Fingerprints []CountedFingerprint `json:"fingerprints"`
	// Offered is what its SYNs and SYN-ACKs had as they arrived, and Agreed what
	// any of its connections came to use.
	Offered      []string             `json:"offered"`
	Agreed       []string             `json:"agreed"`
	Explanations []CountedExplanation `json:"explanations"`
	// Incomplete says that some rare fingerprints or explanations were left out.
	Incomplete bool `json:"incomplete,omitempty"`
}

// A Fingerprint has the keys of one in the shipped policy's settings.
type Fingerprint struct {
	Layout       string   `json:"layout"`
	Window       uint16   `json:"window"`
	InitialTTL   uint8    `json:"initial_ttl"`
	DontFragment bool     `json:"dont_fragment"`
	Flags        []string `json:"flags"`
}

// A CountedFingerprint is a fingerprint, and how many SYNs had it.
type CountedFingerprint struct {
	Fingerprint Fingerprint `json:"fingerprint"`
	Count       uint64      `json:"count"`
}

// A CountedExplanation is an explanation, and how many times it applied.
type CountedExplanation struct {
	report.Explanation
	Count uint64 `json:"count"`
}

// Collect joins the tables, and lists at most limit of the hosts that match.
func Collect(tables []*Table, m *filter.Matcher, limit int) *List {
	list, joined := &List{Hosts: []Host{}}, map[netip.Addr]*record{}
	for _, t := range tables {
		records, forgotten := t.copyRecords(0)
		for n := 0; len(records) != 0; records, _ = t.copyRecords(n) {
			for i := range records {
				if r := &records[i]; joined[r.addr] == nil {
					joined[r.addr] = r
				} else {
					joined[r.addr].merge(r)
				}
			}
			n += len(records)
		}
		list.Forgotten += forgotten
	}
	maps.DeleteFunc(joined, func(_ netip.Addr, r *record) bool { return !m.Host(r.forFilter()) })
	matched := slices.SortedFunc(maps.Values(joined), func(a, b *record) int {
		return cmp.Or(cmp.Compare(b.syns+b.synAcks, a.syns+a.synAcks), a.addr.Compare(b.addr))
	})
	list.Matched = len(matched)
	for _, r := range matched[:min(limit, len(matched))] {
		list.Hosts = append(list.Hosts, r.host())
	}
	return list
}

func (r *record) merge(other *record) {
	r.first, r.last = min(r.first, other.first), max(r.last, other.last)
	r.syns, r.synAcks = r.syns+other.syns, r.synAcks+other.synAcks
	r.offered, r.agreed = r.offered|other.offered, r.agreed|other.agreed
	r.morePorts, r.incomplete = r.morePorts || other.morePorts, r.incomplete || other.incomplete
	for _, port := range other.ports[:other.numPorts] {
		r.addPort(port)
	}
	r.fingerprints, r.explanations = append(r.fingerprints, other.fingerprints...), append(r.explanations, other.explanations...)
}

func (r *record) forFilter() *filter.Host {
	h := &filter.Host{Addr: r.addr, Features: r.offered | r.agreed}
	if !r.morePorts {
		h.Ports = r.ports[:r.numPorts]
	}
	for _, f := range r.fingerprints {
		h.Layouts = append(h.Layouts, f.value.layout)
	}
	for _, e := range r.explanations {
		h.Explanations = append(h.Explanations, e.value)
	}
	return h
}

// summed adds up the values with the same key, and puts the commonest first.
func summed[T, K comparable](list []counted[T], key func(T) K) (sums []counted[T]) {
	index := map[K]int{}
	for _, c := range list {
		if i, ok := index[key(c.value)]; ok {
			sums[i].count += c.count
		} else {
			index[key(c.value)], sums = len(sums), append(sums, c)
		}
	}
	slices.SortStableFunc(sums, func(a, b counted[T]) int { return cmp.Compare(b.count, a.count) })
	return sums
}

func (r *record) host() Host {
	h := Host{
		Address: r.addr, First: time.Unix(0, r.first).UTC(), Last: time.Unix(0, r.last).UTC(), SYNs: r.syns, SYNACKs: r.synAcks,
		Ports: slices.Sorted(slices.Values(r.ports[:r.numPorts])), MorePorts: r.morePorts, Incomplete: r.incomplete,
		Fingerprints: []CountedFingerprint{}, Offered: r.offeredNames(), Agreed: r.agreed.Names(), Explanations: []CountedExplanation{},
	}
	for _, c := range summed(r.fingerprints, func(f fingerprint) fingerprint { return f }) {
		f := c.value
		h.Fingerprints = append(h.Fingerprints, CountedFingerprint{Fingerprint{f.layout, f.window, f.initialTTL, f.dontFragment, f.flags.Names(f.ae)}, c.count})
	}
	// After a reload the same rule is another Place, but has the same text.
	for _, c := range summed(r.explanations, func(e engine.Explanation) string { out, _ := report.Explain(e); return out.Text() }) {
		if e, ok := report.Explain(c.value); ok {
			h.Explanations = append(h.Explanations, CountedExplanation{e, c.count})
		}
	}
	return h
}

// offeredNames tells the unknown options apart, as far as the explanations do.
func (r *record) offeredNames() []string {
	names, unknown := r.offered, []string(nil)
	for _, c := range r.explanations {
		if e := c.value; e.HasOption && e.Option.Feature == tcpopt.Unknown && e.Phase != tcpopt.PhaseACK {
			names, unknown = names&^tcpopt.SetOf(tcpopt.Unknown), append(unknown, ladder.DescribeID(e.Option.Name()))
		}
	}
	slices.Sort(unknown)
	return append(names.Names(), slices.Compact(unknown)...)
}
