package admin

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"aggfw/internal/engine"
	"aggfw/internal/wire/tcpopt"
)

// Text returns the flows as a table, with each one's explanations under its row.
func (l *FlowList) Text() string {
	if len(l.Flows) == 0 {
		return "no flows\n"
	}
	t := newTextTable()
	t.row("CLIENT", "SERVER", "STAGE", "AGE", "AGREED", "STRIPPED", "NOT AGREED", "NOTE")
	for _, f := range l.Flows {
		t.row(f.Client.String(), f.Server.String(), f.Stage, age(f.Started, l.Time),
			joinExcept(f.Agreed, nil), joinExcept(f.stripped(), nil), joinExcept(f.Forwarded, f.Agreed), f.note())
	}
	rows := slices.Collect(strings.Lines(t.String()))
	var text strings.Builder
	text.WriteString(rows[0])
	for i, f := range l.Flows {
		text.WriteString(rows[1+i])
		for _, e := range f.Explanations {
			fmt.Fprintln(&text, "   ", e.Text())
		}
		if f.Incomplete {
			fmt.Fprintln(&text, "    and more, for which there was no room")
		}
	}
	if len(l.Flows) < l.Matched {
		fmt.Fprintf(&text, "the latest %d of %d flows; filter them, or raise --limit\n", len(l.Flows), l.Matched)
	}
	if l.DryRun {
		text.WriteString("dry run: this is what would have been done\n")
	}
	return text.String()
}

// stripped names the options that were taken out of any of its segments.
func (f *Flow) stripped() (names []string) {
	for _, e := range f.Explanations {
		switch {
		case e.Action != engine.ActionStrip.String() || e.Refusal != "":
		case e.Name == tcpopt.Unknown.String():
			names = append(names, e.Option)
		default:
			names = append(names, e.Name)
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

func (f *Flow) note() string {
	switch {
	case f.Twin.IsValid() && f.Upgraded:
		return "┐ dual handshake, upgraded"
	case f.Twin.IsValid():
		return "┘ dual handshake, ordinary"
	case f.Upgraded:
		return "upgraded"
	case f.Watched:
		return "watched"
	}
	return ""
}

func joinExcept(names, others []string) string {
	names = slices.DeleteFunc(slices.Clone(names), func(name string) bool { return slices.Contains(others, name) })
	return cmp.Or(strings.Join(names, ","), "-")
}
