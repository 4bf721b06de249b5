package admin

import "time"

// Status is the answer to status, and the source of every metric. Counts are
// since the gateway started.
type Status struct {
	Version string    `json:"version"`
	PID     int       `json:"pid"`
	Started time.Time `json:"started"`
	Time    time.Time `json:"time"`
	// Ready says that segments are being judged. Healthy is false when a
	// restart would help, and Problem then says why.
	Ready   bool   `json:"ready"`
	Healthy bool   `json:"healthy"`
	Problem string `json:"problem,omitempty"`
	// DryRun says that the counts are of what would have been done.
	DryRun    bool     `json:"dry_run"`
	OnFailure string   `json:"on_failure"`
	Steering  string   `json:"steering"`
	Hooks     []string `json:"hooks"`
	// Settings is nil from a gateway of the first release.
	Settings *Settings `json:"settings"`
	// Findings are those of doctor, and those about the gateway's sockets and config.
	Findings []Finding `json:"findings"`

	Policy Policy `json:"policy"`
	Cache  Cache  `json:"cache"`
	// Offload is nil unless it is on.
	Offload *Offload `json:"offload"`

	Queues        []Queue `json:"queues"`
	TableRestores uint64  `json:"table_restores"`
	// TableProtected says that protect_table is in force.
	TableProtected bool   `json:"table_protected"`
	Panics         uint64 `json:"panics"`
	State          State  `json:"state"`

	// Segments is by phase and verdict, and Stopped has the drops and rejects
	// by cause.
	Segments  map[string]Counts `json:"segments"`
	Edited    uint64            `json:"edited"`
	Stopped   Counts            `json:"stopped"`
	Refused   Counts            `json:"refused"`
	Anomalies Counts            `json:"anomalies"`
	Options   []OptionCounts    `json:"options"`
	Resets    Resets            `json:"resets"`
	Reports   Reports           `json:"reports"`
}

// Counts are counters by name.
type Counts map[string]uint64

// Total adds them up.
func (c Counts) Total() uint64 {
	var total uint64
	for _, n := range c {
		total += n
	}
	return total
}

// Policy describes the policy in force.
type Policy struct {
	Revision string    `json:"revision"`
	Sources  []string  `json:"sources"`
	Loaded   time.Time `json:"loaded"`
	// Stale says that the latest attempt to load a policy failed, and Error why.
	Stale          bool     `json:"stale"`
	Error          string   `json:"error,omitempty"`
	Warnings       []string `json:"warnings,omitempty"`
	Reloads        uint64   `json:"reloads"`
	ReloadFailures uint64   `json:"reload_failures"`
	// Failures counts the segments on which the policy failed while running.
	Failures uint64 `json:"failures"`
	// LastFailure is nil unless it has failed since it was loaded.
	LastFailure *Failure `json:"last_failure,omitempty"`
}

// A Failure is that of a rule on one segment.
type Failure struct {
	Time  time.Time `json:"time"`
	Error string    `json:"error"`
}

// Cache counts the policy queries that the cache answered, and those that OPA evaluated.
type Cache struct {
	Hits    uint64  `json:"hits"`
	Misses  uint64  `json:"misses"`
	HitRate float64 `json:"hit_rate"`
}

// State describes the tables of negotiations.
type State struct {
	Handshakes      int    `json:"handshakes"`
	HandshakeLimit  int    `json:"handshake_limit"`
	Connections     int    `json:"connections"`
	ConnectionLimit int    `json:"connection_limit"`
	Evicted         uint64 `json:"evicted"`
}

// OptionCounts count what was done to one option.
type OptionCounts struct {
	Name     string `json:"name"`
	Seen     uint64 `json:"seen"`
	Stripped uint64 `json:"stripped"`
	// Agreed counts connections.
	Agreed uint64 `json:"agreed"`
	// Forms splits Seen by form and action.
	Forms map[string]Counts `json:"forms"`
}

// Resets counts the resets that rejects called for.
type Resets struct {
	Sent uint64 `json:"sent"`
	// Unsigned ones answered a segment with MD5 or TCP-AO. Ends that sign ignore them.
	Unsigned uint64 `json:"unsigned"`
	// Limited ones were beyond resets_per_second, and Failed ones were refused
	// by the kernel.
	Limited uint64 `json:"limited"`
	Failed  uint64 `json:"failed"`
}

// Reports counts the log lines and events that were discarded so as not to delay a packet.
type Reports struct {
	Watchers       int    `json:"watchers"`
	EventsLost     uint64 `json:"events_lost"`
	LogsSuppressed uint64 `json:"logs_suppressed"`
	LogsLost       uint64 `json:"logs_lost"`
}

// Queue is the kernel's view of one queue.
type Queue struct {
	Number uint16 `json:"number"`
	Depth  uint64 `json:"depth"`
	Length uint64 `json:"length"`
	// Packets counts those that were delivered to the gateway.
	Packets uint64 `json:"packets"`
	// KernelDrops counts those for which the queue had no room. With on_failure
	// open, the kernel lets them pass unjudged.
	KernelDrops uint64 `json:"kernel_drops"`
	// Unjudged counts the delivered packets that on_failure decided.
	Unjudged uint64 `json:"unjudged"`
	// LateVerdicts counts those that the kernel discarded while they waited.
	LateVerdicts uint64 `json:"late_verdicts"`
}
