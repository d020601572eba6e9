package pollapi

import (
	"maps"
	"net"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/time/rate"
)

const (
	maxConnections     = 256
	maxConnectionsEach = 16
	// A viewer may poll each frame of several cameras.
	requestsEach = 200 // a second, and the burst
	requestsAll  = 2000
	maxCallers   = 4096
)

// A boundedListener closes connections that are past the bounds at once, so
// that none waits behind them.
type boundedListener struct {
	net.Listener
	allowed func(netip.Addr) bool

	mu    sync.Mutex
	open  map[netip.Addr]int
	total int
}

func newBoundedListener(l net.Listener, allowed func(netip.Addr) bool) *boundedListener {
	return &boundedListener{Listener: l, allowed: allowed, open: map[netip.Addr]int{}}
}

func (l *boundedListener) Accept() (net.Conn, error) {
	for {
		c, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		caller := callerOf(c.RemoteAddr().String())
		if !l.allowed(caller) {
			caller = netip.Addr{} // all strangers share one allowance, enough to be told why
		}
		if l.enter(caller) {
			return &countedConn{c, sync.OnceFunc(func() { l.leave(caller) })}, nil
		}
		_ = c.Close()
	}
}

func (l *boundedListener) enter(caller netip.Addr) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.total >= maxConnections || l.open[caller] >= maxConnectionsEach {
		return false
	}
	l.total++
	l.open[caller]++
	return true
}

func (l *boundedListener) leave(caller netip.Addr) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.total--
	if l.open[caller]--; l.open[caller] == 0 {
		delete(l.open, caller)
	}
}

type countedConn struct {
	net.Conn
	leave func()
}

func (c *countedConn) Close() error {
	c.leave()
	return c.Conn.Close()
}

// rates bounds the requests of each caller, and of all together.
type rates struct {
	mu    sync.Mutex
	all   *rate.Limiter
	each  map[netip.Addr]*rate.Limiter
	swept time.Time
}

func newRates() *rates {
	return &rates{all: rate.NewLimiter(requestsAll, requestsAll), each: map[netip.Addr]*rate.Limiter{}}
}

func (r *rates) allow(reading time.Duration, caller netip.Addr) bool {
	now := time.Unix(0, int64(reading))
	r.mu.Lock()
	defer r.mu.Unlock()
	if now.Sub(r.swept) >= time.Second {
		r.swept = now
		maps.DeleteFunc(r.each, func(_ netip.Addr, l *rate.Limiter) bool { return l.TokensAt(now) >= requestsEach })
	}
	l := r.each[caller]
	if l == nil {
		if len(r.each) >= maxCallers {
			return false
		}
		l = rate.NewLimiter(requestsEach, requestsEach)
		r.each[caller] = l
	}
	return l.AllowN(now, 1) && r.all.AllowN(now, 1)
}
