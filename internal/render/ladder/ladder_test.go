package ladder

import (
	"encoding/hex"
	"errors"
	"slices"
	"strings"
	"testing"
	"unicode"

	"pgregory.net/rapid"

	"aggfw/aggopt"
	"aggfw/internal/engine"
	"aggfw/internal/scheme/schemes"
	"aggfw/internal/wire/tcpopt"
)

func unhex(t *testing.T, text string) []byte {
	t.Helper()
	raw, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	if err != nil {
		t.Fatal(err)
	}
	return raw
}

func option(t *testing.T, text string, form tcpopt.Form) (o tcpopt.Option) {
	t.Helper()
	schemes.DefaultCatalog().Identify(&o, unhex(t, text), form)
	return o
}

func bit(f tcpopt.Feature, index uint8) tcpopt.Option {
	return tcpopt.Option{Feature: f, Form: tcpopt.Bit, Bit: aggopt.Bit{Group: 1, Index: index}}
}

func TestOptionsAreDescribedInOneWord(t *testing.T) {
	for want, o := range map[string]tcpopt.Option{
		"mss=1460":           option(t, "020405b4", tcpopt.Plain),
		"mss[length=3]":      option(t, "020305", tcpopt.Plain),
		"kind76":             option(t, "4c02", tcpopt.Plain),
		"kind254/0x1234":     option(t, "fe041234", tcpopt.Plain),
		"fast_open":          option(t, "fe04f989", tcpopt.Plain),
		"mptcp[extended]":    option(t, "1e040101", tcpopt.Extended),
		"mss=536[inner]":     option(t, "02040218", tcpopt.Inner),
		"unknown[1.5]":       bit(tcpopt.Unknown, 5),
		"inner_space[inner]": {Feature: tcpopt.InnerSpace, Form: tcpopt.Inner},
	} {
		if got := Describe(&o); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func TestAnObservedHeaderShowsItsBitsAndCountsNoPadding(t *testing.T) {
	leg := Observed(schemes.DefaultCatalog(), tcpopt.PhaseSYNACK, unhex(t, "020405b4 0101 fd05a66060 00"))
	if got := strings.Join(leg.Options, " "); got != "mss=1460 aggregated sack_permitted[1.0]" || leg.Space != 9 {
		t.Errorf("got %s in %d bytes", got, leg.Space)
	}
}

func TestTextCannotSteerATerminal(t *testing.T) {
	for text, want := range map[string]string{
		`C:\ "plain"`:        `C:\ "plain"`,
		"Gäste 禁止 \ufffd":    "Gäste 禁止 \ufffd",
		"\x1b[2J\r\n\t\x7f":  `\x1b[2J\r\n\t\x7f`,
		"\u009b31m":          `\u009b31m`,
		"a\u202eb\u2066\x9b": `a\u202eb\u2066\x9b`,
		"a\u2028b\u200b":     `a\u2028b\u200b`,
	} {
		if got := Safe(text); got != want {
			t.Errorf("Safe(%q) = %q, want %q", text, got, want)
		}
	}
}

func wantDrawing(t *testing.T, l *Ladder, want string) {
	t.Helper()
	if got := "\n" + l.String(); got != want {
		t.Errorf("got:%s\nwant:%s", got, want)
	}
}

func TestAnEditedSYNAndARejectedAnswer(t *testing.T) {
	syn := engine.Result{Data: []byte{0}, SpaceIn: 13, SpaceOut: 9, Outcomes: []engine.Outcome{
		{Action: engine.ActionRewrite, Value: 1400},
		{Action: engine.ActionStrip, Reason: "no multipath from guests"},
		{}, {},
	}}
	syn.Input.Options = []tcpopt.Option{
		option(t, "020405b4", tcpopt.Plain), option(t, "1e040101", tcpopt.Plain),
		option(t, "fd05a66020", tcpopt.Plain), bit(tcpopt.SACKPermitted, 0),
	}
	syn.Input.PayloadLength = 12
	answer := engine.Result{Verdict: engine.Reject, Cause: engine.ByPolicy, Reason: "unsigned", SpaceIn: 3, Outcomes: []engine.Outcome{
		{Refusal: engine.RefusedMustAgree, Refused: engine.ActionStrip, RefusedReason: "old box"},
	}}
	answer.Input.Phase, answer.Input.From = tcpopt.PhaseSYNACK, tcpopt.Server
	answer.Input.Options = []tcpopt.Option{option(t, "030307", tcpopt.Plain)}
	answer.Input.Anomalies.Add(tcpopt.Unoffered)
	wantDrawing(t, &Ladder{Title: "A title", Footer: []string{"a footer"}, Steps: append(Judged(&syn), Judged(&answer)...)}, `
A title
client                                        gateway                                        server
  ├─ SYN ──────────────────────── 13/40 bytes ──▶├─ SYN ───────────────────────── 9/40 bytes ──▶│
  │  mss=1460 mptcp aggregated                   │  mss=1400 aggregated sack_permitted[1.0]     │
  │  sack_permitted[1.0] +12 B data              │  +12 B data                                  │
  │                          ╭───────────────────┴───────────────────╮                          │
  │                          │ rewrite mss=1460 to 1400              │                          │
  │                          │ strip mptcp: no multipath from guests │                          │
  │                          ╰───────────────────┬───────────────────╯                          │
  │                                              │✕ SYN-ACK ───────────────────── 3/40 bytes ───┤
  │                                              │  window_scale=7                              │
  │       ╭──────────────────────────────────────┴─────────────────────────────────────╮        │
  │       │ anomaly: unoffered                                                         │        │
  │       │ refused to strip window_scale=7: old box                                   │        │
  │       │   must_agree: the other end may have seen the offer: strip it from the SYN │        │
  │       │ reject: unsigned                                                           │        │
  │       ╰──────────────────────────────────────┬─────────────────────────────────────╯        │
  │                                              ├─ RST ───────────────────────── 0/40 bytes ──▶│
  a footer
`)
}

func TestTwoGateways(t *testing.T) {
	plain := Leg{Options: []string{"mss=1460", "sack_permitted"}, Space: 6}
	packed := Leg{Options: []string{"mss=1460", "aggregated", "sack_permitted[1.0]"}, Space: 9}
	wantDrawing(t, &Ladder{Hosts: []string{"client", "near", "far", "server"}, Steps: []Step{
		{Label: "SYN", Legs: []Leg{plain, packed, plain}, Notes: []Note{{Gateway: 0, Text: "aggregate"}, {Gateway: 1, Text: "expand"}}},
		{Label: "SYN-ACK", From: tcpopt.Server, Legs: []Leg{plain, packed}},
	}}, `
client                         near                            far                          server
  ├─ SYN ─────────────── 6/40 ──▶├─ SYN ─────────────── 9/40 ──▶├─ SYN ─────────────── 6/40 ──▶│
  │  mss=1460 sack_permitted     │  mss=1460 aggregated         │  mss=1460 sack_permitted     │
  │                              │  sack_permitted[1.0]         │                              │
  │                        ╭─────┴─────╮                        │                              │
  │                        │ aggregate │                        │                              │
  │                        ╰─────┬─────╯                        │                              │
  │                              │                         ╭────┴───╮                          │
  │                              │                         │ expand │                          │
  │                              │                         ╰────┬───╯                          │
  │                              │✕ SYN-ACK ─────────── 9/40 ───┤◀ SYN-ACK ─────────── 6/40 ───┤
  │                              │  mss=1460 aggregated         │  mss=1460 sack_permitted     │
  │                              │  sack_permitted[1.0]         │                              │
`)
}

func TestNotesOfTwoGatewaysFollowTheSegmentsWay(t *testing.T) {
	for from, nearFirst := range map[tcpopt.Side]bool{tcpopt.Client: true, tcpopt.Server: false} {
		l := Ladder{Hosts: []string{"a", "b", "c", "d"}, Steps: []Step{{From: from, Notes: []Note{{Gateway: 0, Text: "near"}, {Gateway: 1, Text: "far"}}}}}
		if text := l.String(); strings.Index(text, "near") < strings.Index(text, "far") != nearFirst {
			t.Errorf("from the %v:\n%s", from, text)
		}
	}
}

func TestAnAggregatedOptionArrivesOnlyWithBits(t *testing.T) {
	const accept, strip, expand, aggregate = engine.ActionAccept, engine.ActionStrip, engine.ActionExpand, engine.ActionAggregate
	for want, actions := range map[string][4]engine.Action{
		"aggregated fast_open[1.1] mptcp": {accept, strip, accept, accept},
		"mptcp":                           {strip, accept, accept, accept},
		"fast_open mptcp":                 {accept, strip, expand, accept},
		"aggregated mptcp[bit]":           {accept, strip, strip, aggregate},
		"aggregated sack_permitted[1.0] fast_open[1.1] mptcp[bit]": {accept, accept, accept, aggregate},
	} {
		r := engine.Result{Data: []byte{0}}
		r.Input.Options = []tcpopt.Option{
			option(t, "fd05a66030", tcpopt.Plain), bit(tcpopt.SACKPermitted, 0), bit(tcpopt.FastOpen, 1), option(t, "1e040101", tcpopt.Plain),
		}
		for _, a := range actions {
			r.Outcomes = append(r.Outcomes, engine.Outcome{Action: a})
		}
		if got := strings.Join(Judged(&r)[0].Legs[1].Options, " "); got != want {
			t.Errorf("%v: got %s, want %s", actions, got, want)
		}
	}
}

func TestAFailureAndLogsAreNoted(t *testing.T) {
	got := Notes(&engine.Result{Verdict: engine.Drop, Cause: engine.ByFailure, Err: errors.New("timed out"), Logs: []string{"seen"}})
	if want := []Note{{Gateway: 0, Text: "the policy failed: timed out"}, {Gateway: 0, Text: "log: seen"}, {Gateway: 0, Text: "drop (failure)"}}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestColorMarksOnlyWhatChanged(t *testing.T) {
	l := Ladder{Steps: []Step{{Legs: []Leg{{Options: []string{"mss=1460", "md5"}}, {Options: []string{"mss=1400", "md5"}}}}}}
	want := strings.NewReplacer("mss=1460", colorRemoved+"mss=1460"+colorOff, "mss=1400", colorAdded+"mss=1400"+colorOff).Replace(l.String())
	if l.Color = true; l.String() != want {
		t.Errorf("got %q, want %q", l.String(), want)
	}
}

func TestAnyTextKeepsTheLadderStraightAndNarrow(t *testing.T) {
	text := rapid.OneOf(rapid.String(), rapid.StringMatching(`([a-z禁止é]{1,24} ){0,40}`))
	leg := rapid.Custom(func(t *rapid.T) Leg {
		return Leg{rapid.SliceOfN(text, 0, 5).Draw(t, "options"), rapid.IntRange(0, 40).Draw(t, "space"), rapid.IntRange(0, 9000).Draw(t, "payload")}
	})
	rapid.Check(t, func(t *rapid.T) {
		l := Ladder{Title: text.Draw(t, "title"), Hosts: rapid.SliceOfN(text, 3, 5).Draw(t, "hosts"), Footer: []string{text.Draw(t, "footer")}}
		header := strings.Count(l.String(), "\n") - len(wrap(nil, l.Footer[0], Width-margin))
		l.Steps = []Step{{
			Label: text.Draw(t, "label"), From: tcpopt.Side(rapid.IntRange(0, 1).Draw(t, "from")),
			Skip: rapid.IntRange(0, 1).Draw(t, "skip"), Legs: rapid.SliceOfN(leg, 0, 5).Draw(t, "legs"),
			Notes: []Note{{rapid.IntRange(-1, 3).Draw(t, "gateway"), text.Draw(t, "note"), text.Draw(t, "rule")}},
		}}
		lines := strings.Split(strings.TrimSuffix(l.String(), "\n"), "\n")
		for _, line := range lines {
			if columns(line) > Width || strings.ContainsFunc(line, func(r rune) bool { return !unicode.IsGraphic(r) }) {
				t.Fatalf("too wide or not safe: %q", line)
			}
		}
		body := lines[header : len(lines)-len(wrap(nil, l.Footer[0], Width-margin))]
		for _, line := range body {
			if columns(line) != columns(body[0]) {
				t.Fatalf("the server's line is crooked:\n%s", l.String())
			}
		}
	})
}
