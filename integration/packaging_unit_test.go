//go:build packaging

package integration

import (
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"

	"aggfw/internal/testbed/lab"
)

// networkUnit stands in for a network manager, and notes what it found at its start.
const networkUnit = `[Unit]
DefaultDependencies=no
After=network-pre.target
Before=multi-user.target
[Service]
Type=oneshot
ExecStart=sh -c 'nft list tables >/run/tables-before-network'
[Install]
WantedBy=multi-user.target
`

func TestPackagingUnitUnderSystemd(t *testing.T) {
	dist := t.TempDir()
	packagingBuild(t, dist, "deb", "PACKAGE_VERSION=1.1.0", "ARCHES="+runtime.GOARCH)
	c := bootContainer(t, dist)
	c.sh("dpkg -i /mnt/*.deb")
	if state := c.property("ActiveState"); state != "inactive" {
		t.Errorf("installing left the unit %s", state)
	}

	t.Log("start")
	c.sh("systemctl enable --now aggfw; aggfw status; systemctl status aggfw", "ready", "on_failure open, dry run")
	c.enforce()
	c.sh("systemctl reload aggfw; aggfw status", "has changed (dry_run, on_failure)")
	c.sh("systemctl restart aggfw")
	c.expectJudged()
	c.sh("aggfw doctor", "ok: ")

	t.Log("a finding, from within the unit's sandbox")
	c.sh("iptables-nft -A FORWARD -p tcp --dport 1 -j SYNPROXY")
	eventually(t, "the journal", func() bool { return strings.Contains(c.sh("journalctl --unit aggfw"), "check=synproxy") })
	c.sh("iptables-nft -F")

	t.Log("reload")
	pid := c.property("MainPID")
	c.writeRule(daemonRule + "\n" + opsClamp(1200))
	c.sh("systemctl reload aggfw")
	if mss := opsForwardedMSS(c.network); mss != 1200 || c.property("MainPID") != pid {
		t.Errorf("MSS %d from process %s, after a reload of %s", mss, c.property("MainPID"), pid)
	}

	t.Log("a reload and a start that compile for longer than the unit waits")
	writeFile(t, c.dir+"/etc/systemd/system/aggfw.service.d/brief.conf", "[Service]\nTimeoutStartSec=2\n")
	c.sh("systemctl daemon-reload")
	c.writeRule(daemonRule + "\n" + `strip contains "slow" if { input.tcp.layout == "mss"; input.phase == "syn"; ` + offloadSlow + " }")
	c.sh("systemctl reload aggfw && systemctl restart aggfw && aggfw status", "INCOMPLETE", "policy.timeout")
	c.writeRule(daemonRule)
	c.sh("rm /etc/systemd/system/aggfw.service.d/brief.conf; systemctl daemon-reload; systemctl reload aggfw")
	pid = c.property("MainPID")

	t.Log("the watchdog")
	c.sh("kill -STOP " + pid)
	c.waitRestart(pid)
	c.sh("journalctl --unit aggfw", "Watchdog timeout")
	c.expectJudged()

	t.Log("a bad policy")
	pid, revision := c.property("MainPID"), c.status().Policy.Revision
	c.writeRule(`strip contains "x" if input.option.nmae == "mss"`)
	expectLastGood := func() {
		t.Helper()
		if p := c.status().Policy; !p.Stale || p.Revision != revision || !strings.Contains(p.Error, "mine.rego:2") {
			t.Errorf("want revision %s, stale: %+v", revision, p)
		}
		c.expectJudged()
	}
	c.sh("if systemctl reload aggfw; then exit 1; fi")
	expectLastGood()
	c.sh("kill -KILL " + pid)
	c.waitRestart(pid)
	expectLastGood()

	t.Log("a boot, with that policy and a metrics address that is not up")
	writeFile(t, c.dir+"/etc/systemd/system/network.service", networkUnit)
	c.sh("systemctl enable network; sed -i 's/127.0.0.1:9464/192.0.2.99:9464/' /etc/aggfw/aggfw.yaml")
	c.halt()
	c.boot()
	c.sh("cat /run/tables-before-network; aggfw status", "table inet aggfw", "metrics.listen")
	expectLastGood()

	t.Log("a boot with a bad config, and then with the manual's way to keep the network down")
	c.sh("echo 'on_failur: closed' >>/etc/aggfw/aggfw.yaml")
	c.halt()
	c.boot()
	if tables := c.sh("cat /run/tables-before-network"); tables != "" {
		t.Errorf("the kernel had %s", tables)
	}
	writeFile(t, c.dir+"/etc/systemd/system/network.service.d/aggfw.conf", manualsDropIn(t))
	c.halt()
	c.boot()
	c.sh("test ! -e /run/tables-before-network; sed -i '$d' /etc/aggfw/aggfw.yaml")
	c.waitRestart("0")
	c.sh("systemctl start network; cat /run/tables-before-network", "table inet aggfw")

	t.Log("a stop, and removal")
	c.sh("systemctl stop aggfw; aggfw status 2>&1 || true", "by the offloaded rules of its last policy", "blocks every other new TCP connection")
	c.sh("dpkg --purge aggfw; test ! -e /var/lib/aggfw")
	c.connect(lab.IPv4, lab.Socket{}).exchange(1000)
}

// manualsDropIn returns the drop-in that the manual gives for a network manager.
func manualsDropIn(t *testing.T) string {
	pages, err := filepath.Glob("../docs/*.md")
	check(t, err)
	for _, page := range pages {
		text, err := os.ReadFile(page)
		check(t, err)
		if line := regexp.MustCompile(`ExecStartPre=.*aggfw.*`).Find(text); line != nil {
			return "[Service]\n" + string(line) + "\n"
		}
	}
	t.Fatal("the manual has no drop-in with ExecStartPre")
	return ""
}
