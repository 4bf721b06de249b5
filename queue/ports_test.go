package queue

import (
	"os"
	"os/exec"
	"slices"
	"testing"

	rtnetlink "github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"aggfw/internal/testbed/lab"
	"aggfw/internal/testbed/testenv"
)

// newBridgedRig returns a rig whose gateway is a bridge that knows the server's port.
func newBridgedRig(t *testing.T) *rig {
	if _, err := os.Stat("/proc/sys/net/bridge"); err != nil {
		testenv.Missing(t, "br_netfilter")
	}
	r := newRig(t)
	client, server := r.Client.Ifaces[0], r.Server.Ifaces[0]
	client.Peer, server.Peer = server, client
	link, err := r.Server.Netlink.LinkByName("eth0")
	check(t, err)
	for _, command := range [][]string{
		{"ip", "link", "add", "br0", "up", "type", "bridge", "nf_call_iptables", "1", "nf_call_ip6tables", "1"},
		{"ip", "link", "set", "lan", "master", "br0"},
		{"ip", "link", "set", "wan", "master", "br0"},
	} {
		check(t, r.gateway.Do(exec.Command(testenv.Tool(t, command[0]), command[1:]...).Run))
	}
	port, err := r.gateway.Netlink.LinkByName("wan")
	check(t, err)
	check(t, r.gateway.Netlink.NeighSet(&rtnetlink.Neigh{
		LinkIndex: port.Attrs().Index, Family: unix.AF_BRIDGE, Flags: unix.NTF_MASTER, State: unix.NUD_NOARP, HardwareAddr: link.Attrs().HardwareAddr,
	}))
	return r
}

func TestOutPortIsLookedUpAtOnceOrOnDemand(t *testing.T) {
	for onDemand, before := range map[bool]string{false: "wan", true: ""} {
		for _, f := range []lab.Family{lab.IPv4, lab.IPv6} {
			cfg := testConfig()
			cfg.OutPortOnDemand = onDemand
			var seen log[string]
			p := newBridgedRig(t).open(cfg, func(p *Packet) Verdict {
				seen.add(p.InPort)
				seen.add(p.OutPort)
				p.LookUpOutPort()
				seen.add(p.OutPort)
				return Verdict{}
			}).run().probes(f)
			p.syns(1)
			p.expect(1)
			if got, want := seen.take(), []string{"lan", before, "wan"}; !slices.Equal(got, want) {
				t.Errorf("on demand %t, %v: InPort, OutPort, and OutPort after the lookup are %q, want %q", onDemand, f, got, want)
			}
		}
	}
}
