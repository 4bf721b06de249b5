package integration

import (
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"aggfw/internal/daemon/admin"
	"aggfw/internal/daemon/bundles/bundletest"
	"aggfw/internal/testbed/lab"
)

// waitFinding waits until status has a finding of a check, and returns it.
func (g *gateway) waitFinding(check string) (f admin.Finding) {
	g.tb.Helper()
	eventually(g.tb, "a finding of "+check, func() (found bool) {
		f, found = findingOf(g.status().Findings, check)
		return found
	})
	return f
}

// waitCleared waits until status has no finding of a check.
func (g *gateway) waitCleared(check string) {
	g.tb.Helper()
	eventually(g.tb, "no finding of "+check, func() bool {
		_, found := findingOf(g.status().Findings, check)
		return !found
	})
}

func findingOf(findings []admin.Finding, check string) (_ admin.Finding, found bool) {
	for _, f := range findings {
		if f.Check == check {
			return f, true
		}
	}
	return admin.Finding{}, false
}

func expectContains(tb testing.TB, text string, parts ...string) {
	tb.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			tb.Errorf("no %q in\n%s", part, text)
		}
	}
}

func TestOptionalMetricsListenerIsRetriedWhileTheGatewayEnforces(t *testing.T) {
	t.Parallel()
	const address = "192.0.2.99:9464"
	n, g := guarded(t, setup{Option: daemonRule, Config: daemonClosed + "metrics: {listen: '" + address + "'}"})
	n.expectJudged()
	g.waitLog("level=WARN", "metrics.listen", "cannot assign requested address")

	// The address comes up, and for a while another program has the port.
	other, err := n.Gateway.Listen(netip.MustParseAddrPort("0.0.0.0:9464"), lab.Socket{})
	check(t, err)
	check(t, n.Gateway.Ifaces[0].AddAddr(netip.MustParsePrefix("192.0.2.99/24")))
	g.waitLog("level=WARN", "metrics.listen", "address already in use")
	if o := g.aggfw("status"); o.Code != 0 || !strings.Contains(o.Stdout, "metrics.listen") {
		t.Errorf("status: %+v", o)
	}

	check(t, other.Close())
	g.waitCleared("metrics")
	_, page := opsGet(t, n.Gateway, "http://"+address+"/metrics")
	expectContains(t, page, `aggfw_findings{level="problem"} 0`)
	g.stop()
}

func TestOptionalControlSocketIsRetriedWhileTheGatewayEnforces(t *testing.T) {
	t.Parallel()
	dir, err := os.MkdirTemp("", "s") //nolint:usetesting // a test's own has too long a name for a socket
	check(t, err)
	socket := filepath.Join(dir, "absent", "s")
	n, g := guarded(t, setup{Option: daemonRule, Args: []string{"--socket", socket}})
	g.waitLog("level=WARN", "no control socket", "no such file")
	n.expectJudged()
	expectContains(t, runAggfw(t, n.Gateway, "status", "--socket", socket).Stderr, "a gateway is judging traffic")

	check(t, os.Mkdir(filepath.Dir(socket), 0o755))
	g.Socket = socket
	g.waitLog("finding cleared", "check=socket")
	g.waitCleared("socket")
	g.stop()
	if _, err := os.Stat(socket); err == nil {
		t.Error("the socket was left behind")
	}
}

func TestOptionalAdminGroupThatIsMissingLeavesTheSocketPrivate(t *testing.T) {
	t.Parallel()
	n, g := guarded(t, setup{Option: daemonRule, Config: "admin: {group: no-such-group}"})
	n.expectJudged()
	expectContains(t, g.waitFinding("socket").Message, "admin.group", "no-such-group")
	info, err := os.Stat(g.Socket)
	if check(t, err); info.Mode().Perm() != 0o600 {
		t.Errorf("the socket has the mode %v", info.Mode())
	}
}

func TestOptionalReportsAndKeptBundleDoNotHoldUpEnforcing(t *testing.T) {
	t.Parallel()
	for name, service := range map[string]string{
		"a server that is down":     "{url: 'http://127.0.0.1:8182'}",
		"a server that hangs":       "{url: 'http://127.0.0.1:8181/hang'}",
		"a token that is not there": "{url: 'http://127.0.0.1:8181', credentials: {bearer: {token_path: /absent/token}}}",
		"a CA that is not there":    "{url: 'https://127.0.0.1:8181', tls: {ca_cert: /absent/ca.pem}}",
	} {
		t.Run(name, func(t *testing.T) {
			n, plane, dir := newNetwork(t, lab.ChainConfig{}), new(bundletest.ControlPlane), t.TempDir()
			plane.Publish("main", bundletest.Build(t, "r1", bundletest.Stripping("mptcp")))
			serveBundles(t, n, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				if strings.HasPrefix(r.URL.Path, "/hang") {
					<-r.Context().Done()
				} else {
					plane.ServeHTTP(w, r)
				}
			}))
			writeFile(t, dir+"/opa.yaml", "services: {plane: {url: 'http://127.0.0.1:8181'}, reports: "+service+`}
persistence_directory: /proc/absent
bundles: {main: {service: plane}}
status: {service: reports}
decision_logs: {service: reports, reporting: {trigger: immediate}}`)
			g := startGateway(t, n.Gateway, setup{Config: "policy: {opa_config: " + dir + "/opa.yaml}"})
			expectBundle(n, g, "r1", hexMPTCP)
		})
	}
}

func TestConfigChangeIsReportedUntilARestart(t *testing.T) {
	t.Parallel()
	n, g := guarded(t, setup{Option: daemonRule, Config: "dry_run: true\nqueue: {workers: 1}"})
	said := func(command string) string {
		o := g.aggfw(command)
		if o.Code != 0 {
			t.Errorf("%s: %+v", command, o)
		}
		return o.Stdout
	}
	writeFile(t, g.ConfigFile, "# the same settings\nqueue:\n  workers: 1\ndry_run: true\n")
	if text := said("reload") + said("status"); strings.Contains(text, "restart") {
		t.Errorf("after a change of layout:\n%s", text)
	}

	writeFile(t, g.ConfigFile, "dry_run: false\nqueue: {workers: 1, length: 100}")
	want := []string{g.ConfigFile, "has changed (dry_run, queue.length)", "needs a restart"}
	expectContains(t, said("reload"), want...)
	g.waitFinding("config")
	expectContains(t, said("status"), want...)
	g.signal(syscall.SIGHUP)
	g.waitLines(&g.Stderr, 2, "config not reloaded", "dry_run")

	for config, cause := range map[string]string{"dry_run: fals": "aggfw.yaml:1: dry_run", "\ndry_run: [": "aggfw.yaml:2"} {
		writeFile(t, g.ConfigFile, config)
		expectContains(t, said("reload"), "a restart would now fail", cause)
	}
	check(t, os.Remove(g.ConfigFile))
	expectContains(t, said("reload"), "a restart would now fail", "no such file")

	writeFile(t, g.ConfigFile, "dry_run: false")
	g.stop()
	g.restart()
	n.expectJudged()
	if text := said("reload") + said("status"); strings.Contains(text, "restart") {
		t.Errorf("after the restart:\n%s", text)
	}
}

func TestConfigChangeOfTheOPAFileIsReportedWithoutItsValues(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	writeFile(t, dir+"/bundle.tar.gz", string(bundletest.Build(t, "r1", bundletest.Stripping("mptcp"))))
	bundles := "bundles: {main: {resource: 'file://" + dir + "/bundle.tar.gz'}}\n"
	writeFile(t, dir+"/opa.yaml", bundles)
	_, g := guarded(t, setup{Config: "policy: {opa_config: " + dir + "/opa.yaml}"})
	writeFile(t, dir+"/opa.yaml", bundles+"labels: {site: confidential}")
	if o := g.aggfw("reload"); !strings.Contains(o.Stdout, "opa.yaml has changed (labels.site)") || strings.Contains(o.Stdout, "confidential") {
		t.Errorf("reload: %+v", o)
	}
}
