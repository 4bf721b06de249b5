package probe

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"testing"

	"aggfw/aggopt"
	"aggfw/internal/scheme/schemes"
	"aggfw/internal/testbed/peer"
	"aggfw/internal/testbed/testenv"
	"aggfw/internal/wire/tcpopt"
)

// The handshakes themselves are tested on the real kernel, in package integration.

func option(f tcpopt.Feature, raw string) []peer.Option {
	return []peer.Option{{Feature: f, Raw: testenv.Hex(raw)}}
}

func bit(f tcpopt.Feature) []peer.Option { return []peer.Option{{Feature: f, Form: tcpopt.Bit}} }

func TestJudgesWhatNoLabHostSends(t *testing.T) {
	edo, mss := option(tcpopt.EDO, "fd040ed0"), option(tcpopt.MSS, "020405b4")
	sackBit := slices.Concat(bit(tcpopt.SACKPermitted), option(tcpopt.Aggregated, "fd05a660 20"))
	for _, c := range []struct {
		trial          trial
		sent, received []peer.Option
		atListener     *peer.Handshake
		err, stalled   error
		want           string
	}{
		{trial: trial{feature: tcpopt.EDO}, sent: edo, received: option(tcpopt.EDO, "fd060ed0 001c"), want: "agreed the dialect of draft-touch-03"},
		{trial: trial{feature: tcpopt.EDO}, sent: edo, received: edo, want: "agreed the working group's dialect"},
		{trial: trial{feature: tcpopt.MSS, form: tcpopt.Bit}, sent: bit(tcpopt.MSS), received: mss, want: "ignored "},
		{trial: trial{feature: tcpopt.SACKPermitted, form: tcpopt.Bit}, sent: sackBit, received: option(tcpopt.SACKPermitted, "0402"), want: "agreed answered in plain form"},
		{
			trial: trial{feature: tcpopt.SACKPermitted, form: tcpopt.Bit}, sent: sackBit, atListener: &peer.Handshake{Received: option(tcpopt.Unknown, "fd05a660 20")},
			want: "unsupported it arrived, and the listener has no answer to it",
		},
		{trial: trial{feature: tcpopt.EDO}, sent: edo, received: edo, stalled: errors.New("no"), want: "lost the handshake was answered, but the connection carried no data"},
		{trial: trial{feature: tcpopt.InnerSpace}, err: peer.ErrLegacy, atListener: &peer.Handshake{}, want: "stripped the data of the SYN or of its answer was removed"},
	} {
		o := observation{peer.Handshake{Sent: c.sent, Received: c.received}, c.err, c.stalled, c.atListener}
		if outcome, detail := o.judge(&c.trial, c.atListener != nil, false); fmt.Sprint(outcome, " ", detail) != c.want {
			t.Errorf("%v %v is %s (%s), want %s", c.trial.feature, c.trial.form, outcome, detail, c.want)
		}
	}
}

func TestTrialsAreBoundedByTheRegistry(t *testing.T) {
	if n := len(trials(schemes.DefaultCatalog(), true)); n != 20 {
		t.Errorf("the default probe has %d trials, and the docs say 20", n)
	}
	// An operator may have taken the canary's ExID, and all four groups.
	codes := schemes.DefaultCodes()
	var entries []aggopt.Entry
	for group := range uint8(aggopt.Groups) {
		entries = append(entries, aggopt.Entry{Bit: aggopt.Bit{Group: group + 1}, Name: fmt.Sprint("trial_", group), Plain: []byte{254, 4, 0xA6, 0x6F + group}})
	}
	codes.Bits, _ = aggopt.NewRegistry(entries)
	catalog, err := schemes.NewCatalog(codes)
	if err != nil {
		t.Fatal(err)
	}
	if raw := unknownOption(catalog); raw[3] != 0x73 {
		t.Errorf("the canary is %x", raw)
	}
	all := trials(catalog, false)
	together := all[slices.IndexFunc(all, func(t trial) bool { return t.feature == tcpopt.Aggregated })]
	if n := len(together.config.Options); n != 1+aggopt.MaxBlocks {
		t.Errorf("one SYN offers %v", together.config.Options)
	}
}

// FuzzAccount has a listener say anything, none of which may reach the terminal.
func TestEverySchemeAndItsFormHaveATrial(t *testing.T) {
	all := trials(schemes.DefaultCatalog(), true)
	for _, row := range schemes.Table {
		if !slices.ContainsFunc(all, func(tr trial) bool { return tr.feature == row.Feature }) {
			t.Errorf("no trial offers %v", row.Feature)
		}
		if !slices.ContainsFunc(all, func(tr trial) bool { return tr.form == row.Form }) {
			t.Errorf("no trial has an option in the form %v", row.Form)
		}
	}
}

func FuzzAccount(f *testing.F) {
	f.Add(`{"received":[{"name":"mss","form":"plain","raw":"0203ff"}],"sent":[{"name":"mss","form":"\u001b[2J","raw":"02"}]}`)
	f.Add(`{"received":[{"name":"window_scale","form":"plain","raw":"0302"},{"name":"user_timeout","form":"plain","raw":"1c0300"}]}`)
	all := trials(schemes.DefaultCatalog(), true)
	both := slices.Concat(option(tcpopt.MSS, "020405b4"), option(tcpopt.WindowScale, "030307"), option(tcpopt.UserTimeout, "1c040001"))
	f.Fuzz(func(t *testing.T, text string) {
		var a listenerView
		if json.Unmarshal([]byte(text), &a) != nil {
			return
		}
		atListener := &peer.Handshake{Received: optionsOf(a.Received), Sent: optionsOf(a.Sent)}
		seen := slices.Repeat([]observation{{Handshake: peer.Handshake{Sent: both, Received: both}, atListener: atListener}}, len(all))
		for _, r := range (&Report{Results: judgeAll(all, seen, true)}).Text() {
			if r != '\n' && (r < ' ' || r > '~') {
				t.Fatalf("the report has %q", r)
			}
		}
	})
}
