package integration

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"aggfw/internal/testbed/lab"
	"aggfw/internal/testbed/testenv"
)

// launchWithCapabilities starts a gateway that has these and can gain no others.
// It is not root, unless this is a user namespace with no other user.
func launchWithCapabilities(tb testing.TB, h *lab.Host, s setup, capabilities ...string) *gateway {
	tb.Helper()
	dir, err := os.MkdirTemp("", "gw") //nolint:usetesting // a test's own has too long a name for a socket
	check(tb, err)
	tb.Cleanup(func() { os.RemoveAll(dir) })
	g := &gateway{Host: h, PolicyDir: filepath.Join(dir, "policy"), Socket: filepath.Join(dir, "aggfw.sock")}
	s.writePolicy(tb, g.PolicyDir)
	// The other user may have no way to where the binary is.
	binary, err := os.ReadFile(aggfwBinary())
	check(tb, err)
	syscall.ForkLock.RLock() // a child that holds it open for writing would keep it from running
	err = os.WriteFile(filepath.Join(dir, "aggfw"), binary, 0o755)
	syscall.ForkLock.RUnlock()
	check(tb, err)

	set := strings.Join(append([]string{"-all"}, capabilities...), ",+")
	args := []string{"--no-new-privs", "--pdeathsig=KILL", "--bounding-set=" + set, "--inh-caps=" + set, "--ambient-caps=" + set}
	const nobody = 65534
	if os.Chown(dir, nobody, nobody) == nil {
		args = append(args, "--reuid=65534", "--regid=65534", "--clear-groups")
	}
	args = append(args, filepath.Join(dir, "aggfw"), "run", "--socket", g.Socket, "--policy", g.PolicyDir)
	g.process = startProcess(tb, h, exec.Command(testenv.Tool(tb, "setpriv"), args...))
	return g
}

var daemonRejectsData = setup{Option: daemonRule, Segment: `watch contains "telnet" if input.server.port == 23
reject contains "no data" if { input.server.port == 23; input.payload_length > 0 }`}

// expectResetAt sends data, after which each of the sockets must be reset.
func (c *connection) expectResetAt(ends ...*net.TCPConn) {
	c.tb.Helper()
	_, err := c.Client.Write([]byte("x"))
	check(c.tb, err)
	for _, end := range ends {
		if _, err := end.Read(make([]byte, 1)); !errors.Is(err, syscall.ECONNRESET) {
			c.tb.Errorf("%v read %v, want a reset", end.LocalAddr(), err)
		}
	}
}

func TestDaemonNeedsOnlyNetAdminAndNetRaw(t *testing.T) {
	n := newNetwork(t, lab.ChainConfig{})
	g := launchWithCapabilities(t, n.Gateway, daemonRejectsData, "net_admin", "net_raw")
	g.waitReady()
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", g.pid()))
	check(t, err)
	if !strings.Contains(string(status), "CapPrm:\t0000000000003000") {
		t.Fatalf("it has other capabilities:\n%s", status)
	}
	n.expectJudged()
	bothFamilies(t, func(t *testing.T, f lab.Family) {
		c := n.in(t).listen(f, 23, lab.Socket{}).connect(lab.Socket{})
		c.expectResetAt(c.Client, c.Server)
	})
	nftOn(t, n.Gateway, "flush ruleset")
	g.waitLog(restoredLine)
	g.replacePolicy(setup{Option: daemonRule + "\n" + opsClamp(1200)})
	if mss := opsForwardedMSS(n); mss != 1200 || g.queueTotals().Packets == 0 {
		t.Errorf("MSS %d after a reload, with %+v", mss, g.queueTotals())
	}
	g.stop()
}

func TestDaemonWithoutNetRawSaysWhatItCannotDo(t *testing.T) {
	n := newNetwork(t, lab.ChainConfig{})
	g := launchWithCapabilities(t, n.Gateway, daemonRejectsData, "net_admin")
	g.waitReady()
	g.waitLog("CAP_NET_RAW", "only when that speaks again")
	c := n.listen(lab.IPv4, 23, lab.Socket{}).connect(lab.Socket{})
	c.expectResetAt(c.Client, c.Server) // the client by repeating its data
	if resets := g.status().Resets; resets.Failed == 0 {
		t.Errorf("counted %+v", resets)
	}
}

func TestDaemonRunsInAUserNamespaceAndWarnsOfEdits(t *testing.T) {
	if err := exec.Command(testenv.Tool(t, "unshare"), "-Urn", "true").Run(); err != nil {
		testenv.Missing(t, "user namespaces")
	}
	h, err := newLab(t).Host("outer")
	check(t, err)
	p := startProcess(t, h, exec.Command("unshare", "-Urn", aggfwBinary(), "run", "--socket", "/run/userns.sock"))
	p.waitLog("level=WARN", "user namespace")
	p.waitLog("msg=ready")
	p.stop()
}

// expectRefusal waits for a gateway that cannot start, and must change nothing.
func expectRefusal(t *testing.T, h *lab.Host, cause string, launch func() *gateway) {
	t.Helper()
	before := nftOn(t, h, "-a", "list ruleset")
	if o := launch().wait(); o.Code != 1 || !strings.Contains(o.Stderr, cause) || strings.Contains(o.Stderr, "msg=ready") {
		t.Errorf("got %+v, want exit code 1 and %q", o, cause)
	}
	if after := nftOn(t, h, "-a", "list ruleset"); after != before {
		t.Errorf("the rules became\n%s", after)
	}
}

func TestDaemonThatCannotStartSaysWhyAndChangesNothing(t *testing.T) {
	n := newNetwork(t, lab.ChainConfig{})
	h, s := n.Gateway, setup{Option: daemonRule}
	expectRefusal(t, h, "without CAP_NET_ADMIN", func() *gateway { return launchWithCapabilities(t, h, s, "net_raw") })

	bindNeighbour(t, h, 42600)
	expectRefusal(t, h, "cannot bind queue 42600: another program holds it", func() *gateway { return launchGateway(t, h, s) })

	s.Config = "queue: {first: 1000}"
	startGateway(t, h, s)
	for _, s.Config = range []string{s.Config, "queue: {first: 2000}"} {
		expectRefusal(t, h, "already running", func() *gateway { return launchGateway(t, h, s) })
	}
	if o := runAggfw(t, h, "cleanup"); o.Code != 1 || !strings.Contains(o.Stderr, "stop it first") {
		t.Errorf("cleanup: %+v", o)
	}
	n.expectJudged()
}
