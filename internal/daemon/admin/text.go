package admin

import (
	"fmt"
	"strings"
	"text/tabwriter"
	"time"

	"aggfw/internal/render/ladder"
)

// A textTable is text in aligned columns. Every cell is made safe for a terminal.
type textTable struct {
	text    strings.Builder
	columns tabwriter.Writer
}

func newTextTable() *textTable {
	t := new(textTable)
	t.columns.Init(&t.text, 0, 0, 2, ' ', 0)
	return t
}

func (t *textTable) row(cells ...string) {
	for i := range cells {
		cells[i] = ladder.Safe(cells[i])
	}
	fmt.Fprintln(&t.columns, strings.TrimRight(strings.Join(cells, "\t"), "\t"))
}

func (t *textTable) field(name, format string, args ...any) {
	t.row(name, fmt.Sprintf(format, args...))
}

// lines adds a field of any number of lines, none included.
func (t *textTable) lines(name, text string) {
	for line := range strings.Lines(text) {
		t.row(name, strings.TrimSuffix(line, "\n"))
		name = ""
	}
}

func (t *textTable) String() string {
	t.columns.Flush()
	return t.text.String()
}

func numbers(values ...uint64) []string {
	cells := make([]string, len(values))
	for i, v := range values {
		cells[i] = fmt.Sprint(v)
	}
	return cells
}

func age(since, now time.Time) string { return max(now.Sub(since), 0).Round(time.Second).String() }
