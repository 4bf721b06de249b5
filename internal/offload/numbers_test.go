package offload

import (
	"testing"
	"time"

	"aggfw/internal/offload/ruleset"
)

func TestNumbersComeRoundBeforeTheyOverflow(t *testing.T) {
	var n numbers
	for i, step := range []struct {
		count int
		want  uint32
	}{{100, 1}, {0, 101}, {ruleset.MaxNumber - 100, 101}, {1, 1}, {ruleset.MaxNumber, 1}} {
		if got := n.take(step.count); got != step.want {
			t.Errorf("step %d: %d numbers begin at %d, want %d", i, step.count, got, step.want)
		}
	}
}

func TestNumbersAreInUseUntilTheirEntriesHaveExpired(t *testing.T) {
	var n numbers
	start := time.Now()
	n.retire(11, 10, start, time.Minute)
	n.retire(41, 10, start.Add(time.Second), time.Minute)
	for name, c := range map[string]struct {
		first uint32
		count int
		after time.Duration
		want  bool
	}{
		"below": {1, 10, 0, false}, "the lowest": {1, 11, 0, true}, "the highest": {20, 5, 0, true}, "between": {21, 20, 0, false},
		"at the last moment": {11, 10, time.Minute, true}, "afterwards": {11, 10, time.Minute + 1, false}, "the later ones": {1, 100, time.Minute + 1, true},
	} {
		if got := n.stillInUse(c.first, c.count, start.Add(c.after)); got != c.want {
			t.Errorf("%s: got %v", name, got)
		}
	}
	if n.historyEmptied(); n.stillInUse(1, 100, start) {
		t.Error("in use, although the history is empty")
	}
}
