package service

import (
	"context"
	"time"

	sd "github.com/coreos/go-systemd/v22/daemon"
)

// notify does nothing unless systemd started the process.
func (s *service) notify(state string) {
	if _, err := sd.SdNotify(false, state); err != nil {
		s.opts.Log.Warn("cannot notify systemd", "error", err)
	}
}

// feedWatchdog tells systemd that all is well for as long as the data path
// answers, and so has a stuck one restarted.
func (s *service) feedWatchdog(ctx context.Context) {
	limit, err := sd.SdWatchdogEnabled(false)
	if err != nil {
		s.opts.Log.Warn("cannot read systemd's watchdog setting", "error", err)
	}
	if limit <= 0 {
		return
	}
	ticks := time.NewTicker(limit / 4)
	defer ticks.Stop()
	for {
		pingCtx, cancel := context.WithTimeout(ctx, limit/2)
		err := s.Ping(pingCtx)
		cancel()
		if err == nil {
			s.notify(sd.SdNotifyWatchdog)
		} else if ctx.Err() == nil {
			s.opts.Log.Error("the data path does not answer", "error", err)
		}
		select {
		case <-ticks.C:
		case <-ctx.Done():
			return
		}
	}
}
