package integration

import (
	"fmt"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"aggfw/internal/daemon/bundles/bundletest"
	"aggfw/internal/testbed/lab"
	"aggfw/internal/testbed/testenv"
)

// serveBundles serves a plane on the gateway's own loopback, until stop is called.
func serveBundles(t *testing.T, n *network, plane http.Handler) (stop func()) {
	l, err := n.Gateway.Listen(netip.MustParseAddrPort("127.0.0.1:8181"), lab.Socket{})
	check(t, err)
	server := &http.Server{Handler: plane}
	go server.Serve(l) //nolint:errcheck // it ends with ErrServerClosed
	stop = func() { server.Close() }
	t.Cleanup(stop)
	return stop
}

// fromBundles returns a setup with an OPA config that has the service "plane".
func fromBundles(t *testing.T, sections string) setup {
	dir := t.TempDir()
	writeFile(t, filepath.Join(dir, "opa.yaml"), "services: {plane: {url: 'http://127.0.0.1:8181'}}\npersistence_directory: "+dir+"\n"+sections)
	return setup{Config: fmt.Sprintf("policy: {opa_config: %s/opa.yaml}", dir)}
}

// expectBundle checks the revision that a gateway reports, and which option it strips.
func expectBundle(n *network, g *gateway, revision, stripped string) {
	n.tb.Helper()
	if got := g.status().Policy.Revision; got != revision {
		n.tb.Fatalf("revision %q is in force, want %q", got, revision)
	}
	const offer = hexMPTCP + hexFastOpen
	client, _ := n.script(lab.IPv4)
	client.relay(syn(offer), syn(strings.Replace(offer, stripped, blank(stripped), 1)))
}

func TestBundlesKeepAGatewayCurrentAndSafe(t *testing.T) {
	t.Parallel()
	n, key, plane := newNetwork(t, lab.ChainConfig{}), bundletest.NewKey(t), new(bundletest.ControlPlane)
	plane.Publish("main", bundletest.Build(t, "r1", bundletest.Stripping("mptcp"), key.Sign()...))
	stopServer := serveBundles(t, n, plane)
	g := startGateway(t, n.Gateway, fromBundles(t, `
keys: {fleet: {algorithm: ES256, key: `+key.Public+`}}
bundles: {main: {signing: {keyid: fleet}, polling: {min_delay_seconds: 1, max_delay_seconds: 1}}}
status: {}
decision_logs: {reporting: {min_delay_seconds: 1, max_delay_seconds: 1}}`))
	expectBundle(n, g, "r1", hexMPTCP)
	eventually(t, "the decision log", func() bool {
		return slices.ContainsFunc(plane.Decisions(), func(d bundletest.Decision) bool {
			return d.Bundles["main"].Revision == "r1" && strings.Contains(string(d.Result), "no mptcp") && strings.Contains(string(d.Input), "192.0.2.10")
		})
	})

	good := bundletest.Build(t, "r2", bundletest.Stripping("fast_open"), key.Sign()...)
	plane.Publish("main", good)
	eventually(t, "the poll", func() bool { return g.status().Policy.Revision == "r2" })
	expectBundle(n, g, "r2", hexFastOpen)

	for cause, bad := range map[string][]byte{
		"signature": bundletest.Build(t, "r3", bundletest.Stripping("mptcp"), bundletest.NewKey(t).Sign()...),
		// OPA compiles this one. Only aggfw knows the names of options.
		`did you mean "mptcp"`: bundletest.Build(t, "r3", bundletest.Stripping("mptpc"), key.Sign()...),
	} {
		plane.Publish("main", bad)
		if o := g.aggfw("reload"); o.Code != 1 || !strings.Contains(o.Stdout+o.Stderr, cause) || !g.status().Policy.Stale {
			t.Errorf("reload gave %+v, want exit code 1, %q and a stale policy", o, cause)
		}
		expectBundle(n, g, "r2", hexFastOpen)
		eventually(t, "the status report", func() bool {
			return slices.ContainsFunc(plane.Statuses(), func(s bundletest.Status) bool {
				return s.Bundles["main"].Revision == "r2" && strings.Contains(s.Bundles["main"].Message, cause)
			})
		})
	}

	stopServer()
	g.kill()
	g.restart()
	expectBundle(n, g, "r2", hexFastOpen)
	eventually(t, "the gateway to miss the server", func() bool { return g.status().Policy.Stale })
	plane.Publish("main", good)
	serveBundles(t, n, plane)
	eventually(t, "the gateway to find the server", func() bool { return !g.status().Policy.Stale })
	g.stop()
	for _, request := range plane.Requests() {
		if !slices.Contains([]string{"GET /bundles/main", "POST /status", "POST /logs"}, request) {
			t.Errorf("the server was also sent %s", request)
		}
	}
}

func TestBundlesFirstStartWaitsForTheServerAndLeavesTheKernelAlone(t *testing.T) {
	t.Parallel()
	n, plane, s := newNetwork(t, lab.ChainConfig{}), new(bundletest.ControlPlane), fromBundles(t, "bundles: {main: {}}")
	g := launchGateway(t, n.Gateway, s)
	g.waitLog("waiting for a first good bundle", "connection refused")
	if tables := runOn(t, n.Gateway, testenv.Tool(t, "nft"), "list", "tables"); tables != "" {
		t.Errorf("with no policy yet, the kernel has %s", tables)
	}
	plane.Publish("main", bundletest.Build(t, "r1", bundletest.Stripping("mptcp")))
	serveBundles(t, n, plane)
	g.waitReady()
	expectBundle(n, g, "r1", hexMPTCP)
}

func TestBundlesAreCurrentAgainAfterAnInterruptedReload(t *testing.T) {
	t.Parallel()
	n, plane := newNetwork(t, lab.ChainConfig{}), new(bundletest.ControlPlane)
	plane.Publish("main", bundletest.Build(t, "r1", bundletest.Stripping("mptcp")))
	asked, release := make(chan struct{}, 2), make(chan struct{}, 1)
	serveBundles(t, n, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		asked <- struct{}{}
		select {
		case <-release:
			plane.ServeHTTP(w, r)
		case <-r.Context().Done():
		}
	}))
	release <- struct{}{}
	g := startGateway(t, n.Gateway, fromBundles(t, "bundles: {main: {trigger: manual}}"))
	reload := startProcess(t, n.Gateway, aggfwCommand("reload", "--socket", g.Socket))
	eventually(t, "the second fetch", func() bool { return len(asked) == 2 })
	reload.signal(syscall.SIGINT)
	g.waitLog("reload failed", "not arrived yet")
	release <- struct{}{}
	eventually(t, "the gateway to be current", func() bool { return !g.status().Policy.Stale })
}

func TestBundlesOfTheShippedPoliciesLoadFromAFile(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "bundle.tar.gz")
	build := func(revision, name string) {
		writeFile(t, path, string(bundletest.Build(t, revision, shipped(t, name+": {networks: "+shippedClients+"}").Files)))
	}
	build("r1", "mptcp")
	n, g := guarded(t, fromBundles(t, "bundles: {main: {resource: 'file://"+path+"'}}"))
	expectBundle(n, g, "r1", hexMPTCP)
	build("r2", "fast_open")
	if o := g.aggfw("reload"); o.Code != 0 {
		t.Fatalf("reload gave %+v", o)
	}
	expectBundle(n, g, "r2", hexFastOpen)
}

func TestBundlesPageHasConfigsThatPassCheck(t *testing.T) {
	t.Parallel()
	page, err := os.ReadFile("../docs/bundles.md")
	check(t, err)
	samples := regexp.MustCompile("(?s)```yaml\n# /etc/aggfw/opa.yaml\n(.*?)```").FindAllStringSubmatch(string(page), -1)
	if len(samples) == 0 {
		t.Fatal("the page has no sample")
	}
	for _, sample := range samples {
		dir := t.TempDir()
		writeFile(t, filepath.Join(dir, "opa.yaml"), strings.ReplaceAll(sample[1], "/etc/aggfw/public.pem", bundletest.NewKey(t).Public))
		writeFile(t, filepath.Join(dir, "aggfw.yaml"), "policy: {opa_config: opa.yaml}")
		if out, err := aggfwCommand("check", "--config", filepath.Join(dir, "aggfw.yaml")).CombinedOutput(); err != nil {
			t.Errorf("%v: %s\n%s", err, out, sample[1])
		}
	}
}
