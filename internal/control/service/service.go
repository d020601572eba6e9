// Package service runs a daemon as a process of the system. It owns what lies
// around the data path: the control socket, metrics, SIGHUP, systemd's
// notifications and watchdog, and the runtime's memory limit.
package service

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"runtime/debug"
	"sync"
	"syscall"

	sd "github.com/coreos/go-systemd/v22/daemon"
	"golang.org/x/sync/errgroup"

	"github.com/shaperd/shaperd/internal/control/config"
	"github.com/shaperd/shaperd/internal/control/metrics"
	"github.com/shaperd/shaperd/internal/control/socketapi"
)

// A Daemon is the data path.
type Daemon interface {
	socketapi.Backend
	// Run calls ready once traffic is shaped, and detaches when ctx ends.
	Run(ctx context.Context, ready func()) error
	// Close detaches a daemon that was never run.
	Close() error
	Config() *config.Config
	// Ping returns once every part of the data path has answered.
	Ping(ctx context.Context) error
}

// A Loader reads the config file again.
type Loader = func() (*config.Config, error)

// Options configure Run.
type Options struct {
	Socket string
	Config *config.Config
	Load   Loader // nil if there is no config file
	// Attach makes the daemon, which must call the loader that it is given
	// from within Reload. It is the first step that touches the network.
	Attach func(Loader) (Daemon, error)
	Log    *slog.Logger
}

type service struct {
	Daemon
	opts    Options
	socket  *socketapi.Socket
	metrics *metrics.Server

	reloading sync.Mutex
}

// Run runs a daemon until ctx ends or it fails.
func Run(ctx context.Context, opts Options) (err error) {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	defer signal.Stop(hangups)

	s := &service{opts: opts}
	if s.socket, err = socketapi.Reserve(opts.Socket); err != nil {
		return err
	}
	defer s.socket.Close()
	if err := s.socket.SetGroup(opts.Config.Control.Group); err != nil {
		return err
	}
	var load Loader
	if opts.Load != nil {
		load = s.load
	}
	if s.Daemon, err = opts.Attach(load); err != nil {
		return err
	}
	s.metrics = metrics.NewServer(s.Status, opts.Log)
	defer s.metrics.Close()
	if err := s.apply(opts.Config); err != nil {
		if undo := s.Close(); undo != nil {
			return errors.Join(err, undo)
		}
		return err
	}
	s.warn(opts.Config)
	return s.run(ctx, hangups)
}

func (s *service) run(parent context.Context, hangups <-chan os.Signal) error {
	parent, stop := context.WithCancel(parent)
	defer stop()
	group, ctx := errgroup.WithContext(parent)
	ready := make(chan struct{})
	group.Go(func() error {
		defer stop()
		return s.Run(ctx, sync.OnceFunc(func() { close(ready) }))
	})
	group.Go(func() error {
		select {
		case <-ctx.Done():
			return nil
		case <-ready:
		}
		if err := s.socket.Publish(); err != nil {
			return err
		}
		group.Go(func() error { return socketapi.Serve(ctx, s.socket.Listener(), s, s.opts.Log) })
		group.Go(func() error { s.feedWatchdog(ctx); return nil })
		followHeap(ctx, func() int64 { return s.Config().Limits.Memory })
		s.notify(sd.SdNotifyReady)
		s.opts.Log.Info("ready", "socket", s.opts.Socket)
		debug.FreeOSMemory() // loading BPF leaves megabytes of garbage
		for {
			select {
			case <-hangups:
				_ = s.Reload(ctx) // which logs its failure
			case <-ctx.Done():
				s.notify(sd.SdNotifyStopping)
				s.opts.Log.Info("stopping")
				return nil
			}
		}
	})
	err := group.Wait()
	s.reloading.Lock() // a request's reload may still be using the socket and metrics
	defer s.reloading.Unlock()
	return err
}

// Reload reloads the daemon together with all that lies around it.
func (s *service) Reload(ctx context.Context) error {
	s.reloading.Lock()
	defer s.reloading.Unlock()
	s.notify(sd.SdNotifyReloading + "\n" + sd.SdNotifyMonotonicUsec())
	defer s.notify(sd.SdNotifyReady)

	err := errors.New("there is no config file: shaperd was started with --interface")
	if s.opts.Load != nil {
		err = s.Daemon.Reload(ctx)
	}
	if err != nil {
		s.opts.Log.Error("reload refused, the running config stays", "error", err)
		if undo := s.apply(s.Config()); undo != nil {
			s.opts.Log.Error("cannot return to the running config", "error", undo)
		}
		return err
	}
	s.opts.Log.Info("reloaded")
	s.warn(s.Config())
	return nil
}

// load applies our part of a new config before the daemon sees it, so that a
// port in use or an unknown group refuses the whole file.
func (s *service) load() (*config.Config, error) {
	c, err := s.opts.Load()
	if err != nil {
		return nil, err
	}
	return c, s.apply(c)
}

func (s *service) apply(c *config.Config) error {
	if err := s.metrics.Listen(c.Metrics.Listen); err != nil {
		return fmt.Errorf("metrics.listen: %w", err)
	}
	limitMemory(c.Limits.Memory)
	return s.socket.SetGroup(c.Control.Group)
}

func (s *service) warn(c *config.Config) {
	for _, warning := range c.Warnings() {
		s.opts.Log.Warn("config", "warning", warning)
	}
}
