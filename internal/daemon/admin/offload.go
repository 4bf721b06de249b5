package admin

// Offload describes what the kernel judges by itself. Its segments are in the other
// counts of a Status too.
type Offload struct {
	// Segments counts those that the kernel judged, and Share is their part of all.
	Segments uint64  `json:"segments"`
	Share    float64 `json:"share"`
	// Changed counts those of them that it edited or dropped.
	Changed uint64 `json:"changed"`
	// Untracked counts the SYNs that it had no room to remember.
	Untracked uint64 `json:"untracked"`
	// Copied counts the segments that reached flows, watch and the logs. Audited ones were
	// compared with the engine's judgement, from which Mismatches differed.
	Copied     uint64 `json:"copied"`
	Audited    uint64 `json:"audited"`
	Mismatches uint64 `json:"mismatches"`
	// Rules and AddressRanges are the size of the ruleset.
	Rules         int `json:"rules"`
	AddressRanges int `json:"address_ranges"`
	// Warning names the bound, or the lack in the kernel, that keeps a part of the policy out.
	Warning string `json:"warning,omitempty"`
}

func (o *Offload) fields(t *textTable) {
	if o == nil {
		return
	}
	t.field("offload", "%.1f%% of segments judged in the kernel: %d, by %d rules with %d address ranges", 100*o.Share, o.Segments, o.Rules, o.AddressRanges)
	t.field("", "%d copied, %d audited, %d mismatches; %d SYNs not remembered", o.Copied, o.Audited, o.Mismatches, o.Untracked)
	t.lines("INCOMPLETE", o.Warning)
}
