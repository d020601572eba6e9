// Package top is the live view. A model holds all state and turns it into
// lines; Run feeds it reports, keys and the outcomes of requests, and puts the
// lines on the terminal.
package top

import (
	"context"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/shaperd/shaperd/internal/control/socketapi"
	"github.com/shaperd/shaperd/poll"
)

const requestTimeout = 3 * time.Second

// Run shows the daemon on socket, refreshed each interval, until the user
// quits or ctx ends. It fails if the daemon cannot be reached at first, and
// waits for it if it goes away later.
func Run(ctx context.Context, socket string, interval time.Duration) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	if err := checkTerminal(); err != nil {
		return err
	}
	d := daemon{socketapi.NewClient(socket), poll.NewLocal(socket)}
	defer d.polls.Close()
	first, err := d.control.Status(ctx)
	if err != nil {
		return err
	}
	m := newModel(themeFromEnv())
	m.report(first, nil)

	resized := make(chan os.Signal, 1)
	signal.Notify(resized, syscall.SIGWINCH)
	defer signal.Stop(resized)
	screen, err := openTerminal()
	if err != nil {
		return err
	}
	defer screen.close()

	// Other goroutines reach the model only through updates.
	updates := make(chan func())
	post := func(update func()) {
		select {
		case updates <- update:
		case <-ctx.Done():
		}
	}
	requests := make(chan request, 16)
	press := func(k key) {
		if r := m.press(k); r != nil {
			select {
			case requests <- r:
			default:
				m.notice = "too many requests are waiting"
			}
		}
	}
	go func() {
		defer cancel()
		readKeys(os.Stdin, func(k key) { post(func() { press(k) }) })
	}()
	go d.work(ctx, interval, requests, m, post)

	for !m.quit {
		m.width, m.height = screen.size()
		if err := screen.draw(m.lines()); err != nil {
			return err
		}
		select {
		case update := <-updates:
			update()
		case <-resized:
			screen.forget()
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
