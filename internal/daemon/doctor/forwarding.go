package doctor

import (
	"fmt"
	"os"
	"strings"

	"aggfw/internal/daemon/admin"
)

// sysctl reads a boolean sysctl of the caller's network namespace, by its path under net.
func sysctl(path string) (on, exists bool) {
	value, err := os.ReadFile("/proc/sys/net/" + path)
	return err == nil && strings.TrimSpace(string(value)) != "0", err == nil
}

// forwarding finds a forward hook that no packet reaches, in one family or both.
func forwarding(links map[int]*link, g Gateway) []admin.Finding {
	if !g.inspects("forward") {
		return nil
	}
	var forwards [2]bool
	var networks [2]int
	forwards[ipv4], _ = sysctl("ipv4/ip_forward")
	forwards[ipv6], _ = sysctl("ipv6/conf/all/forwarding")
	bridging := false
	for _, l := range links {
		bridging = bridging || l.kind == "bridge" && l.ports >= 2
		// Either family can also be turned on for single interfaces.
		for family, path := range [2]string{"ipv4/conf/%s/forwarding", "ipv6/conf/%s/force_forwarding"} {
			if !forwards[family] {
				forwards[family], _ = sysctl(fmt.Sprintf(path, l.name))
			}
			if l.hasAddress[family] {
				networks[family]++
			}
		}
	}
	const check, on4, on6 = "forwarding", "net.ipv4.ip_forward=1", "net.ipv6.conf.all.forwarding=1"
	switch {
	case !forwards[ipv4] && !forwards[ipv6] && !bridging && len(g.Hooks) == 1:
		return []admin.Finding{problem(check, "forwarding is off, and aggfw inspects only forwarded traffic, so it sees nothing",
			"sysctl "+on4+" "+on6+"; or, for this host's own traffic, set hooks: [input, output]")}
	case !forwards[ipv4] && networks[ipv4] >= 2:
		return []admin.Finding{problem(check, "IPv4 forwarding is off, so the forward hook sees no routed IPv4",
			"sysctl "+on4+"; or, if this host is no router, take forward out of hooks")}
	case !forwards[ipv6] && networks[ipv6] >= 2:
		return []admin.Finding{note(check, "IPv6 forwarding is off, so the forward hook sees no routed IPv6", "sysctl "+on6+", if this host should route it")}
	}
	return nil
}
