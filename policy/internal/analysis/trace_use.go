package analysis

import (
	"net/netip"

	"github.com/open-policy-agent/opa/v1/ast"

	"aggfw/policy/internal/field"
)

func (tr *tracer) record(u Use) {
	if u.Fields != 0 || u.Kind == OfData || u.Kind == Mocked {
		u.At = tr.location
		tr.step.Uses = append(tr.step.Uses, u)
	}
}

// useRule records that the step refers to a definition.
func (tr *tracer) useRule(d *Definition) {
	tr.step.Rules = append(tr.step.Rules, d)
	tr.step.MayFail = tr.step.MayFail || d.mayFail
}

// name records that a field is named, which tells whether it is there.
func (tr *tracer) name(f field.Field) field.Set {
	tr.record(Use{Kind: Named, Fields: 1 << f})
	return 1 << f
}

func (tr *tracer) readFields(fields field.Set) { tr.record(Use{Kind: Read, Fields: fields}) }

// read records that an answer may depend on all of a value's content.
func (tr *tracer) read(v value) {
	tr.readFields(v.fields)
	for _, c := range v.built {
		for _, e := range c.entries {
			if !tr.addWork(1) {
				return
			}
			tr.read(e.key)
			tr.read(e.value)
		}
	}
}

// compare records that an answer depends on how x and y relate.
func (tr *tracer) compare(x, y value, how Relation) {
	tr.test(x, y, how)
	if how == Among {
		how = Equal
	}
	tr.test(y, x, how)
}

// test records what relating x to y uses of x.
func (tr *tracer) test(x, y value, how Relation) {
	tr.noteComparison(x, y, how)
	if y.known() {
		tr.addWork(len(y.constants))
		u := Use{Kind: Tested, Fields: x.fields, How: how, Constants: y.constants, AnyOf: how == Among}
		if x.fields&field.Addresses != 0 {
			u.Prefixes = parseHosts(y.constants)
		}
		tr.record(u)
		x.fields = 0
	}
	tr.read(x)
}

// parseHosts returns the constants that are addresses as the input writes them.
func parseHosts(constants []*ast.Term) (hosts []netip.Prefix) {
	for _, t := range constants {
		text, _ := t.Value.(ast.String)
		if addr, err := netip.ParseAddr(string(text)); err == nil && addr.String() == string(text) {
			hosts = append(hosts, netip.PrefixFrom(addr, addr.BitLen()))
		}
	}
	return hosts
}
