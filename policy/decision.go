package policy

// A Decision holds the members of the rules that fired for one question, each
// list sorted. Decisions are shared through the cache and must not be changed.
type Decision struct {
	Drop, Reject, Strip []string
	Rewrite             []Rewrite
	Expand, Aggregate   []string
	Log, Watch          []string
}

// A Rewrite is one member of the rewrite rule.
type Rewrite struct {
	// Data is the option's new body. When it is nil, Value is its new value.
	Data  []byte
	Value uint32
	// Reason is the member's optional "reason".
	Reason string
}

// Decisions are the answers for one Input. A nil Decision means that no rule
// fired.
type Decisions struct {
	Segment *Decision
	// Options has one element for each of Input.Options.
	Options []*Decision
	// Cached and Evaluated count the questions that the cache and OPA answered.
	Cached, Evaluated int
}
