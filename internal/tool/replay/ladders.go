package replay

import (
	"bufio"
	"slices"
	"strconv"
	"strings"
	"time"

	"aggfw/internal/engine"
	"aggfw/internal/render/ladder"
	"aggfw/internal/wire/capture"
	"aggfw/internal/wire/tcpopt"
)

const (
	// A ladder waits this long, on the capture's clock, for the rest of its
	// handshake and for its twin.
	ladderWait = 5 * time.Second
	// The weight of a ladder is the number of its steps, options and notes.
	pendingWeight = 32 << 10
	maxSteps      = 12
)

// A pendingLadder is a ladder that waits for more segments before it is printed.
type pendingLadder struct {
	conn          *connection
	started       time.Time // on the replay's clock
	firstCaptured time.Time // as the capture has it
	tunnels       capture.Tunnels
	rows          []ladderRow
	// omitted counts the segments beyond maxSteps.
	omitted, weight int
	agreed          tcpopt.Set
	// answeredButStripped is what a SYN-ACK answers although it was stripped from the SYN.
	answeredButStripped tcpopt.Set
	// blocked says that no SYN has passed, and answered that a SYN-ACK came anyway.
	blocked, answered bool
	// shown says that there is reason to print it.
	shown bool
	// selected says that one of its segments passes the filter.
	selected bool
}

// A ladderRow is the steps of one segment, and of those that repeated it.
type ladderRow struct {
	steps        []ladder.Step
	frame, times int
	later        bool
}

// ladders gathers segments into ladders, and prints those in the order in
// which they began.
type ladders struct {
	out     *bufio.Writer
	pending []*pendingLadder
	weight  int
	// ladder and rows are reused for each that is printed.
	ladder ladder.Ladder
	rows   []ladderRow
}

func (l *ladders) add(s *judgedSegment, all bool, now time.Time) {
	r, later := s.result, s.result.Input.Phase == tcpopt.PhaseACK
	shown := s.changed || s.before == nil && r.Notable()
	if later && !shown {
		return
	}
	pending := s.conn.ladder
	if pending == nil {
		pending = &pendingLadder{conn: s.conn, started: now, firstCaptured: s.Time, tunnels: s.Tunnels, rows: make([]ladderRow, 0, 2)}
		s.conn.ladder, l.pending = pending, append(l.pending, pending)
	}
	pending.shown, pending.agreed = pending.shown || shown || all, pending.agreed|r.Agreed
	pending.selected = pending.selected || s.selected
	switch phase := r.Input.Phase; {
	case phase == tcpopt.PhaseSYN:
		pending.blocked = r.Verdict != engine.Accept && (pending.blocked || len(pending.rows) == 0)
	case phase == tcpopt.PhaseSYNACK && pending.blocked:
		pending.answered = true
	case phase == tcpopt.PhaseSYNACK && r.Flow != nil:
		pending.answeredButStripped |= r.Input.Present & r.Flow.Offered &^ r.Flow.Forwarded
	}
	steps := ladder.Judged(r)
	if s.changed {
		steps[0].Notes = notesBeforeAndAfter(steps[0].Notes, ladder.Notes(s.before))
	}
	weight := pending.add(ladderRow{steps, s.Frame, 1, later})
	pending.weight, l.weight = pending.weight+weight, l.weight+weight
}

// notesBeforeAndAfter returns the notes of a segment under both policies.
func notesBeforeAndAfter(now, before []ladder.Note) (notes []ladder.Note) {
	for i, list := range [][]ladder.Note{before, now} {
		if len(list) == 0 {
			list = []ladder.Note{{Text: "accept"}}
		}
		for _, n := range list {
			notes = append(notes, ladder.Note{Text: [...]string{"was: ", "now: "}[i] + n.Text, Rule: n.Rule})
		}
	}
	return notes
}

// add returns the weight that the ladder has gained.
func (pending *pendingLadder) add(r ladderRow) int {
	step := &r.steps[0]
	for i := range pending.rows {
		if old := &pending.rows[i].steps[0]; old.Label == step.Label && old.From == step.From &&
			slices.Equal(old.Notes, step.Notes) && slices.Equal(old.Legs[0].Options, step.Legs[0].Options) &&
			(r.later || old.Legs[0].Payload == step.Legs[0].Payload) {
			pending.rows[i].times++
			return 0
		}
	}
	if len(pending.rows) == maxSteps {
		pending.omitted++
		return 0
	}
	pending.rows = append(pending.rows, r)
	return 1 + len(step.Legs[0].Options) + len(step.Notes)
}

// flush prints the ladders that are due, or with the zero time all of them.
func (l *ladders) flush(now time.Time) {
	for len(l.pending) > 0 {
		pending := l.pending[0]
		if !now.IsZero() && l.weight <= pendingWeight && now.Sub(pending.started) < ladderWait {
			return
		}
		l.pending[0], l.pending, l.weight = nil, l.pending[1:], l.weight-pending.weight
		if pending.conn.ladder != pending {
			continue // it was printed with its twin
		}
		halves := []*pendingLadder{pending}
		if twin := pending.conn.twin; twin != nil && twin.ladder != nil {
			halves = append(halves, twin.ladder)
		}
		if last := halves[len(halves)-1]; (pending.shown || last.shown) && (pending.selected || last.selected) {
			_, _ = l.out.Write(append(l.draw(halves).Append(l.out.AvailableBuffer()), '\n')) // Flush has the error
		}
		for _, h := range halves {
			h.conn.ladder = nil
		}
	}
}

// draw returns the ladder of one connection, or of both halves of a dual
// handshake.
func (l *ladders) draw(halves []*pendingLadder) *ladder.Ladder {
	first, dual := halves[0], len(halves) == 2
	out, rows := &l.ladder, l.rows[:0]
	out.Steps, out.Footer = out.Steps[:0], out.Footer[:0]
	for _, pending := range halves {
		half := ""
		if pending.conn.upgraded {
			half = "-U"
		}
		for _, r := range pending.rows {
			label := r.steps[0].Label + half + " #" + strconv.Itoa(r.frame)
			if r.times > 1 {
				label += " ×" + strconv.Itoa(r.times)
			}
			r.steps[0].Label = label
		}
		rows = append(rows, pending.rows...)
		out.Footer = pending.appendFooter(out.Footer, dual)
	}
	slices.SortFunc(rows, func(a, b ladderRow) int { return a.frame - b.frame })
	for _, r := range rows {
		out.Steps = append(out.Steps, r.steps...)
	}
	title := first.conn.server.AppendTo(append(first.conn.client.AppendTo(make([]byte, 0, 160)), " → "...))
	title = first.firstCaptured.UTC().AppendFormat(append(title, "  "...), "2006-01-02 15:04:05.000000Z")
	for _, t := range slices.Backward(first.tunnels.All()) {
		title = append(append(title, " in "...), t.String()...)
	}
	if dual {
		title = append(title, "  dual handshake"...)
	}
	out.Title, l.rows = string(title), rows
	return out
}

func (pending *pendingLadder) appendFooter(lines []string, dual bool) []string {
	prefix := ""
	if dual {
		prefix = "ordinary"
		if pending.conn.upgraded {
			prefix = "upgraded"
		}
		prefix += " half, port " + strconv.Itoa(int(pending.conn.client.Port())) + ", "
	}
	if pending.agreed != 0 {
		lines = append(lines, prefix+"agreed: "+strings.Join(pending.agreed.Names(), " "))
	} else if dual {
		lines = append(lines, prefix+"agreed on nothing")
	}
	if pending.answered {
		lines = append(lines, "the captured server got the SYN; behind the gateway it would not have answered")
	}
	if pending.answeredButStripped != 0 {
		lines = append(lines, "the captured server was offered "+strings.Join(pending.answeredButStripped.Names(), " ")+"; behind the gateway it would not be")
	}
	if pending.omitted != 0 {
		lines = append(lines, prefix+plural(pending.omitted, "more segment")+" affected: see --json")
	}
	return lines
}
