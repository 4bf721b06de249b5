package replay

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"text/tabwriter"

	"aggfw/internal/engine"
	"aggfw/internal/render/hosts"
	"aggfw/internal/render/ladder"
	"aggfw/internal/render/report"
	"aggfw/internal/wire/capture"
	"aggfw/internal/wire/tcpopt"
)

func plural(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprintf("%d %s", n, noun)
}

// summarize ends the report. With JSON it prints only notices of what was skipped.
func (r *replay) summarize(notices io.Writer) {
	totals := &r.summary
	switch {
	case r.Hosts && !r.JSON:
		fmt.Fprint(r.out, r.listHosts().Text())
		r.printFrames()
	case r.JSON:
		if r.Hosts {
			line, _ := json.Marshal(r.listHosts()) // none of its types fails
			fmt.Fprintf(r.out, "%s\n", report.Escape(line))
		}
		r.out.Flush()
		for _, line := range r.skipLines() {
			fmt.Fprintln(notices, "aggfw:", line)
		}
	case r.Against != nil:
		fmt.Fprintf(r.out, "The outcome changes for %d of %s.\n", totals.changed, plural(totals.connections, "connection"))
		r.printFrames()
	default:
		totals.printOptions(r.out)
		totals.printRules(r.out)
		totals.printAnomalies(r.out)
		fmt.Fprintf(r.out, "%s, %d affected", plural(totals.connections, "connection"), totals.affected)
		if pairs := r.connections.twins.pairs; pairs != 0 {
			fmt.Fprintf(r.out, "; %s", plural(pairs, "dual handshake"))
		}
		fmt.Fprintf(r.out, "\n%s judged: %d unchanged, %d edited, %d dropped, %d rejected\n", plural(totals.segments, "segment"),
			totals.verdicts[engine.Accept]-totals.edited, totals.edited, totals.verdicts[engine.Drop], totals.verdicts[engine.Reject])
		r.printFrames()
	}
	r.out.Flush()
	if totals.judged == 0 {
		fmt.Fprintf(notices, "aggfw: warning: nothing in %s was judged: %s\n", r.Name, r.whyNothingWasJudged())
	} else if totals.segments == 0 {
		fmt.Fprintf(notices, "aggfw: the filter matches none of %s\n", plural(totals.filteredOut, "segment"))
	}
	totals.failures.print(notices, "the policy")
	totals.failuresBefore.print(notices, "the older policy")
	if totals.skips[capture.CutOff].frames != 0 {
		fmt.Fprintf(notices, "aggfw: %s is cut off after frame %d; all before that was replayed\n", r.Name, r.stream.Frames())
	}
}

func (r *replay) listHosts() *hosts.List {
	return hosts.Collect([]*hosts.Table{r.hosts}, r.match.WithoutPorts(), maxHosts)
}

func (f *failures) print(w io.Writer, whose string) {
	if f.segments != 0 {
		fmt.Fprintf(w, "aggfw: %s failed on %s, first on %s\n", whose, plural(f.segments, "segment"), f.first)
	}
}

func (r *replay) printFrames() {
	totals, skipped := &r.summary, 0
	if totals.filteredOut != 0 && !r.Hosts {
		fmt.Fprintf(r.out, "%s judged, and left out by the filter\n", plural(totals.filteredOut, "more segment"))
	}
	for _, s := range totals.skips {
		skipped += s.frames
	}
	fmt.Fprintf(r.out, "%s: %d judged, %d left to the kernel, %d seen again at another point, %d skipped\n",
		plural(totals.judged+totals.unqueued+totals.duplicates+skipped, "frame"), totals.judged, totals.unqueued, totals.duplicates, skipped)
	for _, line := range r.skipLines() {
		fmt.Fprintln(r.out, " ", line)
	}
}

func (r *replay) skipLines() (lines []string) {
	for i, s := range r.summary.skips {
		if s.frames == 0 {
			continue
		}
		lines = append(lines, fmt.Sprintf("skipped %s (first #%d): %s", plural(s.frames, "frame"), s.first, r.explain(capture.Skip(i))))
	}
	return lines
}

func (r *replay) explain(why capture.Skip) string {
	switch {
	case why == capture.UnknownLink:
		return fmt.Sprintf("%v, %d", why, r.stream.UnknownLink())
	case why.InTunnel():
		return why.String() + ", which --decapsulate opens"
	}
	return why.String()
}

// whyNothingWasJudged names a tunnel if there is one, since --decapsulate would help.
func (r *replay) whyNothingWasJudged() string {
	totals, commonest := &r.summary, capture.NotIP
	for i, s := range totals.skips {
		if why := capture.Skip(i); s.frames != 0 && (s.frames > totals.skips[commonest].frames || why.InTunnel() && !commonest.InTunnel()) {
			commonest = why
		}
	}
	switch {
	case r.stream.Frames() == 0:
		return "the capture has no frames"
	case totals.unqueued != 0 && !commonest.InTunnel():
		return "the capture has no SYN or SYN-ACK; start it before the connections open"
	}
	return fmt.Sprintf("%d of %s skipped: %s", totals.skips[commonest].frames, plural(r.stream.Frames(), "frame"), r.explain(commonest))
}

// table prints rows of cells with tabs between them, unless there are none.
func table(w io.Writer, heading string, rows []string) {
	if len(rows) == 0 {
		return
	}
	t := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintf(t, "%s\n%s\n\n", heading, strings.Join(rows, "\n"))
	t.Flush()
}

func (totals *summary) printOptions(w io.Writer) {
	var rows []string
	for _, key := range slices.SortedFunc(maps.Keys(totals.options), func(a, b optionKey) int {
		x, y := totals.options[a], totals.options[b]
		return cmp.Or(y.seen-x.seen, cmp.Compare(x.name, y.name), cmp.Compare(a.form, b.form))
	}) {
		c := totals.options[key]
		var outcomes []string
		for action, n := range c.actions {
			if n != 0 {
				outcomes = append(outcomes, fmt.Sprintf("%d %v", n, engine.Action(action)))
			}
		}
		outcome := strings.Join(outcomes, ", ")
		if c.refused != 0 {
			outcome += " (" + plural(c.refused, "edit") + " refused)"
		}
		rows = append(rows, fmt.Sprintf("%s\t%v\t%d\t%s", c.name, key.form, c.seen, outcome))
	}
	table(w, "OPTION\tFORM\tSEEN\tOUTCOME", rows)
}

func (totals *summary) printRules(w io.Writer) {
	// The forms of one option share a row.
	type row struct{ action, option, reason, place string }
	counts := map[row]int{}
	for key, n := range totals.rules {
		action, name, reason := key.action, "-", cmp.Or(ladder.Safe(key.reason), "-")
		if key.option != nil {
			name = key.option.name
		}
		if key.refusal != engine.NotRefused {
			action += " (refused: " + key.refusal.String() + ")"
		}
		counts[row{action, name, reason, cmp.Or(ladder.Safe(key.place.String()), "-")}] += n
	}
	var rows []string
	for _, r := range slices.SortedFunc(maps.Keys(counts), func(a, b row) int {
		return cmp.Or(counts[b]-counts[a], cmp.Compare(a.action, b.action), cmp.Compare(a.option, b.option), cmp.Compare(a.reason, b.reason), cmp.Compare(a.place, b.place))
	}) {
		rows = append(rows, fmt.Sprintf("%s\t%s\t%d\t%s\t%s", r.action, r.option, counts[r], r.reason, r.place))
	}
	table(w, "RULE\tOPTION\tTIMES\tREASON\tFILE", rows)
}

func (totals *summary) printAnomalies(w io.Writer) {
	var rows []string
	for a, n := range totals.anomalies {
		if n != 0 {
			rows = append(rows, fmt.Sprintf("%v\t%d", tcpopt.Anomaly(a), n))
		}
	}
	table(w, "ANOMALY\tSEGMENTS", rows)
}
