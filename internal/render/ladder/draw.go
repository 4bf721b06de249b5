package ladder

import (
	"slices"
	"strconv"
	"strings"

	"aggfw/internal/wire/tcpopt"
)

const (
	margin = 2 // columns left of the client's line
	indent = 2 // columns between a host's line and the options beside it

	colorRemoved = "\x1b[31m"
	colorAdded   = "\x1b[32m"
	colorOff     = "\x1b[0m"
)

var (
	defaultHosts = []string{"client", "gateway", "server"}
	spaces       = strings.Repeat(" ", Width)
	dashes       = strings.Repeat("─", Width)
)

// String returns the diagram. Every line of it ends in a newline.
func (l *Ladder) String() string { return string(l.Append(nil)) }

// Append appends the diagram to dst.
func (l *Ladder) Append(dst []byte) []byte {
	hosts := l.Hosts
	if len(hosts) < len(defaultHosts) {
		hosts = defaultHosts
	}
	c := canvas{out: dst, links: len(hosts) - 1, color: l.Color}
	c.hostSpacing = (Width - 2*margin - 2) / c.links
	if l.Title != "" {
		c.paragraph(l.Title, 0)
	}
	c.hosts(hosts)
	for i := range l.Steps {
		s := &l.Steps[i]
		c.arrows(s)
		c.options(s)
		for gateway := range c.links - 1 {
			if s.From == tcpopt.Server { // in the order in which it met them
				gateway = c.links - 2 - gateway
			}
			c.notes(s.Notes, gateway)
		}
	}
	for _, text := range l.Footer {
		c.paragraph(text, margin)
	}
	return c.out
}

// A canvas is drawn on from left to right, a line at a time.
type canvas struct {
	out         []byte
	column      int // the column
	links       int
	hostSpacing int // columns from one host's line to the next
	color       bool
}

// hostColumn returns the column of a host's line.
func (c *canvas) hostColumn(i int) int { return margin + i*c.hostSpacing }

func (c *canvas) text(s string) {
	c.out = append(c.out, s...)
	c.column += columns(s)
}

// mark draws one narrow character.
func (c *canvas) mark(s string) {
	c.out = append(c.out, s...)
	c.column++
}

// fill repeats the character of spaces or dashes up to a column.
func (c *canvas) fill(with string, to int) {
	if to > c.column {
		c.out = append(c.out, with[:(to-c.column)*(len(with)/Width)]...)
		c.column = to
	}
}

// moveTo moves to a column, and draws the hosts' lines that it passes.
func (c *canvas) moveTo(to int) {
	for i := 0; i <= c.links && c.hostColumn(i) < to; i++ {
		if c.hostColumn(i) >= c.column {
			c.fill(spaces, c.hostColumn(i))
			c.mark("│")
		}
	}
	c.fill(spaces, to)
}

func (c *canvas) newline() { c.out, c.column = append(c.out, '\n'), 0 }

func (c *canvas) endRow() {
	c.moveTo(c.hostColumn(c.links) + 1)
	c.newline()
}

func (c *canvas) paragraph(text string, from int) {
	for _, line := range wrap(make([]string, 0, maxWrapped), text, Width-from) {
		c.fill(spaces, from)
		c.out = append(c.out, line...)
		c.newline()
	}
}

func (c *canvas) hosts(names []string) {
	for i, name := range names {
		name = clip(name, c.hostSpacing*2/3-1)
		c.fill(spaces, min(c.hostColumn(i)-columns(name)/2, c.hostColumn(c.links)+margin+2-columns(name)))
		c.text(name)
	}
	c.newline()
}

// leg returns the index in s.Legs of the link that has host i on its left. It
// is out of range if the segment was not on that link.
func (c *canvas) leg(s *Step, link int) int {
	if s.From == tcpopt.Server {
		link = c.links - 1 - link
	}
	return link - s.Skip
}

func (c *canvas) arrows(s *Step) {
	for link := range c.links {
		i := c.leg(s, link)
		if i < 0 || i >= len(s.Legs) {
			continue
		}
		stopped := i == len(s.Legs)-1 && s.Skip+len(s.Legs) < c.links
		left, right, head := "├─ ", " ──", "▶"
		if c.moveTo(c.hostColumn(link)); s.From == tcpopt.Server {
			c.moveTo(c.hostColumn(link) + 1)
			left, right, head = "◀ ", " ───", "┤"
		}
		switch {
		case stopped && s.From == tcpopt.Server:
			left = "✕ "
		case stopped:
			head = "✕"
		}
		c.text(left)
		end := c.hostColumn(link+1) - len("...")
		space := strconv.Itoa(s.Legs[i].Space) + "/40"
		if c.links == 2 {
			space += " bytes"
		}
		c.text(clip(s.Label, end-c.column-len(space)-len(" - ")-1))
		c.mark(" ")
		c.fill(dashes, end-len(space)-len("  "))
		c.mark(" ")
		c.text(space)
		c.text(right)
		c.mark(head)
	}
	c.endRow()
}

// options lists each leg's options under its arrow.
func (c *canvas) options(s *Step) {
	rest := make([][]string, 0, 4)
	for i, leg := range s.Legs {
		rest = append(rest, leg.Options)
		if leg.Payload > 0 {
			rest[i] = append(slices.Clip(rest[i]), "+"+strconv.Itoa(leg.Payload)+" B data")
		}
	}
	rest = rest[:max(0, min(len(rest), c.links-s.Skip))]
	room := c.hostSpacing - indent - 2
	for slices.ContainsFunc(rest, func(words []string) bool { return len(words) > 0 }) {
		for link := range c.links {
			i := c.leg(s, link)
			if i < 0 || i >= len(rest) {
				continue
			}
			c.moveTo(c.hostColumn(link) + indent)
			for ; len(rest[i]) > 0; rest[i] = rest[i][1:] {
				word := clip(rest[i][0], room)
				end := c.column + 1 + columns(word)
				if end >= c.hostColumn(link+1) {
					break
				}
				c.mark(" ")
				c.colored(word, c.colorOf(s.Legs, i, rest[i][0]))
				c.column = end
			}
		}
		c.endRow()
	}
}

func (c *canvas) colorOf(legs []Leg, i int, option string) string {
	switch {
	case !c.color || !slices.Contains(legs[i].Options, option):
		return ""
	case i+1 < len(legs) && !slices.Contains(legs[i+1].Options, option):
		return colorRemoved
	case i > 0 && !slices.Contains(legs[i-1].Options, option):
		return colorAdded
	}
	return ""
}

// colored leaves it to its caller to move the column.
func (c *canvas) colored(word, color string) {
	c.out = append(append(c.out, color...), word...)
	if color != "" {
		c.out = append(c.out, colorOff...)
	}
}

// notes draws one gateway's notes in a box that hangs on its line.
func (c *canvas) notes(notes []Note, gateway int) {
	const frame = len("|  |")
	first, last := c.hostColumn(0)+2, c.hostColumn(c.links)-1
	lines := make([]string, 0, 8)
	for _, n := range notes {
		if min(max(n.Gateway, 0), c.links-2) == gateway {
			lines = wrapNote(lines, n, last-first-frame)
		}
	}
	if len(lines) == 0 {
		return
	}
	size := frame
	for _, line := range lines {
		size = max(size, columns(line)+frame)
	}
	gatewayColumn := c.hostColumn(gateway + 1)
	left := min(max(gatewayColumn-size/2, first), last-size)
	border := func(start, joint, end string) {
		c.moveTo(left)
		c.mark(start)
		c.fill(dashes, gatewayColumn)
		c.mark(joint)
		c.fill(dashes, left+size-1)
		c.mark(end)
		c.endRow()
	}
	border("╭", "┴", "╮")
	for _, line := range lines {
		c.moveTo(left)
		c.mark("│")
		c.mark(" ")
		c.text(line)
		c.fill(spaces, left+size-1)
		c.mark("│")
		c.endRow()
	}
	border("╰", "┬", "╯")
}
