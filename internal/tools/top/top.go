// Package top is the live view. A model holds all state and turns it into
// lines; Run feeds it reports, keys and the outcomes of requests, and has tcell
// put the lines on the terminal.
package top

import (
	"context"
	"fmt"
	"time"

	"github.com/gdamore/tcell/v2"

	"github.com/shaperd/shaperd/internal/control/socketapi"
	"github.com/shaperd/shaperd/poll"
)

const requestTimeout = 3 * time.Second

// Options say what Run shows.
type Options struct {
	Socket   string
	Interval time.Duration // between updates
	All      bool          // begin with the idle rows shown
}

// Run shows the daemon until the user quits or ctx ends. It fails if the daemon
// cannot be reached at first, and waits for it if it goes away later.
func Run(ctx context.Context, o Options) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	if err := checkTerminal(); err != nil {
		return err
	}
	d := daemon{socketapi.NewClient(o.Socket), poll.NewLocal(o.Socket)}
	defer d.polls.Close()
	first, err := d.control.Status(ctx)
	if err != nil {
		return err
	}
	m := newModel(glyphsFromLocale(), o.All)
	m.report(first, nil)

	screen, err := openScreen()
	if err != nil {
		return err
	}
	defer screen.Fini()
	events := make(chan tcell.Event, 64)
	go screen.ChannelEvents(events, nil)

	// Other goroutines reach the model only through updates.
	updates := make(chan func())
	post := func(update func()) {
		select {
		case updates <- update:
		case <-ctx.Done():
		}
	}
	requests := make(chan request, 16)
	press := func(k *tcell.EventKey) {
		if r := m.press(k); r != nil {
			select {
			case requests <- r:
			default:
				m.notice = "too many requests are waiting"
			}
		}
	}
	go d.work(ctx, o.Interval, requests, m, post)

	for !m.quit {
		if len(events) == 0 { // a paste or a held key is drawn once
			paint(screen, m)
		}
		select {
		case update := <-updates:
			update()
		case event := <-events:
			switch e := event.(type) {
			case *tcell.EventKey:
				press(e)
			case *tcell.EventResize:
				screen.Sync()
			case *tcell.EventError:
				return fmt.Errorf("reading the terminal: %w", e)
			}
		case <-ctx.Done():
			return nil
		}
	}
	return nil
}

type daemon struct {
	control *socketapi.Client
	polls   *poll.Client
}

// A request is what a key asks of the daemon. It returns a line for the user.
type request func(context.Context, daemon) (string, error)

// work makes all calls to the daemon, in order, and follows each request with
// a report that shows its effect.
func (d daemon) work(ctx context.Context, interval time.Duration, requests <-chan request, m *model, post func(func())) {
	ticks := time.NewTicker(interval)
	defer ticks.Stop()
	for {
		tick := false
		select {
		case <-ctx.Done():
			return
		case <-ticks.C:
			tick = true
		case r := <-requests:
			callCtx, cancel := context.WithTimeout(ctx, requestTimeout)
			notice, err := r(callCtx, d)
			cancel()
			if err != nil {
				notice = "failed: " + err.Error()
			}
			post(func() { m.notice = notice })
		}
		s, err := d.control.Status(ctx)
		if tick {
			post(func() { m.report(s, err) })
		} else if err == nil {
			post(func() { m.refresh(s) })
		}
	}
}
