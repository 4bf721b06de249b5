package queue

import (
	"os"
	"slices"
	"strings"
)

// MayDiscardEdits reports whether this process is in a user namespace. There,
// kernels from 2026 on drop each packet whose verdict has Data, and give no error
// (nfqnl_mangle in net/netfilter/nfnetlink_queue.c).
func MayDiscardEdits() bool {
	ids, _ := os.ReadFile("/proc/self/uid_map") // a kernel without user namespaces has none
	return len(ids) != 0 && !slices.Equal(strings.Fields(string(ids)), []string{"0", "0", "4294967295"})
}
