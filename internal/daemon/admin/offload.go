package admin

// Offload describes what the kernel judges by itself. Its segments are in the other
// counts of a Status too.
type Offload struct {
	// Segments counts those that the kernel judged, and Share is their part of all.
	Segments uint64  `json:"segments"`
	Share    float64 `json:"share"`
	// Changed counts those of them that it edited or dropped.
	Changed uint64 `json:"changed"`
	// Untracked counts the SYNs that it did not remember, as in a flood.
	Untracked uint64 `json:"untracked"`
	// Copied counts the segments that reached flows, watch and the logs. Audited counts
	// those that were compared with the engine's judgement, and Mismatches those that
	// differed from it.
	Copied     uint64 `json:"copied"`
	Audited    uint64 `json:"audited"`
	Mismatches uint64 `json:"mismatches"`
	// Rules and AddressRanges are the size of the ruleset.
	Rules         int `json:"rules"`
	AddressRanges int `json:"address_ranges"`
	// Warning names the limit, or the missing kernel feature, that keeps a part of the
	// policy from being offloaded.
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
