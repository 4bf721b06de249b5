package hosts

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"aggfw/internal/render/ladder"
)

// Text returns a paragraph for each host.
func (l *List) Text() string {
	var text strings.Builder
	for i := range l.Hosts {
		l.Hosts[i].write(&text)
	}
	switch {
	case l.Matched == 0:
		text.WriteString("no hosts\n")
	case len(l.Hosts) < l.Matched:
		fmt.Fprintf(&text, "the busiest %d of %d hosts; filter them, or raise --limit\n", len(l.Hosts), l.Matched)
	default:
		fmt.Fprintln(&text, plural(uint64(l.Matched), "host"))
	}
	if l.Forgotten != 0 {
		fmt.Fprintf(&text, "for want of room, a quiet host was forgotten %s\n", plural(l.Forgotten, "time"))
	}
	if l.DryRun {
		text.WriteString("dry run: this is what would have been done\n")
	}
	return text.String()
}

func plural(n uint64, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprint(n, " ", noun)
}

func (h *Host) write(text *strings.Builder) {
	line := func(format string, args ...any) { fmt.Fprintln(text, ladder.Safe(fmt.Sprintf(format, args...))) }
	names := func(list []string) string { return cmp.Or(strings.Join(list, ","), "-") }
	ports := strings.ReplaceAll(strings.Trim(fmt.Sprint(h.Ports), "[]"), " ", ",")
	if h.MorePorts {
		ports += " and more"
	}
	line("%v  %s, %s, last at %s", h.Address, plural(h.SYNs, "SYN"), plural(h.SYNACKs, "SYN-ACK"), h.Last.Format(time.DateTime+"Z"))
	line("  server ports  %s", ports)
	line("  offered       %s", names(h.Offered))
	line("  agreed        %s", names(h.Agreed))
	for _, e := range h.Explanations {
		line("  %-13s %s", plural(e.Count, "time"), e.Text())
	}
	if len(h.Fingerprints) != 0 {
		line("  fingerprints")
	}
	for _, f := range h.Fingerprints {
		// Indented like the list in data.yaml, so that a whole line can be pasted.
		line("      - %s  # %s", f.Fingerprint, plural(f.Count, "SYN"))
	}
	if h.Incomplete {
		line("  and rarer fingerprints or actions, for which there was no room")
	}
	text.WriteByte('\n')
}

// String returns the fingerprint as YAML.
func (f Fingerprint) String() string {
	return fmt.Sprintf("{layout: %q, window: %d, initial_ttl: %d, dont_fragment: %t, flags: [%s]}",
		f.Layout, f.Window, f.InitialTTL, f.DontFragment, strings.Join(f.Flags, ", "))
}
