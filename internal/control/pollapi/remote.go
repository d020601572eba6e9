package pollapi

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"time"
)

const (
	readTimeout  = 5 * time.Second
	writeTimeout = readTimeout + settleTimeout + 2*time.Second // it runs from the end of the headers
	idleTimeout  = 30 * time.Second
)

// Serve answers subscribers on a TCP listener until ctx ends, and closes it.
// allow is asked at each request who may call; an empty list lets anyone.
func (a *API) Serve(ctx context.Context, l net.Listener, allow func() []netip.Prefix) error {
	allowed := func(addr netip.Addr) bool {
		list := allow()
		return len(list) == 0 || slices.ContainsFunc(list, func(p netip.Prefix) bool { return p.Contains(addr) })
	}
	server := &http.Server{
		Handler:                      a.remote(allowed),
		ReadTimeout:                  readTimeout,
		WriteTimeout:                 writeTimeout,
		IdleTimeout:                  idleTimeout,
		MaxHeaderBytes:               4 << 10,
		DisableGeneralOptionsHandler: true,
		BaseContext:                  func(net.Listener) context.Context { return ctx },
		ErrorLog:                     slog.NewLogLogger(slog.DiscardHandler, slog.LevelWarn), // callers must not fill the log
	}
	defer server.Close()
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	if err := server.Serve(newBoundedListener(l, allowed)); !errors.Is(err, http.ErrServerClosed) {
		return fmt.Errorf("serving poll.listen: %w", err)
	}
	return nil
}

func (a *API) remote(allowed func(netip.Addr) bool) http.Handler {
	rates, origins := newRates(), http.NewCrossOriginProtection()
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch caller := callerOf(r.RemoteAddr); {
		case !caller.IsValid() || !allowed(caller):
			w.Header().Set("Connection", "close")
			refuse(w, http.StatusForbidden, caller.String()+" is not in poll.allow")
		case !rates.allow(a.opts.Now(), caller):
			w.Header().Set("Connection", "close")
			w.Header().Set("Retry-After", "1")
			refuse(w, http.StatusTooManyRequests, "too many requests")
		case origins.Check(r) != nil: // or any page open on a subscriber's host could stop its topics
			refuse(w, http.StatusForbidden, "requests from web pages are refused")
		default:
			a.handle(w, r, caller)
		}
	})
}

// callerOf returns the identity of the peer at a TCP address, or zero.
func callerOf(remoteAddr string) netip.Addr {
	peer, _ := netip.ParseAddrPort(remoteAddr)
	return host(peer.Addr())
}
