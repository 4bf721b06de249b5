package admin

import (
	"fmt"
	"slices"
)

// A Finding is something on a gateway's host that its operator should know.
type Finding struct {
	// Check is a fixed name for the kind of finding, such as "bridge".
	Check   string `json:"check"`
	Level   Level  `json:"level"`
	Message string `json:"message"`
	Cure    string `json:"cure"`
}

// The checks that are about a running gateway, and not its host.
const (
	CheckConfig  = "config"
	CheckMetrics = "metrics"
	CheckSocket  = "socket"
)

// AboutGateway reports whether only a running gateway can make the finding.
func (f Finding) AboutGateway() bool {
	return slices.Contains([]string{CheckConfig, CheckMetrics, CheckSocket}, f.Check)
}

// A Level says how much a Finding matters.
type Level string

// The levels.
const (
	// Problem means that aggfw does not do all that its config and policy say.
	Problem Level = "problem"
	// Note means that it does, but that something may surprise or go wrong later.
	Note Level = "note"
)

// Settings are what a gateway's config asks of the kernel.
type Settings struct {
	// Namespace is the inode number of its network namespace.
	Namespace    uint64   `json:"namespace"`
	Hooks        []string `json:"hooks"`
	Priority     int32    `json:"priority"`
	FirstQueue   uint16   `json:"first_queue"`
	Queues       int      `json:"queues"`
	FailClosed   bool     `json:"fail_closed"`
	Conntrack    bool     `json:"conntrack"`
	ProtectTable bool     `json:"protect_table"`
}

// A Diagnosis is the output of doctor.
type Diagnosis struct {
	// Subject says whose settings the host was examined for.
	Subject  string    `json:"subject"`
	Findings []Finding `json:"findings"`
}

// HasProblem reports whether any finding is more than a note.
func (d *Diagnosis) HasProblem() bool {
	return slices.ContainsFunc(d.Findings, func(f Finding) bool { return f.Level == Problem })
}

// Text returns the diagnosis as a person reads it.
func (d *Diagnosis) Text() string {
	t := newTextTable()
	for _, f := range d.Findings {
		t.finding(f)
		t.row()
	}
	if d.HasProblem() {
		t.row(fmt.Sprintf("this host is not right for %s", d.Subject))
	} else {
		t.row(fmt.Sprintf("ok: nothing here hides traffic from %s, or collides with it", d.Subject))
	}
	return t.String()
}

func (t *textTable) finding(f Finding) {
	label := "note"
	if f.Level == Problem {
		label = "PROBLEM"
	}
	t.lines(label, f.Message)
	t.lines("  cure", f.Cure)
}
