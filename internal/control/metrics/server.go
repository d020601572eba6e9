// Package metrics serves the daemon's status report to Prometheus.
package metrics

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/net/netutil"

	"github.com/shaperd/shaperd/internal/control/status"
)

const (
	maxConnections = 16
	maxScrapes     = 2
	statusTimeout  = 5 * time.Second
	ioTimeout      = 15 * time.Second
)

// A Source returns the daemon's report.
type Source func(context.Context) (status.Status, error)

// A Server serves /metrics on at most one address. Its methods must not be
// called concurrently.
type Server struct {
	handler http.Handler
	log     *slog.Logger
	address string
	stop    func()
}

// NewServer returns a server that does not listen yet.
func NewServer(source Source, log *slog.Logger) *Server {
	registry := prometheus.NewRegistry()
	registry.MustRegister(
		&collector{source: source},
		collectors.NewGoCollector(),
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
	)
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: maxScrapes}))
	return &Server{handler: mux, log: log}
}

// Listen moves the server to address, or stops it if that is empty. After an
// error it listens nowhere.
func (s *Server) Listen(address string) error {
	if address == s.address {
		return nil
	}
	s.Close() // first, since the new address may overlap the old
	if address == "" {
		return nil
	}
	l, err := net.Listen("tcp", address)
	if err != nil {
		return err
	}
	server := &http.Server{
		Handler:        s.handler,
		ReadTimeout:    ioTimeout,
		WriteTimeout:   ioTimeout,
		MaxHeaderBytes: 8 << 10,
		ErrorLog:       slog.NewLogLogger(s.log.Handler(), slog.LevelWarn),
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		if err := server.Serve(netutil.LimitListener(l, maxConnections)); !errors.Is(err, http.ErrServerClosed) {
			s.log.Error("metrics are no longer served", "error", err)
		}
	}()
	s.address, s.stop = address, func() { server.Close(); <-done }
	s.log.Info("serving metrics", "address", l.Addr())
	return nil
}

// Close stops listening.
func (s *Server) Close() {
	if s.stop != nil {
		s.stop()
	}
	s.address, s.stop = "", nil
}
