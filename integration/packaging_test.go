//go:build packaging

package integration

import (
	"debug/elf"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"

	"aggfw/internal/testbed/lab"
	"aggfw/internal/testbed/testenv"
)

// packagingRun runs a build tool outside the scratch root, for as long as it takes.
func packagingRun(t *testing.T, program string, args ...string) string {
	t.Helper()
	out, err := exec.CommandContext(t.Context(), testenv.Tool(t, program), args...).CombinedOutput()
	if err != nil {
		t.Fatalf("%s %q: %v\n%s", program, args, err, out)
	}
	return string(out)
}

func packagingBuild(t *testing.T, dist string, args ...string) {
	t.Helper()
	packagingRun(t, "make", append([]string{"-C", "..", "DIST=" + dist, "TOOLS=" + filepath.Dir(testenv.Tool(t, "nfpm"))}, args...)...)
}

// An installer has the commands of one way to install.
type installer struct{ prefix, install, upgrade, remove string }

// live takes an installation through its life.
func (in installer) live(r *scratchRoot) {
	t := r.t
	r.sh(in.install)
	if rules := r.sh("nft list ruleset"); rules != "" || r.sh("find /etc/systemd -name 'aggfw*'") != "" {
		t.Errorf("installing has enabled the service, or begun to filter:\n%s", rules)
	}
	r.sh("command -v aggfw; aggfw version", in.prefix+"/bin/aggfw", "OPA")
	r.sh("man aggfw; man aggfw-run", "/etc/aggfw/aggfw.yaml", "--dry-run", "EXAMPLE")
	r.sh("bash -c '. "+in.prefix+"/share/bash-completion/completions/aggfw; complete -p aggfw'", "__start_aggfw")
	r.sh("cat "+in.prefix+"/share/zsh/*/_aggfw "+in.prefix+"/share/fish/vendor_completions.d/aggfw.fish", "#compdef aggfw", "complete -c aggfw")
	r.sh("aggfw check --config /etc/aggfw/aggfw.yaml; aggfw test /etc/aggfw/policy")
	r.sh("cp -r /etc/aggfw/policy /tmp/slip; sed -i 's/^mptcp:/mptpc:/' /tmp/slip/data.yaml; ! aggfw check /tmp/slip 2>&1", "mptpc")
	r.sh("aggfw demo", "mptcp")
	if complaints := r.sh("systemd-analyze verify aggfw.service 2>&1"); complaints != "" {
		t.Errorf("systemd-analyze verify:\n%s", complaints)
	}
	report := r.sh("systemd-analyze security --offline=true aggfw.service")
	level := regexp.MustCompile(`exposure level for aggfw.service: ([\d.]+)`).FindStringSubmatch(report)
	if level == nil {
		t.Fatal(report)
	}
	if exposure, err := strconv.ParseFloat(level[1], 64); err != nil || exposure >= 3 {
		t.Error(report)
	}
	t.Log(level[0])

	// As shipped it only observes, even what the defaults would drop.
	service := r.startService(in.prefix)
	client, _ := r.script(lab.IPv4)
	client.pass(syn(hexMPTCP, "fd04a660"))
	r.sh("aggfw status", "dry run", "agg_malformed 1", "mptcp")
	service.stop()

	r.sh(`sed -i 's/^dry_run: true/dry_run: false/; s/^on_failure: open/on_failure: closed/' /etc/aggfw/aggfw.yaml`)
	writeFile(t, r.dir+"/etc/aggfw/policy/mine.rego", "package aggfw.option\n"+opsStripMPTCP+"\n")
	const settings = "cat /etc/aggfw/aggfw.yaml /etc/aggfw/policy/*.*"
	mine := r.sh(settings)
	service = r.startService(in.prefix)
	enforces := func() {
		t.Helper()
		if info, _ := r.connect(lab.IPv4, lab.Socket{MPTCP: true}).info(); info.MPTCP {
			t.Error("MPTCP got through")
		}
	}
	enforces()

	r.sh(in.upgrade)
	enforces()
	if r.sh(settings) != mine {
		t.Error("the upgrade changed the configuration")
	}
	service.stop()
	enforces() // the packaged config offloads
	queued := syn().data("x")
	client, server := r.script(lab.IPv4)
	client.send(queued)
	server.expectNothing()

	r.sh(in.remove)
	client.pass(queued)
	if rules := r.sh("nft list ruleset"); rules != "" {
		t.Errorf("left in the kernel:\n%s", rules)
	}
	if left := r.added("/usr"); slices.ContainsFunc(left, func(path string) bool { return strings.Contains(path, "aggfw") }) {
		t.Errorf("left on disk: %q", left)
	}
	r.sh("cat /etc/aggfw/aggfw.yaml*", "\non_failure: closed")
}

func TestPackagingDeb(t *testing.T) {
	dist := t.TempDir()
	testenv.Tool(t, "dpkg")
	packagingBuild(t, dist, "deb", "PACKAGE_VERSION=1.0.0")
	packagingBuild(t, dist, "deb", "PACKAGE_VERSION=1.0.0+1.gabc", "ARCHES="+runtime.GOARCH)
	for arch, machine := range map[string]elf.Machine{"amd64": elf.EM_X86_64, "arm64": elf.EM_AARCH64} {
		dir := t.TempDir()
		packagingRun(t, "dpkg", "--extract", dist+"/aggfw_1.0.0_"+arch+".deb", dir)
		binary, err := elf.Open(dir + "/usr/bin/aggfw")
		check(t, err)
		if binary.Machine != machine || binary.Section(".interp") != nil {
			t.Errorf("the binary for %s is for %v, or not static", arch, binary.Machine)
		}
		check(t, binary.Close())
	}
	r := newScratchRoot(t, dist)
	installer{
		prefix: "/usr", install: "dpkg -i /mnt/aggfw_1.0.0_" + runtime.GOARCH + ".deb",
		upgrade: "dpkg --refuse-downgrade -i /mnt/*gabc*.deb; dpkg-query -W aggfw | grep gabc", remove: "dpkg -r aggfw",
	}.live(r)
	// Only the operator's own rule outlives a purge.
	if left := r.sh("dpkg --purge aggfw >/dev/null; find /etc/aggfw -type f"); left != "/etc/aggfw/policy/mine.rego\n" {
		t.Errorf("after a purge: %q", left)
	}
}

func TestPackagingUpgradeSetsTheSchemaAsideOnlyIfThatHelps(t *testing.T) {
	needRelease(t)
	dist, released := t.TempDir(), t.TempDir()
	check(t, checkOutRelease(released))
	packagingBuild(t, dist, "-C", released, "deb", "PACKAGE_VERSION=1.0.0", "ARCHES="+runtime.GOARCH)
	packagingBuild(t, dist, "deb", "PACKAGE_VERSION=1.1.0", "ARCHES="+runtime.GOARCH)
	for name, c := range map[string]struct {
		edit, schema string
		loads        bool
	}{
		"sound settings": {"sed -i '/^mptcp:/{n;s/#//}' data.yaml", "data.json", true},
		"a slip":         {"sed -i 's/^mptcp:/mptpc:/' data.yaml", "data.json.new", true},
		"a broken rule":  {"echo nonsense >mine.rego", "data.json", false},
	} {
		t.Run(name, func(t *testing.T) {
			r := newScratchRoot(t, dist)
			r.sh("dpkg -i /mnt/aggfw_1.0.0_*.deb; cd /etc/aggfw/policy; " + c.edit)
			said := r.sh("dpkg --force-confold -i /mnt/aggfw_1.1.0_*.deb 2>&1")
			schema, loads := r.sh("cd /etc/aggfw/policy/schemas; echo data.json*"), r.start("aggfw check /etc/aggfw/policy").wait().Code == 0
			if schema != c.schema+"\n" || loads != c.loads || strings.Contains(said, "then rename") != strings.HasSuffix(c.schema, ".new") {
				t.Errorf("the schema is in %q, and the policy loads: %t, after\n%s", schema, loads, said)
			}
		})
	}
}

func TestPackagingRPM(t *testing.T) {
	dist := t.TempDir()
	packagingBuild(t, dist, "rpm", "PACKAGE_VERSION=1.0.0")
	packagingBuild(t, dist, "rpm", "PACKAGE_VERSION=1.0.0+1.gabc", "ARCHES="+runtime.GOARCH)
	for _, arch := range []string{"x86_64", "aarch64"} {
		if got := packagingRun(t, "rpm", "--dbpath", t.TempDir(), "-qp", "--qf", "%{ARCH}", dist+"/aggfw-1.0.0-1."+arch+".rpm"); got != arch {
			t.Errorf("the package for %s says %q", arch, got)
		}
	}
	// Debian's rpm wants to be told that this is meant.
	installer{
		prefix: "/usr", install: "rpm --force-debian -i /mnt/aggfw-1.0.0-1.$(uname -m).rpm",
		upgrade: "rpm --force-debian -U /mnt/*gabc*.rpm", remove: "rpm --force-debian -e aggfw",
	}.live(newScratchRoot(t, dist))
}

func TestPackagingMakeInstallFromAClone(t *testing.T) {
	checkout, err := filepath.Abs("..")
	check(t, err)
	if _, err := os.Stat(checkout + "/.git"); err != nil {
		testenv.Missing(t, "a git checkout")
	}
	clone := t.TempDir()
	packagingRun(t, "git", "clone", "file://"+checkout, clone)

	// This builds, and stays within a prefix of one's own.
	t.Setenv("GOFLAGS", os.Getenv("GOFLAGS")+" -buildvcs=auto") // Go's default, which build machines often turn off
	home := t.TempDir()
	packagingRun(t, "make", "-C", clone, "install", "PREFIX="+home)
	commit := packagingRun(t, "git", "-C", clone, "rev-parse", "--short=12", "HEAD")
	if got := packagingRun(t, home+"/bin/aggfw", "version"); !strings.Contains(got, strings.TrimSpace(commit)) {
		t.Errorf("built from %s, but the version is\n%s", commit, got)
	}
	packagingRun(t, home+"/bin/aggfw", "check", "--config", home+"/etc/aggfw/aggfw.yaml")

	// There is no Go on this PATH, as under sudo.
	installer{
		prefix: "/usr/local", install: "make -C /mnt install", upgrade: "make -C /mnt install", remove: "make -C /mnt uninstall",
	}.live(newScratchRoot(t, clone))
}

func TestPackagingInstalledFilesNameTheirOwnPrefix(t *testing.T) {
	stage := t.TempDir()
	packagingRun(t, "make", "-C", "..", "install", "DESTDIR="+stage, "PREFIX=/opt/fw", "SYSCONFDIR=/opt/conf")
	for name, want := range map[string]string{
		"/opt/fw/lib/systemd/system/aggfw.service": "=/opt/fw/bin/aggfw run --config /opt/conf/aggfw/aggfw.yaml",
		"/opt/fw/share/aggfw/keepalived.conf":      `"/opt/fw/bin/aggfw status"`,
		"/opt/fw/share/aggfw/aggfw.yaml":           " /opt/conf/aggfw/aggfw.yaml",
		"/opt/conf/aggfw/aggfw.yaml":               " /opt/conf/aggfw/aggfw.yaml",
	} {
		text, err := os.ReadFile(stage + name)
		if check(t, err); !strings.Contains(string(text), want) || regexp.MustCompile(`/usr/bin/|/etc/`).Match(text) {
			t.Errorf("%s lacks %q, or names a path of the packages", name, want)
		}
	}
}
