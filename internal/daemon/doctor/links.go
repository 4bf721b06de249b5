package doctor

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"os"
	"slices"
	"strings"

	rtnetlink "github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"aggfw/internal/daemon/admin"
	"aggfw/internal/netfilter/nft"
)

// A link is a network interface.
type link struct {
	name, kind string
	// ports counts the interfaces that have it as their master.
	ports int
	// master is the index of its bridge, or 0.
	master int
	// filtersVLANs is a bridge's setting. carriesTags says that it then sends tagged
	// frames from a port, or that it has a VLAN interface on top.
	filtersVLANs, carriesTags bool
	// callsIptables has a bridge's own nf_call_iptables and nf_call_ip6tables.
	callsIptables [2]bool
	// hasAddress says whether it has an IPv4 address, and an IPv6 one, beyond link-local.
	hasAddress [2]bool
}

// The indexes of a link's arrays.
const (
	ipv4 = iota
	ipv6
)

var familyNames = [2]string{"IPv4", "IPv6"}

// readLinks decodes the kernel's list itself, as the library leaves out a bridge's
// netfilter options.
func readLinks() (map[int]*link, error) {
	request := nl.NewNetlinkRequest(unix.RTM_GETLINK, unix.NLM_F_DUMP)
	request.AddData(nl.NewIfInfomsg(unix.AF_UNSPEC))
	messages, err := request.Execute(unix.NETLINK_ROUTE, unix.RTM_NEWLINK)
	addresses, addressErr := rtnetlink.AddrList(nil, rtnetlink.FAMILY_ALL)
	for _, err := range []error{err, addressErr} {
		// An interrupted list may lack an interface that is just coming or going.
		if err != nil && !errors.Is(err, rtnetlink.ErrDumpInterrupted) {
			return nil, err
		}
	}
	links, ports, underVLAN := map[int]*link{}, map[int]int{}, map[int]bool{}
	for _, m := range messages {
		header, attributes := nl.DeserializeIfInfomsg(m), nft.Attributes(m[unix.SizeofIfInfomsg:])
		info := attributes.Find(unix.IFLA_LINKINFO)
		l := &link{name: attributes.Find(unix.IFLA_IFNAME).AsText(), kind: info.Find(unix.IFLA_INFO_KIND).AsText()}
		switch l.kind {
		case "bridge":
			isOn := func(option uint16) bool { return info.Find(unix.IFLA_INFO_DATA, option).AsNativeNumber() != 0 }
			l.filtersVLANs = isOn(unix.IFLA_BR_VLAN_FILTERING)
			l.callsIptables = [2]bool{isOn(unix.IFLA_BR_NF_CALL_IPTABLES), isOn(unix.IFLA_BR_NF_CALL_IP6TABLES)}
		case "vlan":
			underVLAN[int(attributes.Find(unix.IFLA_LINK).AsNativeNumber())] = true
		}
		l.master = int(attributes.Find(unix.IFLA_MASTER).AsNativeNumber())
		ports[l.master]++
		if header.Flags&unix.IFF_LOOPBACK == 0 {
			links[int(header.Index)] = l
		}
	}
	for index, l := range links {
		l.ports, l.carriesTags = ports[index], underVLAN[index]
	}
	findTaggedPorts(links)
	for _, a := range addresses {
		if l := links[a.LinkIndex]; l != nil && !a.IP.IsLinkLocalUnicast() {
			l.hasAddress[familyOf(a.IP)] = true
		}
	}
	return links, nil
}

func findTaggedPorts(links map[int]*link) {
	if !slices.ContainsFunc(slices.Collect(maps.Values(links)), func(l *link) bool { return l.filtersVLANs }) {
		return
	}
	vlans, _ := rtnetlink.BridgeVlanList() // if the dump is interrupted, the next examination corrects it
	for index, ofPort := range vlans {
		port := links[int(index)]
		if port == nil || !slices.ContainsFunc(ofPort, func(v *nl.BridgeVlanInfo) bool { return !v.EngressUntag() }) {
			continue
		}
		if bridge := links[port.master]; bridge != nil && bridge.filtersVLANs {
			bridge.carriesTags = true
		}
	}
}

func familyOf(ip net.IP) int {
	if ip.To4() != nil {
		return ipv4
	}
	return ipv6
}

// sysctl reads a boolean sysctl of the caller's network namespace, by its path under net.
func sysctl(path string) (on, exists bool) {
	value, err := os.ReadFile("/proc/sys/net/" + path)
	return err == nil && strings.TrimSpace(string(value)) != "0", err == nil
}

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
