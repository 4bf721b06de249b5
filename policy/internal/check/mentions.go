package check

import "aggfw/policy/internal/analysis"

// checkMentions checks the keys, constants and members that are written in the rules.
func (c *Checker) checkMentions(m *analysis.Mentions) {
	c.members = m.Members
	for r, member := range m.Members {
		c.checkMember(r, member)
	}
	for _, missing := range m.Missing {
		c.checkMissing(missing)
	}
	c.checkAbsent(m.Absent)
	c.checkLookups(m.Lookups)
	c.checkConstants(m.Comparisons)
}
