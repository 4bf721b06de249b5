//go:build vm

package integration

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"

	"aggfw/internal/testbed/testenv"
)

// vmTests are the core of this package: the daemon, and real kernels at both ends.
// AGGFW_VM_RUN names others.
const vmTests = "^Test(Daemon|Kernels|Linux|Strip|Reject|Watch|SignedBGP|BulkUpload|AClamp|LargeOffloaded|ASimultaneousOpen|TheWireCannotTell|" +
	"Offload(Takes|Holds|Keeps|Is|InA|Judges|Lists|Tells|QueuesA|Past|Stops|Remembers)|" + // an emulated guest cannot compile all shipped policies in time
	"Neighbour(WireGuard|VRF|Flowtable|Flush|Bridge|Routes|Rerouting|Router|Split))"

// vmRequired always run, and must pass: other kernels skip them, or take another path.
var vmRequired = []string{
	"TestDaemonReportsTheSteeringThatTheKernelTook", "TestDoctorNamesAFlowtable", "TestDoctorNamesABridgeWithVLANs",
	"TestDoctorSaysWhetherTheKernelCanProtect", "TestDoctorNamesASavedRuleset",
}

// vmInit is the guest's first process. Modules load on demand, as on a real
// machine, so hiding one shows what a gateway says on a kernel that lacks it.
const vmInit = `#!/bin/busybox sh
/bin/busybox --install -s /bin
export PATH=/usr/bin:/bin:/sbin CI=true AGGFW_BIN=/aggfw AGGFW_STEERING=native
mount -t proc proc /proc
mount -t sysfs sys /sys
mount -t devtmpfs dev /dev
ln -s /bin/modprobe /sbin/modprobe
modprobe -a veth tun bridge br_netfilter
uname -sr

# without MODULE TEXT: a gateway on a kernel without the module says TEXT, and
# doctor names the module beforehand.
without() {
	file=$(find /lib/modules -name "$1.ko*")
	mv "$file" /hidden
	/aggfw doctor >/tmp/foretold
	timeout 120 /aggfw run --socket /tmp/socket 2>/tmp/said
	code=$?
	mv /hidden "$file"
	cat /tmp/foretold /tmp/said
	grep -q "kernel module $1" /tmp/foretold && [ $code = 1 ] && grep -q "$2" /tmp/said && [ -z "$(nft list ruleset)" ]
}

without nfnetlink_queue 'has no NFQUEUE' &&
	without nft_queue 'load the module nft_queue' &&
	without nft_hash 'needs the modules' &&
	! /aggfw doctor | grep 'kernel module' &&
	/queue.test -test.v &&
	/integration.test -test.v -test.run "$(cat /run.pattern)"
echo "the guest's result: $?"
poweroff -f
`

const (
	vmPackage = "linux-image-cloud-amd64"
	// vmKernelEnv names an unpacked kernel package to use in place of that one.
	vmKernelEnv = "AGGFW_VM_KERNEL"
	vmErrorEnv  = "AGGFW_VM_ERROR"
)

// The tests themselves have no network, so what they need is fetched before.
func init() {
	if os.Getenv(isolatedEnv) != "" {
		return
	}
	_, err := vmOutput("", "go", "list", "-deps", "-test", "aggfw/queue")
	kernel := os.Getenv(vmKernelEnv)
	if err == nil && kernel == "" {
		kernel, err = fetchKernel()
	}
	if os.Setenv(vmKernelEnv, kernel); err != nil {
		os.Setenv(vmErrorEnv, err.Error())
	}
}

func vmOutput(dir, program string, args ...string) (string, error) {
	cmd := exec.Command(program, args...)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), "CGO_ENABLED=0", "LC_ALL=C")
	out, err := cmd.CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("%s: %w\n%s", cmd, err, out)
	}
	return string(out), nil
}

// fetchKernel unpacks the kernel into the user's cache, and installs nothing.
func fetchKernel() (string, error) {
	depends, err := vmOutput("", "apt-cache", "depends", vmPackage)
	name := regexp.MustCompile(`Depends: (linux-image-\S+)`).FindStringSubmatch(depends)
	if name == nil {
		return "", errors.Join(errors.New("apt does not know "+vmPackage+"; run apt-get update"), err)
	}
	cache, err := os.UserCacheDir()
	if err != nil {
		cache = os.TempDir()
	}
	dir := filepath.Join(cache, "aggfw", name[1])
	if _, err := os.Stat(dir); err == nil {
		return dir, nil
	}
	if err := os.MkdirAll(filepath.Dir(dir), 0o755); err != nil {
		return "", err
	}
	work, err := os.MkdirTemp(filepath.Dir(dir), "fetch")
	if err != nil {
		return "", err
	}
	defer os.RemoveAll(work)
	const script = `apt-get -o Acquire::Retries=3 download "$0" && dpkg -x ./*.deb unpacked && mv -T unpacked "$1"`
	_, err = vmOutput(work, "sh", "-c", script, name[1], dir)
	return dir, err
}

// TestVM runs the tests on Debian's stock kernel, which has the native queue
// expression. The guest has no network device, and needs no KVM.
func TestVM(t *testing.T) {
	qemu := testenv.Tool(t, "qemu-system-x86_64")
	if runtime.GOARCH != "amd64" {
		testenv.Missing(t, "an amd64 machine, whose programs the guest borrows")
	} else if cause := os.Getenv(vmErrorEnv); cause != "" {
		testenv.Missing(t, "Debian's kernel: "+cause)
	}
	kernel := os.Getenv(vmKernelEnv)
	images, err := filepath.Glob(filepath.Join(kernel, "boot/vmlinuz-*"))
	if check(t, err); len(images) != 1 {
		t.Fatalf("%s has the kernels %q, want one", kernel, images)
	}
	root := vmRoot{t, t.TempDir()}
	root.furnish()
	root.addModules(kernel, strings.TrimPrefix(filepath.Base(images[0]), "vmlinuz-"))
	initramfs := filepath.Join(t.TempDir(), "initramfs")
	root.run("sh", "-c", `find . | "$0" -o -H newc -R 0:0 >"$1"`, testenv.Tool(t, "cpio"), initramfs)

	ctx, cancel := context.WithTimeout(t.Context(), 45*time.Minute)
	defer cancel()
	// With a thread for each CPU, QEMU 7.2 can keep running code that the kernel has
	// since patched, as it does when a netfilter hook comes or goes. The guest then hangs.
	guest := exec.CommandContext(ctx, qemu, "-accel", "tcg,thread=single", "-smp", "2", "-m", "2048", "-nic", "none",
		"-display", "none", "-monitor", "none", "-serial", "stdio", "-no-reboot",
		"-kernel", images[0], "-initrd", initramfs, "-append", "console=ttyS0 quiet panic=-1 mitigations=off no_timer_check")
	guest.Stderr, guest.SysProcAttr = os.Stderr, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	runtime.LockOSThread() // the death signal comes when this thread ends
	defer runtime.UnlockOSThread()
	console, err := guest.StdoutPipe()
	check(t, err)
	check(t, guest.Start())
	var said strings.Builder
	for lines := bufio.NewScanner(console); lines.Scan(); {
		if fmt.Fprintln(&said, lines.Text()); !strings.HasPrefix(lines.Text(), "=== ") {
			fmt.Println("guest:", lines.Text())
		}
	}
	check(t, guest.Wait())
	if !strings.Contains(said.String(), "the guest's result: 0") {
		t.Fatalf("the guest failed:\n%s", failuresIn(said.String()))
	}
	for _, name := range vmRequired {
		if !strings.Contains(said.String(), "--- PASS: "+name) {
			t.Errorf("%s did not pass in the guest", name)
		}
	}
}

// failuresIn picks what the failed tests printed out of the guest's console, so that the
// end of a long log has the cause. If no test failed, the cause is in the last lines.
func failuresIn(console string) string {
	var failures, sinceLastResult string
	for line := range strings.Lines(console) {
		switch {
		case strings.HasPrefix(line, "--- FAIL"):
			failures, sinceLastResult = failures+sinceLastResult+line, ""
		case strings.HasPrefix(line, "--- "):
			sinceLastResult = ""
		case !strings.HasPrefix(line, "=== ") && !strings.HasPrefix(strings.TrimSpace(line), "--- PASS"):
			sinceLastResult += line
		}
	}
	return cmp.Or(failures, sinceLastResult)
}

// A vmRoot is the folder that becomes the guest's initramfs.
type vmRoot struct {
	t   *testing.T
	dir string
}

func (r vmRoot) run(program string, args ...string) string {
	r.t.Helper()
	out, err := vmOutput(r.dir, program, args...)
	check(r.t, err)
	return out
}

func (r vmRoot) copy(from, to string) {
	r.t.Helper()
	r.run("install", "-D", from, filepath.Join(r.dir, to))
}

func (r vmRoot) furnish() {
	t := r.t
	r.run("mkdir", "proc", "sys", "dev", "run", "sbin", "etc")
	r.run("mkdir", "-m", "1777", "tmp")
	check(t, os.Chmod(r.dir, 0o755))
	check(t, os.WriteFile(filepath.Join(r.dir, "init"), []byte(vmInit), 0o755))
	writeFile(t, filepath.Join(r.dir, "etc/protocols"), "tcp 6 TCP\nudp 17 UDP\n")
	writeFile(t, filepath.Join(r.dir, "run.pattern"), "^("+strings.Join(vmRequired, "|")+")|"+cmp.Or(os.Getenv("AGGFW_VM_RUN"), vmTests))
	r.copy(aggfwBinary(), "aggfw")
	for _, name := range []string{"queue", "integration"} {
		_, err := vmOutput("", "go", "test", "-c", "-ldflags=-w", "-o", filepath.Join(r.dir, name+".test"), "aggfw/"+name)
		check(t, err)
	}
	for name, to := range map[string]string{"busybox": "bin", "nft": "usr/bin", "setpriv": "usr/bin", "ip": "usr/bin", "wg": "usr/bin"} {
		program := testenv.Tool(t, name)
		r.copy(program, filepath.Join(to, name))
		libraries, _ := vmOutput("", "ldd", program) // it fails for a static program
		for _, library := range regexp.MustCompile(`/\S+`).FindAllString(libraries, -1) {
			r.copy(library, library)
		}
	}
}

// addModules adds those for netfilter, the lab's links and its tunnels.
func (r vmRoot) addModules(kernel, version string) {
	t, busybox := r.t, testenv.Tool(r.t, "busybox")
	wanted := regexp.MustCompile(`/kernel/((net/(.*netfilter|bridge|802|llc)/.*|.*(udp_tunnel|_diag)|drivers/net/(veth|tun|vrf|wireguard/.*)|.*(crc32|curve25519|chacha|poly1305|blake2s).*)\.ko(\.xz)?)$`)
	check(t, filepath.WalkDir(kernel, func(path string, _ fs.DirEntry, err error) error {
		if match := wanted.FindStringSubmatch(path); match != nil {
			to := filepath.Join("lib/modules", version, "kernel", match[1])
			if r.copy(path, to); strings.HasSuffix(to, ".xz") {
				r.run(busybox, "unxz", to)
			}
		}
		return err
	}))
	r.run(busybox, "depmod", "-b", r.dir, version)
}
