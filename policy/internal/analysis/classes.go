package analysis

import (
	"encoding/hex"
	"net/netip"
	"strconv"

	"github.com/open-policy-agent/opa/v1/ast"

	"aggfw/internal/wire/tcpopt"
	"aggfw/policy/internal/classes"
	"aggfw/policy/internal/field"
)

// Classes gives the class of each field that can be Classed.
type Classes struct {
	Addresses               [field.Shape]*classes.Addresses
	Numbers                 [field.Shape]*classes.Numbers
	Bodies, Layouts, Ifaces classes.Texts
	// Options has the names that are looked for in input.options.
	Options tcpopt.Set
}

// findClasses is the pass that gathers the constants which each field is tested
// against, and sorts the field's values into classes that no test tells apart.
//
//	input.server.port < 1024                          0-442, 443, 444-1023, 1024, the rest
//	input.server.port == 443
//
//	some p in ["10.0.0.0/8", "192.0.2.0/24"]          in either prefix, and in neither
//	net.cidr_contains(p, input.client.ip)
//
//	input.tcp.layout in {"mss", "mss,nop,nop"}        each of the two, and all others
func findClasses(definitions []*Definition) Classes {
	var groups [field.Shape][][]netip.Prefix
	var numbers [field.Shape][]float64
	c := Classes{Bodies: classes.Texts{}, Layouts: classes.Texts{}, Ifaces: classes.Texts{}}
	for _, d := range definitions {
		for _, s := range d.Steps {
			for _, u := range s.Uses {
				_, classed := u.split()
				for f := range classed.All() {
					switch {
					case field.Addresses.Has(f):
						groups[f] = append(groups[f], u.groups()...)
					case field.Ranged.Has(f):
						numbers[f] = append(numbers[f], u.Numbers()...)
					default:
						c.addTexts(f, u.Constants)
					}
				}
			}
		}
	}
	for f := range field.Addresses.All() {
		c.Addresses[f] = classes.NewAddresses(groups[f])
	}
	for f := range field.Ranged.All() {
		c.Numbers[f] = classes.NewNumbers(numbers[f])
	}
	return c
}

// groups returns the lists of prefixes of which the use asks whether any matches.
func (u Use) groups() (groups [][]netip.Prefix) {
	if u.AnyOf {
		return append(groups, u.Prefixes)
	}
	for i := range u.Prefixes {
		groups = append(groups, u.Prefixes[i:i+1])
	}
	return groups
}

// Numbers returns the constants that a number can match. They include strings,
// since 80 finds the key "80" in data.
func (u Use) Numbers() (numbers []float64) {
	for _, t := range u.Constants {
		text := ""
		switch c := t.Value.(type) {
		case ast.Number:
			text = string(c)
		case ast.String:
			text = string(c)
		}
		if n, err := strconv.ParseFloat(text, 64); err == nil {
			numbers = append(numbers, n)
		}
	}
	return numbers
}

func (c *Classes) addTexts(f field.Field, constants []*ast.Term) {
	for _, t := range constants {
		text, _ := t.Value.(ast.String)
		switch feature, named := tcpopt.Named(string(text)); {
		case f == field.Layout:
			c.Layouts.Add(string(text))
		case field.Ifaces.Has(f):
			c.Ifaces.Add(string(text))
		case f == field.Options && named:
			c.Options.Add(feature)
		case f == field.Options: // a name that a later config may define
			c.Options |= ^tcpopt.Features()
		default:
			if body, err := hex.DecodeString(string(text)); err == nil {
				c.Bodies.Add(string(body))
			}
		}
	}
}
