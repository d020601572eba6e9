// Package daemon runs a pipeline for each interface and relay of a config, and
// what they share: discovery, polls and the answers to control requests.
package daemon

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shaperd/shaperd/internal/control/config"
	"github.com/shaperd/shaperd/internal/control/pollapi"
	"github.com/shaperd/shaperd/internal/control/state"
	"github.com/shaperd/shaperd/internal/core/admission"
	"github.com/shaperd/shaperd/internal/core/discovery"
	"github.com/shaperd/shaperd/internal/core/pipeline"
	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/internal/ports/waiter"
	"github.com/shaperd/shaperd/poll"
	"github.com/shaperd/shaperd/rtps"
)

// Options say what a daemon runs.
type Options struct {
	Config *config.Config
	// Load reads the config again. It is nil if there is no file.
	Load    func() (*config.Config, error)
	Observe bool
	// WaitForInterface makes it no error that an interface does not exist yet.
	WaitForInterface bool
	// StateDir holds what outlives the process, if it is not empty. The control
	// socket's name tells this daemon's files from another's.
	StateDir, Socket string
	Version          string
	Log              *slog.Logger
}

// A Daemon shapes what its config names. Its methods may be called from any goroutine.
type Daemon struct {
	options   Options
	started   time.Duration
	directory *discovery.Table
	polls     *poll.Table
	pollAPI   *pollapi.API
	store     *state.Store // nil if nothing is kept

	config atomic.Pointer[config.Config]
	ports  atomic.Pointer[[]*port]
	warned atomic.Pointer[configWarnings]
	niced  atomic.Bool // the daemon has set its own niceness

	mu       sync.Mutex     // held through each change of the config
	loaded   *config.Config // without the changes made at run time
	running  bool
	listener *pollListener
	stopAsk  func()
}

// New attaches to the host, and diverts nothing until Run. If it fails, the
// host is as it was.
func New(o Options) (*Daemon, error) {
	d := &Daemon{options: o, started: packet.Now(), directory: discovery.NewTable(), loaded: o.Config}
	d.ports.Store(new([]*port))
	d.polls = poll.NewTable(func() {
		for _, p := range *d.ports.Load() {
			p.io.Wake()
		}
	})
	d.pollAPI = pollapi.New(pollapi.Options{
		Table: d.polls, Directory: d.directory, Now: packet.Now, Settle: d.settle, Observe: o.Observe,
		Rule: func(topic string) poll.Rule { return admission.PollRule(new(d.Config().Topic(topic))) },
	})
	if err := d.apply(context.Background(), d.resume()); err != nil {
		d.store.Close()
		return nil, err
	}
	return d, nil
}

// Run shapes traffic until ctx ends, then flushes and detaches. It calls ready
// once traffic is being diverted.
func (d *Daemon) Run(ctx context.Context, ready func()) error {
	d.niced.Store(favourThreads())
	d.mu.Lock()
	d.running = true
	d.saveControllers()
	d.announce(true)
	d.startAll()
	d.mu.Unlock()
	if d.Ping(ctx) == nil {
		ready()
	}
	seconds, stop := waiter.Pulse(time.Second)
	defer stop()
	for {
		select {
		case <-seconds:
			d.expire(ctx)
			d.store.Sync()
			d.mu.Lock()
			d.announce(false)
			d.mu.Unlock()
		case <-ctx.Done():
			return d.Close()
		}
	}
}

// Close detaches from the host. Run calls it.
func (d *Daemon) Close() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.running = false
	d.listener.close()
	d.listener = nil
	d.ask(false)
	defer d.store.Close()
	return stopPorts(*d.ports.Swap(new([]*port)))
}

// startAll starts whatever the config names and is not running yet.
func (d *Daemon) startAll() {
	keepProcessors(len(*d.ports.Load()))
	for _, p := range *d.ports.Load() {
		p.start()
	}
	d.listener.serve(d)
	d.ask(d.Config().Discovery.Ask)
}

// ask starts or stops asking running nodes for their topics.
func (d *Daemon) ask(on bool) {
	switch {
	case on && d.stopAsk == nil:
		d.stopAsk = background(func(ctx context.Context) {
			pulse, stop := waiter.Pulse(packet.DozeTime)
			defer stop()
			err := discovery.Ask(ctx, d.directory, discovery.AskOptions{Interfaces: d.interfaces, Pulse: pulse, Now: packet.Now, Log: d.options.Log})
			if err != nil && ctx.Err() == nil {
				d.options.Log.Warn("nodes that were already running will stay unnamed", "error", err)
			}
		})
	case !on && d.stopAsk != nil:
		d.stopAsk()
		d.stopAsk = nil
	}
}

// background runs f until the returned function is called, which waits for it.
func background(f func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var wg sync.WaitGroup
	wg.Go(func() { f(ctx) })
	return func() {
		cancel()
		wg.Wait()
	}
}

func (d *Daemon) interfaces() (names []string) {
	for _, i := range d.Config().Interfaces {
		names = append(names, i.Name)
	}
	return names
}

// expire forgets the nodes that have left, and their polls.
func (d *Daemon) expire(ctx context.Context) {
	now := packet.Now()
	d.directory.Expire(now)
	sentTo := map[admission.Subscription]bool{}
	filtering := len(d.Config().Topics) > 0 || d.polls.Any() // else an idle pipeline may sleep on
	if filtering && d.each(ctx, func(p *port) { p.pipeline.Subscriptions(sentTo) }) != nil {
		return
	}
	d.polls.Expire(now, func(topic string, addr netip.Addr) bool {
		return sentTo[admission.Subscription{Topic: topic, Addr: addr}] || d.directory.Subscribed(topic, addr)
	}, func(publisher rtps.GUID) bool {
		_, ok := d.directory.Writer(publisher)
		return ok
	})
}

// each runs f on the goroutine of each pipeline in turn. After an error, f may
// still be running, so what it writes must not be read.
func (d *Daemon) each(ctx context.Context, f func(*port)) error {
	for _, p := range *d.ports.Load() {
		if err := p.pipeline.Do(ctx, func() { f(p) }); err != nil && !errors.Is(err, pipeline.ErrStopped) {
			return err
		}
	}
	return nil
}

// Ping returns once every pipeline has answered.
func (d *Daemon) Ping(ctx context.Context) error { return d.each(ctx, func(*port) {}) }

// Config returns the config in force, which the caller must not change.
func (d *Daemon) Config() *config.Config { return d.config.Load() }

// PollHandler serves the poll routes of the control socket.
func (d *Daemon) PollHandler() http.Handler { return d.pollAPI.Local() }
