package probe

import (
	"bufio"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"aggfw/internal/scheme/schemes"
	"aggfw/internal/testbed/peer"
	"aggfw/internal/wire/tcpopt"
)

// A listener reports the options that it saw over the same connection, so that NAT cannot
// mix up two trials:
//
//	listener  aggfw-probe 1 revision=01 magic=b7e15a9d6c3e
//	prober    ?
//	listener  {"received":[{"name":"mss","form":"plain","raw":"020405a0"}],"sent":[...]}

const (
	greetingStart        = "aggfw-probe "
	viewRequest          = "?\n"
	maxConversationBytes = 64 << 10
)

var errNoGreeting = errors.New("the listener's greeting did not come")

// greeting names the settings that must be the same at both ends, or the results would be
// wrong.
func greeting(c *tcpopt.Catalog) string {
	return fmt.Sprintf("%s1 revision=%v magic=%08x%04x", greetingStart, c.Aggregated.Revision, c.MagicA, c.MagicB)
}

// A listenerView is the listener's side of one connection.
type listenerView struct {
	Received []Entry `json:"received"`
	Sent     []Entry `json:"sent"`
}

// An Entry is one option, as a listener reports it.
type Entry struct {
	Name string `json:"name"`
	Form string `json:"form"`
	// Raw is the whole option in hexadecimal. A bit has none.
	Raw string `json:"raw,omitempty"`
}

func entryOf(o peer.Option) Entry {
	if o.Form == tcpopt.Bit {
		o.Raw = nil
	}
	return Entry{o.Feature.String(), o.Form.String(), hex.EncodeToString(o.Raw)}
}

// optionsOf parses a listener's report, which is untrusted input.
func optionsOf(entries []Entry) (options []peer.Option) {
	for _, e := range entries {
		var o peer.Option
		o.Feature, _ = tcpopt.Named(e.Name)
		var known bool
		if o.Form, known = schemes.FormNamed(e.Form); !known {
			o.Form = slices.Max(schemes.Forms()) // it must not pass for a plain option or a bit
		}
		if raw, err := hex.DecodeString(e.Raw); err == nil && len(raw) >= 2 {
			o.Raw = raw
		}
		options = append(options, o)
	}
	return options
}

// A conversation is the prober's end.
type conversation struct {
	conn  *peer.Conn
	lines *bufio.Reader
}

func newConversation(c *peer.Conn) conversation {
	return conversation{c, bufio.NewReader(io.LimitReader(c, maxConversationBytes))}
}

func (c conversation) readGreeting(timeout time.Duration) (line string, ok bool) {
	if c.conn.SetDeadline(time.Now().Add(timeout)) != nil {
		return "", false
	}
	line, err := c.lines.ReadString('\n')
	return strings.TrimSuffix(line, "\n"), err == nil && strings.HasPrefix(line, greetingStart)
}

// requestView sends the request with some options, and returns the handshake as the
// listener saw it.
func (c conversation) requestView(with []peer.Option, timeout time.Duration) (*peer.Handshake, error) {
	if err := errors.Join(c.conn.SetDeadline(time.Now().Add(timeout)), c.conn.Attach(with...)); err != nil {
		return nil, err
	}
	if _, err := io.WriteString(c.conn, viewRequest); err != nil {
		return nil, err
	}
	var view listenerView
	if err := json.NewDecoder(c.lines).Decode(&view); err != nil {
		return nil, err
	}
	return &peer.Handshake{Received: optionsOf(view.Received), Sent: optionsOf(view.Sent)}, nil
}
