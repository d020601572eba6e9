package uplink

import (
	"context"
	"fmt"
	"time"

	"github.com/mdlayher/socket"
	"golang.org/x/sys/unix"
)

const (
	settleTime = 20 * time.Millisecond // changes come in bursts
	retryTime  = time.Second
)

// A watcher hears that some link, address, qdisc or filter has changed. Which
// one does not matter, so a lost message does no harm.
type watcher struct {
	conn   *socket.Conn
	ctx    context.Context
	cancel context.CancelFunc
	done   chan struct{}
}

func newWatcher() (*watcher, error) {
	conn, err := socket.Socket(unix.AF_NETLINK, unix.SOCK_RAW, unix.NETLINK_ROUTE, "netlink", nil)
	if err != nil {
		return nil, fmt.Errorf("watch interfaces: %w", err)
	}
	const groups = unix.RTMGRP_LINK | unix.RTMGRP_IPV4_IFADDR | unix.RTMGRP_IPV6_IFADDR | unix.RTMGRP_TC
	if err := conn.Bind(&unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: groups}); err != nil {
		_ = conn.Close()
		return nil, fmt.Errorf("watch interfaces: %w", err)
	}
	w := &watcher{conn: conn, done: make(chan struct{})}
	w.ctx, w.cancel = context.WithCancel(context.Background())
	return w, nil
}

// next waits for a change, unless it is a retry, and lets things settle. It
// returns false once the watcher is stopped.
func (w *watcher) next(retry bool) bool {
	var message [64]byte // the rest is cut off
	quiet := retryTime
	if !retry {
		quiet = settleTime
		_, _ = w.conn.ReadContext(w.ctx, message[:])
	}
	ctx, cancel := context.WithTimeout(w.ctx, quiet)
	defer cancel()
	for ctx.Err() == nil {
		_, _ = w.conn.ReadContext(ctx, message[:])
	}
	return w.ctx.Err() == nil
}

func (w *watcher) stop() {
	w.cancel()
	<-w.done
}
