package integration

import (
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"aggfw/internal/testbed/lab"
	"aggfw/internal/testbed/testenv"
)

// A prometheusServer is the real one, on a lab host's loopback.
type prometheusServer struct {
	t    *testing.T
	host *lab.Host
}

const prometheusAddress = "127.0.0.1:9090"

func startPrometheus(t *testing.T, h *lab.Host, rules string, targets ...string) prometheusServer {
	dir := t.TempDir()
	writeFile(t, dir+"/prometheus.yml", fmt.Sprintf(`
global: {scrape_interval: 1s, evaluation_interval: 1s}
rule_files: [%q]
scrape_configs: [{job_name: aggfw, static_configs: [{targets: ["%s"]}]}]
`, rules, strings.Join(targets, `", "`)))
	startProcess(t, h, exec.Command(testenv.Tool(t, "prometheus"), "--config.file", dir+"/prometheus.yml",
		"--storage.tsdb.path", dir+"/data", "--web.listen-address", prometheusAddress)).waitLog("ready to receive web requests")
	return prometheusServer{t, h}
}

// query returns the labels of each series in the result.
func (p prometheusServer) query(expr string) (series []map[string]string) {
	p.t.Helper()
	code, body := opsGet(p.t, p.host, "http://"+prometheusAddress+"/api/v1/query?query="+url.QueryEscape(expr))
	if code != http.StatusOK {
		p.t.Fatalf("%s: %d %s", expr, code, body)
	}
	type answer struct {
		Data struct {
			Result []struct{ Metric map[string]string }
		}
	}
	for _, result := range opsDecode[answer](p.t, body).Data.Result {
		series = append(series, result.Metric)
	}
	return series
}

func (p prometheusServer) await(expr string) {
	p.t.Helper()
	eventually(p.t, "a result for "+expr, func() bool { return len(p.query(expr)) != 0 })
}

// prometheusQueries returns the alerts by name, and the dashboard's queries as
// Grafana would send them.
func prometheusQueries(t *testing.T, dir string) (alerts map[string]string, panels []string) {
	text, err := os.ReadFile(dir + "/alerts.yaml")
	check(t, err)
	var rules struct {
		Groups []struct {
			Rules []struct{ Alert, Expr string }
		}
	}
	check(t, yaml.Unmarshal(text, &rules))
	alerts = map[string]string{}
	for _, group := range rules.Groups {
		for _, rule := range group.Rules {
			alerts[rule.Alert] = rule.Expr
		}
	}
	text, err = os.ReadFile(dir + "/dashboard.json")
	check(t, err)
	type dashboard struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	variables := strings.NewReplacer("$instance", ".+", "$__rate_interval", "5m")
	for _, panel := range opsDecode[dashboard](t, string(text)).Panels {
		for _, target := range panel.Targets {
			panels = append(panels, variables.Replace(target.Expr))
		}
	}
	if len(panels) != strings.Count(string(text), `"expr"`) || len(panels) == 0 {
		t.Fatalf("only %d of the dashboard's queries were found", len(panels))
	}
	return alerts, panels
}

func TestPrometheusAnswersEveryQueryAndRaisesEveryAlert(t *testing.T) {
	t.Parallel()
	dir, err := filepath.Abs("../deploy/monitoring")
	check(t, err)
	alerts, panels := prometheusQueries(t, dir)
	n := newNetwork(t, lab.ChainConfig{TwoGateways: true})
	var gateways []*gateway
	var targets []string
	for i, mode := range []string{"open", "closed"} {
		target := netip.AddrPortFrom(n.Gateways[i].Addr(lab.IPv4), 9464).String()
		targets, gateways = append(targets, target), append(gateways, startGateway(t, n.Gateways[i], setup{
			Option:  opsStripMPTCP + "\n" + `rewrite contains {"value": 2} if input.option.name == "window_scale"`,
			Segment: opsRejectPort + "\n" + opsFailOnPort,
			Config:  fmt.Sprintf("on_failure: %s\noffload: %v\nmetrics: {listen: '%s'}\n", mode, mode == "open", target),
		}))
	}
	open, closed := targets[0], targets[1]
	p := startPrometheus(t, n.Client, dir+"/alerts.yaml", targets...)

	n.connect(lab.IPv4, lab.Socket{MPTCP: true})
	p.await(`count(count_over_time(aggfw_info[5m]) >= 2) == 2`)
	for name, expr := range alerts {
		if series := p.query(expr); len(series) != 0 {
			t.Errorf("%s is raised with nothing wrong: %v", name, series)
		}
	}

	gateways[0].misleadKernel(n)
	busy, _ := n.script(lab.IPv4)
	eventually(t, "ports that are used too often to be remembered", func() bool {
		for range 100 {
			busy.ISN++
			busy.send(syn(hexMSS))
		}
		return gateways[0].status().Offload.Untracked > 0
	})
	for port, options := range map[uint16]string{23: "", 26: "", 80: "030307 04030001"} {
		client, _ := n.scriptTo(lab.IPv4, port)
		client.send(syn(options))
	}
	n.settle()
	gateways[0].replacePolicy(setup{Option: `strip contains "slow" if { input.tcp.layout == "mss"; input.phase == "syn"; input.server.port == 2; ` + offloadSlow + " }"})
	setup{Option: "strip contains"}.writePolicy(t, gateways[0].PolicyDir)
	setup{Option: opsClamp(1400)}.writePolicy(t, gateways[1].PolicyDir)
	runOn(t, n.Gateways[0], testenv.Tool(t, "nft"), "flush ruleset")
	writeFile(t, gateways[1].ConfigFile, "dry_run: true")
	for _, expr := range panels {
		p.await(expr)
	}
	// One arm of an "or" could be misspelt and the alert still be raised.
	for _, expr := range alerts {
		for _, name := range regexp.MustCompile(`aggfw_\w+`).FindAllString(expr, -1) {
			p.await(name)
		}
	}

	raised := func(name string, want ...string) {
		t.Helper()
		p.await(`ALERTS{alertname="` + name + `"}`)
		var got []string
		for _, labels := range p.query(alerts[name]) {
			got = append(got, labels["instance"])
		}
		if !slices.Equal(got, want) {
			t.Errorf("%s is raised for %q, want %q", name, got, want)
		}
		delete(alerts, name)
	}
	raised("AggfwBypassing", open)
	raised("AggfwDropping", closed)
	raised("AggfwPolicyStale", open)
	raised("AggfwProblemFound", closed)
	raised("AggfwTableRestored", open)
	raised("AggfwOffloadMismatch", open)
	raised("AggfwOffloadIncomplete", open)
	raised("AggfwOffloadUntracked", open)
	raised("AggfwPoliciesDiffer", "")
	gateways[1].kill()
	p.await(`up{instance="` + closed + `"} == 0`)
	p.await(`count(up == 0) == 1`)
	raised("AggfwDown", closed)
	if len(alerts) != 0 {
		t.Errorf("never raised: %v", alerts)
	}
}

func TestPrometheusLintsTheMetrics(t *testing.T) {
	t.Parallel()
	n, g := guarded(t, setup{Config: opsWithMetrics})
	n.connect(lab.IPv4, lab.Socket{})
	_, text := opsGet(t, g.Host, "http://"+opsMetrics+"/metrics")
	if want := `aggfw_options_total{action="accept",form="plain",option="mss"} 2`; !strings.Contains(text, want) {
		t.Errorf("no %s in\n%s", want, text)
	}
	cmd := exec.Command(testenv.Tool(t, "promtool"), "check", "metrics")
	cmd.Stdin = strings.NewReader(text)
	if o := startProcess(t, g.Host, cmd).wait(); o.Code != 0 {
		t.Errorf("%+v", o)
	}
}
