package check

import (
	"slices"

	"github.com/open-policy-agent/opa/v1/ast"

	"aggfw/internal/wire/tcpopt"
	"aggfw/policy/internal/analysis"
	"aggfw/policy/internal/field"
	"aggfw/policy/internal/rules"
	"aggfw/policy/internal/witness"
)

// checkCache warns of the rules that make OPA run again for each connection.
func (c *Checker) checkCache() {
	if at := c.analysis.Abandoned; at != nil {
		c.warn(at, "this rule defeats the cache, and is not fully checked: it is too intricate to follow")
		return
	}
	askedAboutTimestamps := c.askedAboutTimestamps()
	for _, pkg := range rules.Packages {
		for _, d := range analysis.NewPlan(c.analysis.Roots[pkg]).Live {
			for _, site := range d.Sites {
				repeatingData := site.Field.Leaves()&field.Volatile == 1<<field.Data && !askedAboutTimestamps[d]
				if !repeatingData && !c.isServersPort(pkg, d, site.Field) {
					c.warn(site.Location, "%s defeats the cache: %s", rules.NameOf(d.Rule), whyNotCached(site.Field))
				}
			}
		}
	}
}

// isServersPort reports whether f is input.source.port or input.destination.port, in a
// definition whose conditions make that the server's port. Many connections share that, so
// it caches well.
func (c *Checker) isServersPort(pkg *rules.Package, d *analysis.Definition, f field.Field) bool {
	clientsWhenFrom, isPort := map[field.Field]tcpopt.Side{field.SourcePort: tcpopt.Client, field.DestinationPort: tcpopt.Server}[f]
	if !isPort {
		return false
	}
	conditions, _ := c.finder.Conditions(d, quickToTry)
	return c.finder.Find(pkg, conditions, witness.Is(field.From, clientsWhenFrom.String())) == analysis.Refuted
}

// askedAboutTimestamps returns the definitions that are asked about timestamps, whose
// data is never the same twice.
func (c *Checker) askedAboutTimestamps() map[*analysis.Definition]bool {
	roots := slices.DeleteFunc(slices.Clone(c.analysis.Roots[rules.Option]), func(d *analysis.Definition) bool {
		// Such a rule picks its option by number, unless it reads the whole option.
		others := d.Conditions.Others
		return (others.Has(field.Kind) || others.Has(field.ExID) || others.Has(field.Subtype)) && others&field.Optional != field.Optional
	})
	met := map[*analysis.Definition]bool{}
	try := func(guard ast.Body) analysis.Outcome {
		return c.try(field.Situation{Name: tcpopt.Timestamps}, guard, &c.budget)
	}
	for _, d := range analysis.Situated(roots, try).Live {
		met[d] = true
	}
	return met
}

func whyNotCached(f field.Field) string {
	switch f {
	case field.Outside:
		return "it reads the clock, or chance"
	case field.ClientIP, field.ServerIP, field.SourceIP, field.DestinationIP:
		return "it needs " + f.String() + " itself; only tests against prefixes or addresses from the rules or data are cached"
	case field.ClientPort, field.SourcePort, field.DestinationPort:
		return "it needs " + f.String() + " itself; only comparisons with numbers from the rules or data are cached"
	case field.Data:
		return "it reads input.option.data of timestamps too; test input.option.name first"
	default:
		return "it reads all of " + f.String() + "; name the fields that it needs"
	}
}
