package admin

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"aggfw/internal/engine"
	"aggfw/internal/render/ladder"
	"aggfw/internal/render/report"
)

// An Event is the judgement of one segment, with the same fields that replay prints.
type Event struct {
	Time time.Time `json:"time"`
	report.Segment
	// DryRun says that the segment passed unchanged, whatever the rest says.
	DryRun bool `json:"dry_run,omitempty"`
	// Described has a short name for each of Options, such as "mss=1460".
	Described []string `json:"described,omitempty"`
	// Notes tell in words all that was found, done and refused, and why.
	Notes []string `json:"notes,omitempty"`
	// NoteRules has for each of Notes its rule's file and line, or "".
	NoteRules []string `json:"note_rules,omitempty"`
}

// NewEvent returns the event of a judgement. It shares no memory with r.
func NewEvent(at time.Time, r *engine.Result, dryRun bool) *Event {
	e := &Event{Time: at, Segment: report.Of(r), DryRun: dryRun}
	for i := range r.Input.Options {
		e.Described = append(e.Described, ladder.Describe(&r.Input.Options[i]))
	}
	for _, note := range ladder.Notes(r) {
		e.Notes, e.NoteRules = append(e.Notes, strings.TrimSpace(note.Text)), append(e.NoteRules, note.Rule)
	}
	return e
}

// NotesWithRules returns Notes, each followed by its rule's file and line.
func (e *Event) NotesWithRules() []string {
	notes := slices.Clone(e.Notes)
	for i := range min(len(notes), len(e.NoteRules)) {
		notes[i] = ladder.WithRule(notes[i], e.NoteRules[i])
	}
	return notes
}

// Text returns a line for the segment, and an indented one for each note.
func (e *Event) Text() string {
	var text strings.Builder
	arrow, verdict := ">", e.Verdict
	if e.From == "server" {
		arrow = "<"
	}
	if e.Edited {
		verdict += ", edited"
	}
	if e.DryRun {
		verdict += " (dry run)"
	}
	words := []string{e.Time.Local().Format("15:04:05.000"), e.Client.String(), arrow, e.Server.String(), e.Phase, verdict + ":"}
	words = append(words, e.Described...)
	fmt.Fprintln(&text, ladder.Safe(strings.TrimSuffix(strings.Join(words, " "), ":")))
	for _, note := range e.NotesWithRules() {
		fmt.Fprintln(&text, "   ", ladder.Safe(note))
	}
	return text.String()
}
