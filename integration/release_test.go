//go:build release

package integration

import (
	"errors"
	"maps"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"aggfw/internal/daemon/bundles/bundletest"
	"aggfw/internal/testbed/lab"
)

// A release is the released commit: its files, and the binary built from them.
type release struct{ dir, binary string }

var buildRelease = sync.OnceValues(func() (r release, err error) {
	// TestMain removes the temporary folder that this is in.
	if r.dir, err = os.MkdirTemp("", "release"); err != nil {
		return r, err
	}
	r.binary = filepath.Join(r.dir, "bin/aggfw")
	if err = checkOutRelease(r.dir); err == nil {
		_, err = outputIn(r.dir, "go", "build", "-buildvcs=false", "-ldflags=-s -w", "-o", r.binary, "./cmd/aggfw")
	}
	return r, err
})

func theRelease(t *testing.T) release {
	t.Helper()
	needRelease(t)
	r, err := buildRelease()
	check(t, err)
	return r
}

func (r release) file(t *testing.T, name string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(r.dir, name))
	check(t, err)
	return string(text)
}

// succeed runs a program that must exit 0, and returns its standard output.
func succeed(t *testing.T, program string, args ...string) string {
	t.Helper()
	out, err := outputIn("", program, args...)
	check(t, err)
	return out
}

// A surface is what a binary offers: each name, with what must stay true of it.
type surface map[string]string

// expectKept holds the binary under test to all that the release shows to look.
// A look that finds fewer names than atLeast is broken, and would prove nothing.
func (r release) expectKept(t *testing.T, atLeast int, look func(binary string) surface) {
	t.Helper()
	released, current := look(r.binary), look(aggfwBinary())
	if t.Logf("the release has %d names", len(released)); len(released) < atLeast {
		t.Errorf("want %d at least: %v", atLeast, released)
	}
	for _, name := range slices.Sorted(maps.Keys(released)) {
		if now, kept := current[name]; !kept {
			t.Errorf("%s is gone", name)
		} else if now != released[name] {
			t.Errorf("%s was %s, and is now %s", name, released[name], now)
		}
	}
}

func TestReleaseCommandsAndFlagsRemain(t *testing.T) {
	commandLine := regexp.MustCompile(`(?m)^  ([a-z]+)  +\S`)
	flagLine := regexp.MustCompile(`(?m)^ +(?:(-\w), )?(--[\w-]+)(?:\[\S+\])?( \S+)?  .*?(\(default [^)]*\))?$`)
	theRelease(t).expectKept(t, 80, func(binary string) surface {
		_, listed, _ := strings.Cut(succeed(t, binary, "--help"), "Available Commands:")
		commands := []string{"man"} // hidden
		for _, match := range commandLine.FindAllStringSubmatch(listed, -1) {
			commands = append(commands, match[1])
		}
		s := surface{}
		for _, command := range commands {
			s[command] = "a command"
			for _, match := range flagLine.FindAllStringSubmatch(succeed(t, binary, command, "--help"), -1) {
				name, short := command+" "+match[2], match[1]
				if s[name] = "a switch"; match[3] != "" {
					s[name] = "a flag with a value " + match[4]
				}
				if short != "" {
					s[command+" "+short] = "short for " + match[2]
				}
			}
		}
		return s
	})
}

// uncommentSettings turns on the examples in a shipped YAML file. Prose has one
// space after its #, and a setting none or an indent.
func uncommentSettings(text string) string {
	return regexp.MustCompile(`(?m)^( *)#(\w|  )`).ReplaceAllString(text, "$1$2")
}

func TestReleaseConfigKeysRemain(t *testing.T) {
	r, dir := theRelease(t), t.TempDir()
	succeed(t, r.binary, "init", dir+"/policy")
	writeFile(t, dir+"/opa.yaml", "services: {plane: {url: 'http://127.0.0.1:8181'}}\nbundles: {main: {}}")
	everyKey, err := os.ReadFile("testdata/release/aggfw.yaml")
	check(t, err)
	packaged := r.file(t, "deploy/aggfw.yaml")
	configs := []string{string(everyKey), "policy: {opa_config: opa.yaml}", packaged, uncommentSettings(packaged)}

	tried := strings.Join(configs, "\n")
	for _, row := range regexp.MustCompile("(?m)^\\| (`[a-z][^|]*)").FindAllStringSubmatch(r.file(t, "docs/configuration.md"), -1) {
		for _, key := range regexp.MustCompile("([a-z_]+)`").FindAllStringSubmatch(row[1], -1) {
			if !strings.Contains(tried, key[1]+":") {
				t.Errorf("no config here has the documented key %s", row[1])
			}
		}
	}
	for _, row := range regexp.MustCompile("(?m)^\\| `(\\w+)` \\|[^|]+\\| (report[a-z, ]*) \\|").FindAllStringSubmatch(r.file(t, "docs/anomalies.md"), -1) {
		for response := range strings.SplitSeq(row[2], ", ") {
			configs = append(configs, "anomalies: {"+row[1]+": "+response+"}")
		}
	}
	if len(configs) < 30 {
		t.Errorf("only %d configs: the anomalies were not found", len(configs))
	}
	for _, config := range configs {
		writeFile(t, dir+"/aggfw.yaml", config)
		for _, binary := range []string{r.binary, aggfwBinary()} {
			if _, err := outputIn("", binary, "check", "--config", dir+"/aggfw.yaml"); err != nil {
				t.Errorf("%v for\n%s", err, config)
			}
		}
	}

	n := newNetwork(t, lab.ChainConfig{})
	startGateway(t, n.Gateway, setup{Option: daemonRule, Config: string(everyKey)})
	n.expectJudged()
}

func TestReleaseInitFolderLoadsAndDecidesAsItDid(t *testing.T) {
	r, dir := theRelease(t), filepath.Join(t.TempDir(), "policy")
	succeed(t, r.binary, "init", dir)
	asWritten := r.file(t, "rego/data.yaml")
	for name, data := range map[string]string{"as written": asWritten, "with every example on": uncommentSettings(asWritten)} {
		t.Run(name, func(t *testing.T) {
			writeFile(t, dir+"/data.yaml", data)
			succeed(t, aggfwBinary(), "check", dir)
			succeed(t, aggfwBinary(), "test", dir)
			r.expectKept(t, 100, func(binary string) surface {
				return jsonValues(t, succeed(t, binary, "replay", dir+"/tests/sample.pcap", "--policy", dir, "--json"))
			})
			n := newNetwork(t, lab.ChainConfig{})
			startGateway(t, n.Gateway, setup{Args: []string{"--policy", dir}})
			c := n.connect(lab.IPv4, lab.Socket{MPTCP: true})
			c.exchange(10_000)
			if info, _ := c.info(); info.MPTCP != (data == asWritten) {
				t.Errorf("the client has %+v", info)
			}
		})
	}
}

func TestReleaseKeptBundleStartsAGatewayWithNoServer(t *testing.T) {
	r := theRelease(t)
	n, key, plane := newNetwork(t, lab.ChainConfig{}), bundletest.NewKey(t), new(bundletest.ControlPlane)
	plane.Publish("main", bundletest.Build(t, "r1", bundletest.Stripping("mptcp"), key.Sign()...))
	stopServer := serveBundles(t, n, plane)
	s := fromBundles(t, "keys: {fleet: {algorithm: ES256, key: "+key.Public+"}}\nbundles: {main: {signing: {keyid: fleet}}}")
	s.Binary = r.binary
	g := startGateway(t, n.Gateway, s)
	g.stop()
	stopServer()
	g.restart()
	expectBundle(n, g, "r1", hexMPTCP)
}

func TestReleaseUpgradeUnderLoadFailsNoConnection(t *testing.T) {
	r := theRelease(t)
	bothFailureModes(t, func(t *testing.T, config string, closed bool) {
		for name, tc := range map[string]struct {
			config string
			end    func(*process)
		}{
			"after a stop":           {"", (*process).stop},
			"after a crash":          {"hooks: [forward, input, output]", (*process).kill},
			"with numbers of choice": {"queue: {first: 7, workers: 3, priority: 20, mark_bit: 4, label: 8}", (*process).stop},
		} {
			t.Run(name, func(t *testing.T) {
				s := setup{Option: daemonRule, Segment: `watch contains "web" if input.server.port == 80`, Config: config + tc.config, Binary: r.binary}
				n, g := guarded(t, s)
				var servers []netip.AddrPort
				for _, f := range []lab.Family{lab.IPv4, lab.IPv6, lab.IPv4, lab.IPv6} {
					servers = append(servers, opsEcho(t, n.Server, netip.AddrPortFrom(n.Server.Addr(f), n.freshPort()), lab.Socket{}))
				}
				watched := n.listen(lab.IPv4, 80, lab.Socket{}).connect(lab.Socket{})
				load := startOpsLoad(t, n.Client, lab.Socket{}, func(info lab.Info) error {
					if closed && info.SACK {
						return errors.New("it was not judged")
					}
					return nil
				}, servers...)
				load.advance(100)
				tc.end(g.process)
				g.restart()
				load.advance(100)
				load.stop()
				n.settle()
				before := g.queued()
				if watched.exchange(100_000); g.queued() == before {
					t.Error("a connection that the release watched is no longer watched")
				}
				n.expectJudged()

				s.Binary = ""
				fresh, _ := guarded(t, s)
				if got, want := tableOutline(t, n.Gateway), tableOutline(t, fresh.Gateway); !slices.Equal(got, want) {
					t.Errorf("after the upgrade the kernel has\n%q\nand after a first start\n%q", got, want)
				}
			})
		}
	})
}

// tableOutline lists a host's tables, chains and sets, and where the chains hook in.
func tableOutline(t *testing.T, h *lab.Host) []string {
	t.Helper()
	outline := regexp.MustCompile(`(?m)^\s*((table|chain|set|map) .*\{|type \w+ hook .*)$`).FindAllString(nftOn(t, h, "list ruleset"), -1)
	return slices.Sorted(slices.Values(outline))
}

func TestReleaseTableIsRemovedByCleanup(t *testing.T) {
	n, g := guarded(t, setup{Config: daemonClosed, Binary: theRelease(t).binary})
	if o := runAggfw(t, n.Gateway, "cleanup"); o.Code != 1 {
		t.Errorf("cleanup beside a released gateway that still runs: %+v", o)
	}
	g.kill()
	if o := runAggfw(t, n.Gateway, "cleanup"); o.Code != 0 || nftOn(t, n.Gateway, "list ruleset") != "" {
		t.Fatalf("cleanup left rules behind: %+v", o)
	}
	n.connect(lab.IPv4, lab.Socket{}).exchange(1000)
}
