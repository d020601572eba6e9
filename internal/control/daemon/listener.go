package daemon

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"syscall"
)

// A pollListener is the socket of poll.listen. A nil one is none.
type pollListener struct {
	address  string
	listener net.Listener
	stop     func() // nil until it serves
}

// replacement returns the listener for an address: l itself if it has that.
func (l *pollListener) replacement(address string) (*pollListener, error) {
	if address == "" {
		return nil, nil
	}
	if l != nil && l.address == address {
		return l, nil
	}
	listener, err := net.Listen("tcp", address)
	if errors.Is(err, syscall.EADDRINUSE) && l != nil && portOf(l.address) == portOf(address) {
		// It may be l that is in the way: 0.0.0.0:7399 and 192.0.2.1:7399, say.
		l.close()
		listener, err = net.Listen("tcp", address)
	}
	if err != nil {
		return nil, fmt.Errorf("poll.listen: %w", err)
	}
	return &pollListener{address: address, listener: listener}, nil
}

func portOf(address string) string {
	_, port, _ := net.SplitHostPort(address)
	return port
}

// serve starts serving, on a new socket if a refused reload has closed the old.
func (l *pollListener) serve(d *Daemon) {
	if l == nil || l.stop != nil {
		return
	}
	if l.listener == nil {
		var err error
		if l.listener, err = net.Listen("tcp", l.address); err != nil {
			d.options.Log.Error("subscribers can no longer poll", "address", l.address, "error", err)
			return
		}
	}
	l.stop = background(func(ctx context.Context) {
		allow := func() []netip.Prefix { return d.Config().Poll.Allow }
		if err := d.pollAPI.Serve(ctx, l.listener, allow); err != nil && ctx.Err() == nil {
			d.options.Log.Error("subscribers can no longer poll", "address", l.address, "error", err)
		}
	})
}

func (l *pollListener) close() {
	if l == nil || l.listener == nil {
		return
	}
	if l.stop != nil {
		l.stop()
	}
	_ = l.listener.Close() // Serve may have closed it
	l.listener, l.stop = nil, nil
}
