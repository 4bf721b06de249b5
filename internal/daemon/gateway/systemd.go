package gateway

import (
	"context"
	"fmt"
	"log/slog"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"
	"golang.org/x/sys/unix"
)

// notify tells systemd of a change, if systemd started the gateway.
func notify(log *slog.Logger, state string) {
	if _, err := daemon.SdNotify(false, state); err != nil {
		log.Warn("cannot notify systemd", "error", err)
	}
}

// askForTime keeps systemd from ending a start or a reload that is still at work.
func askForTime(log *slog.Logger, more time.Duration) {
	notify(log, fmt.Sprint("EXTEND_TIMEOUT_USEC=", more.Microseconds()))
}

// askForTimeToReload leaves the watchdog running. systemd puts that off too, until the next ping,
// which a gateway that hangs in the reload never sends. During a start a ping would set it going.
func askForTimeToReload(log *slog.Logger, more time.Duration) {
	askForTime(log, more)
	notify(log, daemon.SdNotifyWatchdog)
}

// reloadingState has the time stamp that Type=notify-reload needs.
func reloadingState() string {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // this clock always exists
	return fmt.Sprintf("%s\nMONOTONIC_USEC=%d", daemon.SdNotifyReloading, now.Nano()/1000)
}

// watchHealth logs each change of health until ctx ends, and pings systemd's
// watchdog for as long as the gateway is healthy.
func watchHealth(ctx context.Context, log *slog.Logger, health func() error) {
	interval := time.Second
	watchdog, err := daemon.SdWatchdogEnabled(false)
	if err != nil {
		log.Warn("no watchdog", "error", err)
	} else if watchdog != 0 {
		interval = min(interval, max(watchdog/4, time.Millisecond))
	}
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for wasHealthy := true; ; {
		problem := health()
		switch {
		case ctx.Err() != nil:
			return
		case problem != nil && wasHealthy:
			log.Error("unhealthy", "error", problem)
		case problem == nil && !wasHealthy:
			log.Info("healthy again")
		}
		if wasHealthy = problem == nil; wasHealthy && watchdog != 0 {
			notify(log, daemon.SdNotifyWatchdog)
		}
		select {
		case <-ctx.Done():
		case <-ticker.C:
		}
	}
}
