package doctor

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"aggfw/internal/daemon/admin"
)

func hasBridge(links map[int]*link) bool {
	return slices.ContainsFunc(slices.Collect(maps.Values(links)), func(l *link) bool { return l.kind == "bridge" })
}

// bridges finds those whose traffic never reaches the hooks of IPv4 or IPv6.
func bridges(links map[int]*link, g Gateway) (findings []admin.Finding) {
	if !g.inspects("forward") {
		return nil
	}
	sysctls := [2]string{"bridge-nf-call-iptables", "bridge-nf-call-ip6tables"}
	tagged, loaded := sysctl("bridge/bridge-nf-filter-vlan-tagged")
	// Bridges with the same finding are named together.
	type kind struct {
		level          admin.Level
		unjudged, cure string
	}
	names := map[kind][]string{}
	for _, l := range links {
		if l.kind != "bridge" {
			continue
		}
		var unjudged, settings []string
		for family, name := range sysctls {
			if on, _ := sysctl("bridge/" + name); !on && (!loaded || !l.callsIptables[family]) {
				unjudged, settings = append(unjudged, familyNames[family]), append(settings, "net.bridge."+name+"=1")
			}
		}
		if l.carriesTags && !tagged {
			unjudged, settings = append(unjudged, "VLAN-tagged"), append(settings, "net.bridge.bridge-nf-filter-vlan-tagged=1")
		}
		if len(unjudged) == 0 {
			continue
		}
		k := kind{admin.Problem, strings.Join(unjudged, " and "), "sysctl " + strings.Join(settings, " ")}
		if !loaded {
			k.cure = "modprobe br_netfilter; " + k.cure
		}
		if l.ports < 2 { // nothing crosses it yet
			k.level = admin.Note
		}
		names[k] = append(names[k], l.name)
	}
	for k, names := range names {
		message := fmt.Sprintf("%s traffic between the ports of bridge %s is not judged", k.unjudged, joinFirstFew(names, ", "))
		if k.level == admin.Note {
			message = fmt.Sprintf("%s traffic across bridge %s will not be judged once it has two ports", k.unjudged, joinFirstFew(names, ", "))
		}
		findings = append(findings, admin.Finding{
			Check: "bridge", Level: k.level, Message: message,
			Cure: k.cure + "; your other forward rules then apply to bridged traffic too",
		})
	}
	return findings
}

var familyNames = [2]string{"IPv4", "IPv6"}
