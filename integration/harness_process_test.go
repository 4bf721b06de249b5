package integration

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"aggfw/internal/daemon/admin"
	"aggfw/internal/testbed/lab"
	"aggfw/internal/testbed/testenv"
	"aggfw/internal/tool/demo"
)

// A transcript is what a process has written so far.
type transcript struct{ testenv.Buffer }

// lines returns the finished lines that contain every one of the parts.
func (t *transcript) lines(parts ...string) []string {
	var found []string
next:
	for line := range strings.Lines(t.String()) {
		for _, part := range parts {
			if !strings.Contains(line, part) {
				continue next
			}
		}
		if line, finished := strings.CutSuffix(line, "\n"); finished {
			found = append(found, line)
		}
	}
	return found
}

// A process is a program that runs on a lab host, at most until the test ends.
// A report from the race detector fails the test.
type process struct {
	Cmd            *exec.Cmd
	Stdout, Stderr transcript

	tb     testing.TB
	exited chan struct{}
}

// startProcess starts cmd on a host.
func startProcess(tb testing.TB, h *lab.Host, cmd *exec.Cmd) *process {
	tb.Helper()
	p := &process{Cmd: cmd, tb: tb, exited: make(chan struct{})}
	if cmd.Stdout == nil {
		cmd.Stdout = &p.Stdout
	}
	cmd.Stderr, cmd.WaitDelay = &p.Stderr, 5*time.Second
	check(tb, h.Start(cmd))
	go func() {
		defer close(p.exited)
		_ = cmd.Wait() // wait reads the outcome from ProcessState
	}()
	tb.Cleanup(func() {
		p.kill()
		stderr := p.Stderr.String()
		if strings.Contains(stderr, "WARNING: DATA RACE") {
			tb.Errorf("%s has a data race", cmd)
		}
		if tb.Failed() && stderr != "" {
			tb.Logf("stderr of %s on %s:\n%s", cmd, h.Name, stderr[max(0, len(stderr)-16<<10):])
		}
	})
	return p
}

// aggfwCommand returns a command line of the binary under test.
func aggfwCommand(args ...string) *exec.Cmd {
	cmd := exec.Command(aggfwBinary(), args...)
	// The race detector would otherwise sleep for a second at each exit.
	cmd.Env = append(os.Environ(), "GORACE=atexit_sleep_ms=0")
	return cmd
}

// An outcome is what a finished process left. Code is -1 after a fatal signal.
type outcome struct {
	Stdout, Stderr string
	Code           int
}

// runAggfw runs aggfw on a host to its end.
func runAggfw(tb testing.TB, h *lab.Host, args ...string) outcome {
	tb.Helper()
	return startProcess(tb, h, aggfwCommand(args...)).wait()
}

// runOn runs a program on a host, expects success, and returns its output.
func runOn(tb testing.TB, h *lab.Host, program string, args ...string) string {
	tb.Helper()
	o := startProcess(tb, h, exec.Command(program, args...)).wait()
	if o.Code != 0 {
		tb.Fatalf("%s %q: exit code %d", program, args, o.Code)
	}
	return o.Stdout
}

func (p *process) pid() int { return p.Cmd.Process.Pid }

func (p *process) running() bool {
	select {
	case <-p.exited:
		return false
	default:
		return true
	}
}

func (p *process) signal(s syscall.Signal) {
	p.tb.Helper()
	check(p.tb, p.Cmd.Process.Signal(s))
}

// wait waits for the process to end by itself.
func (p *process) wait() outcome {
	p.tb.Helper()
	select {
	case <-p.exited:
	case <-time.After(2 * patience):
		p.tb.Fatalf("%s did not end", p.Cmd)
	}
	return outcome{p.Stdout.String(), p.Stderr.String(), p.Cmd.ProcessState.ExitCode()}
}

// stop sends SIGTERM and expects a clean exit.
func (p *process) stop() {
	p.tb.Helper()
	p.signal(syscall.SIGTERM)
	if code := p.wait().Code; code != 0 {
		p.tb.Fatalf("%s: exit code %d after SIGTERM", p.Cmd, code)
	}
}

// kill ends the process as a crash would.
func (p *process) kill() {
	_ = p.Cmd.Process.Kill() // it may have ended already
	<-p.exited
}

// waitLog waits for a line on stderr with all the parts, and returns the first.
func (p *process) waitLog(parts ...string) string {
	p.tb.Helper()
	return p.waitLines(&p.Stderr, 1, parts...)[0]
}

// waitLines waits until Stdout or Stderr has n lines with all the parts.
func (p *process) waitLines(t *transcript, n int, parts ...string) (lines []string) {
	p.tb.Helper()
	eventually(p.tb, "a line with "+strings.Join(parts, " and "), func() bool {
		p.tb.Helper()
		running := p.running()
		if lines = t.lines(parts...); len(lines) < n && !running {
			p.tb.Fatalf("%s ended (%s) with %d of %d lines with %q", p.Cmd, p.Cmd.ProcessState, len(lines), n, parts)
		}
		return len(lines) >= n
	})
	return lines
}

// A setup is how a gateway is started. All of it is optional.
type setup struct {
	// Policy is the text of one Rego file. Option and Segment are rules for the
	// packages aggfw.option and aggfw.segment, without the package line.
	Policy, Option, Segment string
	// Files are further files for the policy folder, by name.
	Files map[string]string
	// Config is the text of the config file.
	Config string
	// Args and Env are added to the command line and the environment.
	Args, Env []string
	// Binary is started in place of the one under test, until a restart.
	Binary string
}

// A gateway is a running "aggfw run".
type gateway struct {
	*process
	Host *lab.Host
	// PolicyDir holds policy.rego, option.rego, segment.rego and setup.Files.
	// It and ConfigFile are passed only if the setup has something for them.
	PolicyDir, ConfigFile, Socket string

	counted admin.Counts // at the last expectCounted
}

// startGateway starts a gateway on a host and waits until it is enforcing.
func startGateway(tb testing.TB, h *lab.Host, s setup) *gateway {
	tb.Helper()
	g := launchGateway(tb, h, s)
	g.waitReady()
	return g
}

var kernelTakesEdits = sync.OnceValues(func() (bool, error) { return demo.KernelTakesEdits(context.Background()) })

// launchGateway starts a gateway that may never become ready.
func launchGateway(tb testing.TB, h *lab.Host, s setup) *gateway {
	tb.Helper()
	takesEdits, err := kernelTakesEdits()
	check(tb, err)
	if !takesEdits {
		testenv.Missing(tb, "root: in a user namespace this kernel discards the packets that a gateway edits")
	}
	// A test's own directory has too long a name for a socket.
	dir, err := os.MkdirTemp("", "gw") //nolint:usetesting // see above
	check(tb, err)
	tb.Cleanup(func() { os.RemoveAll(dir) })
	check(tb, os.Chmod(dir, 0o755))
	g := &gateway{
		Host: h, PolicyDir: filepath.Join(dir, "policy"),
		ConfigFile: filepath.Join(dir, "aggfw.yaml"), Socket: filepath.Join(dir, "aggfw.sock"),
	}
	cmd := aggfwCommand("run", "--socket", g.Socket)
	if s.Binary != "" {
		cmd.Path = s.Binary
	}
	if s.writePolicy(tb, g.PolicyDir) {
		cmd.Args = append(cmd.Args, "--policy", g.PolicyDir)
	}
	if s.Config != "" {
		writeFile(tb, g.ConfigFile, s.Config)
		cmd.Args = append(cmd.Args, "--config", g.ConfigFile)
	}
	cmd.Args, cmd.Env = append(cmd.Args, s.Args...), append(cmd.Env, s.Env...)
	g.process = startProcess(tb, h, cmd)
	return g
}

// writePolicy writes the setup's policy files, and reports whether it has any.
func (s setup) writePolicy(tb testing.TB, dir string) bool {
	tb.Helper()
	if s.Policy != "" {
		writeFile(tb, filepath.Join(dir, "policy.rego"), s.Policy)
	}
	if s.Option != "" {
		writeFile(tb, filepath.Join(dir, "option.rego"), "package aggfw.option\n\n"+s.Option+"\n")
	}
	if s.Segment != "" {
		writeFile(tb, filepath.Join(dir, "segment.rego"), "package aggfw.segment\n\n"+s.Segment+"\n")
	}
	for name, text := range s.Files {
		writeFile(tb, filepath.Join(dir, name), text)
	}
	return s.Policy+s.Option+s.Segment != "" || len(s.Files) > 0
}

// writeFile replaces a file in one step, so that a watcher never reads half of it.
func writeFile(tb testing.TB, path, text string) {
	tb.Helper()
	check(tb, os.MkdirAll(filepath.Dir(path), 0o755))
	check(tb, os.WriteFile(path+".tmp", []byte(text), 0o644))
	check(tb, os.Rename(path+".tmp", path))
}

func (g *gateway) waitReady() {
	g.tb.Helper()
	eventually(g.tb, "the gateway to be ready", func() bool {
		g.tb.Helper()
		if !g.running() {
			g.tb.Fatalf("the gateway ended: %s", g.Cmd.ProcessState)
		}
		return len(g.Stderr.lines("msg=ready"))+len(g.Stderr.lines(`"msg":"ready"`)) > 0
	})
}

// restart starts the same command line again, after stop or kill.
func (g *gateway) restart() {
	g.tb.Helper()
	g.relaunch()
	g.waitReady()
}

// relaunch is restart for a gateway that may never become ready.
func (g *gateway) relaunch() {
	g.tb.Helper()
	cmd := aggfwCommand(g.Cmd.Args[1:]...)
	cmd.Env = g.Cmd.Env
	g.process, g.counted = startProcess(g.tb, g.Host, cmd), nil
}

// aggfw runs a command such as "status" against the gateway's socket.
func (g *gateway) aggfw(args ...string) outcome {
	g.tb.Helper()
	return runAggfw(g.tb, g.Host, append(args, "--socket", g.Socket)...)
}

// queued returns the kernel's count of the packets handed to this process.
func (g *gateway) queued() int {
	g.tb.Helper()
	s, err := g.Host.QueueStats()
	check(g.tb, err)
	return s.Queued
}
