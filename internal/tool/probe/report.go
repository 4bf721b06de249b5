package probe

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"text/tabwriter"
)

// An Outcome is what became of an offer.
type Outcome string

// The outcomes. With a listener, Stripped and Unsupported take the place of Ignored.
const (
	Agreed      Outcome = "agreed"
	Ignored     Outcome = "ignored"
	Reflected   Outcome = "reflected"
	Lost        Outcome = "lost"
	Stripped    Outcome = "stripped"
	Unsupported Outcome = "unsupported"
)

// A Result is the outcome of one option in one form.
type Result struct {
	Name    string  `json:"name"`
	Form    string  `json:"form"`
	Variant string  `json:"variant,omitempty"`
	Outcome Outcome `json:"result"`
	Detail  string  `json:"detail,omitempty"`
}

// A Report is the result of a probe. Its field names are a public interface.
type Report struct {
	Target   netip.AddrPort `json:"target"`
	Listener bool           `json:"listener"`
	Revision string         `json:"revision"`
	Results  []Result       `json:"results"`
}

// HasInterference reports whether anything was lost, stripped or reflected.
func (r *Report) HasInterference() bool {
	return slices.ContainsFunc(r.Results, func(r Result) bool { return r.Outcome == Lost || r.Outcome == Stripped || r.Outcome == Reflected })
}

// Text returns the report as a table.
func (r *Report) Text() string {
	var table, b strings.Builder
	w := tabwriter.NewWriter(&table, 0, 0, 2, ' ', 0)
	fmt.Fprintln(w, "OPTION\tFORM\tRESULT\t")
	for _, row := range r.Results {
		if row.Variant != "" {
			row.Form += " (" + row.Variant + ")"
		}
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\n", row.Name, row.Form, row.Outcome, row.Detail)
	}
	w.Flush()

	fmt.Fprintf(&b, "%v: %d handshakes, Aggregated revision %s", r.Target, len(r.Results), r.Revision)
	if r.Listener {
		b.WriteString(", with a listener")
	}
	b.WriteString("\n\n")
	for line := range strings.Lines(table.String()) {
		b.WriteString(strings.TrimRight(line, " \n") + "\n")
	}
	if !r.Listener {
		b.WriteString("\nAn ignored option is unsupported, or stripped on the way. To tell which, run\n'aggfw probe --listen PORT' on that host and probe it there.\n")
	}
	return b.String()
}
