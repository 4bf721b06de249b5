package doctor

import (
	"fmt"
	"io/fs"

	"aggfw/internal/daemon/admin"
	"aggfw/queue"
)

func userNamespace() []admin.Finding {
	if !queue.MayDiscardEdits() {
		return nil
	}
	return []admin.Finding{problem("user_namespace",
		"this network namespace belongs to a user namespace, where a recent kernel drops every packet that is edited: "+
			"a connection that is stripped or rewritten hangs",
		"run aggfw in a network namespace that the host's root made, such as on the host outside the container; "+
			"or keep to drop, reject, log and watch")}
}

// tableProtection finds a protect_table that the kernel cannot give. It goes by the
// kernel's version, unless a gateway has shown that the feature was backported.
func tableProtection(root fs.FS, g Gateway) []admin.Finding {
	var major, minor int
	_, err := fmt.Sscanf(readText(root, "proc/sys/kernel/osrelease"), "%d.%d", &major, &minor)
	tooOld := err == nil && (major < 6 || major == 6 && minor < 9)
	if !g.ProtectTable || g.InForce.Protected || !tooOld {
		return nil
	}
	return []admin.Finding{problem("protect_table",
		`protect_table needs Linux 6.9 or later, so here "flush ruleset" still removes the table, and nothing is judged until aggfw has put it back`,
		"boot a later kernel, or have your firewall flush only its own tables and turn protect_table off")}
}
