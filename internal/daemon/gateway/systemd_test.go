package gateway

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// listenAsSystemd returns a function that returns the messages so far.
func listenAsSystemd(t *testing.T) (heard func() string) {
	t.Chdir(t.TempDir()) // for a short path
	systemd, err := net.ListenUnixgram("unixgram", &net.UnixAddr{Name: "notify"})
	check(t, err)
	t.Cleanup(func() { systemd.Close() })
	t.Setenv("NOTIFY_SOCKET", filepath.Join("/proc/self/cwd", "notify"))
	return func() (got string) {
		notify(slog.Default(), "END")
		check(t, systemd.SetDeadline(time.Now().Add(time.Minute)))
		for message := make([]byte, os.Getpagesize()); !strings.HasSuffix(got, "END "); {
			n, err := systemd.Read(message)
			check(t, err)
			got += string(message[:n]) + " "
		}
		return strings.TrimSuffix(got, "END ")
	}
}

func TestOnlyAReloadPingsTheWatchdogAfterAskingForTime(t *testing.T) {
	heard := listenAsSystemd(t)
	askForTime(slog.Default(), time.Second)
	askForTimeToReload(slog.Default(), 2*time.Second)
	if got := heard(); got != "EXTEND_TIMEOUT_USEC=1000000 EXTEND_TIMEOUT_USEC=2000000 WATCHDOG=1 " {
		t.Errorf("systemd heard %q", got)
	}
}

func TestWatchdogIsFedOnlyWhileHealthy(t *testing.T) {
	heard := listenAsSystemd(t)
	t.Setenv("WATCHDOG_USEC", "4000")
	t.Setenv("WATCHDOG_PID", "")

	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	stuck := errors.New("stuck")
	answers := []error{nil, stuck, stuck, stuck, nil, nil}
	var logged strings.Builder
	log := slog.New(slog.NewTextHandler(&logged, nil))
	watchHealth(ctx, log, func() (answer error) {
		if len(answers) == 0 {
			cancel()
			return nil
		}
		answer, answers = answers[0], answers[1:]
		return answer
	})
	if got := heard(); got != strings.Repeat("WATCHDOG=1 ", 3) {
		t.Errorf("systemd heard %q", got)
	}
	if text := logged.String(); strings.Count(text, "msg=unhealthy error=stuck") != 1 || strings.Count(text, "healthy again") != 1 {
		t.Errorf("logged %q", text)
	}
}
