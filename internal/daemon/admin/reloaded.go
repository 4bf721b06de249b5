package admin

import "strings"

// Reloaded is the answer to reload.
type Reloaded struct {
	// Revision is in force now, and Previous was before.
	Revision string `json:"revision"`
	Previous string `json:"previous"`
	// Error says why the new policy was refused.
	Error    string   `json:"error,omitempty"`
	Warnings []string `json:"warnings,omitempty"`
	// Findings tell of the config files that have changed, which no reload reads.
	Findings []Finding `json:"findings,omitempty"`
}

// Text tells what the reload did.
func (r *Reloaded) Text() string {
	t := newTextTable()
	t.lines("error:", r.Error)
	t.lines("warning:", strings.Join(r.Warnings, "\n"))
	for _, f := range r.Findings {
		t.lines("warning:", f.Message+"\n"+f.Cure)
	}
	switch {
	case r.Error != "":
		t.row("not reloaded: revision " + r.Revision + " stays in force")
	case r.Revision == r.Previous:
		t.row("unchanged: revision " + r.Revision + " is in force")
	default:
		t.row("reloaded: revision " + r.Revision + " replaces " + r.Previous)
	}
	return t.String()
}
