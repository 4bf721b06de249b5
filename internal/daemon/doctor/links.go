package doctor

import (
	"errors"
	"maps"
	"net"
	"slices"

	rtnetlink "github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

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
