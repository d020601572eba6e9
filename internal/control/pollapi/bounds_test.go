package pollapi

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"testing"
	"time"

	"github.com/shaperd/shaperd/poll"
)

func TestRateIsBounded(t *testing.T) {
	r := newRobot(poll.Rule{})
	h := r.remote(anyone)
	served := func(host int) (n int) {
		for range requestsEach + 10 {
			if request(h, fmt.Sprintf("192.0.2.%d:1", host), "GET /v1/poll/support?topic=a", "").Code != http.StatusTooManyRequests {
				n++
			}
		}
		return n
	}
	for host := range requestsAll / requestsEach {
		if n := served(host); n != requestsEach {
			t.Errorf("host %d was served %d times at once", host, n)
		}
	}
	if n := served(99); n != 0 {
		t.Errorf("served %d requests past the bound on all callers", n)
	}
	if r.clock.Add(int64(time.Second)); served(1) != requestsEach {
		t.Error("the allowance did not come back")
	}
}

func TestConnectionsAreBounded(t *testing.T) {
	r := newRobot(poll.Rule{})
	r.allow.Store(&[]netip.Prefix{netip.MustParsePrefix("127.0.0.0/24")})
	address := r.listen(t)
	// connect returns a connection that the server has answered on, or nil.
	connect := func(from net.IP) net.Conn {
		c, err := (&net.Dialer{LocalAddr: &net.TCPAddr{IP: from}}).Dial("tcp", address)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = c.Close() })
		_, _ = io.WriteString(c, "GET /v1/poll/support?topic=a HTTP/1.1\r\nHost: robot\r\n\r\n")
		if _, err := c.Read(make([]byte, 1)); err != nil {
			return nil
		}
		return c
	}
	var last net.Conn
	for host := range byte(maxConnections / maxConnectionsEach) {
		for range maxConnectionsEach {
			if last = connect(net.IPv4(127, 0, 0, host+1)); last == nil {
				t.Fatal("refused within the bounds")
			}
		}
		if connect(net.IPv4(127, 0, 0, host+1)) != nil {
			t.Fatal("served past the bound on one address")
		}
	}
	newcomer := net.IPv4(127, 0, 0, 200)
	if connect(newcomer) != nil {
		t.Fatal("served past the bound on all")
	}
	_ = last.Close()
	for try := 0; connect(newcomer) == nil; try++ {
		if time.Sleep(10 * time.Millisecond); try == 500 {
			t.Fatal("a closed connection's place was not freed")
		}
	}
}

func TestStrangersShareOneAllowance(t *testing.T) {
	r := newRobot(poll.Rule{})
	r.allow.Store(&[]netip.Prefix{netip.PrefixFrom(self, 32)})
	address := r.listen(t)
	for i := range maxConnections + 1 {
		c, err := (&net.Dialer{LocalAddr: &net.TCPAddr{IP: net.IPv4(127, 0, 1, byte(i))}}).Dial("tcp", address)
		if err != nil {
			t.Fatal(err)
		}
		defer c.Close()
	}
	c := poll.NewRemote(address)
	defer c.Close()
	if _, err := c.Support(t.Context(), "/camera"); err != nil {
		t.Errorf("idle strangers kept out an allowed host: %v", err)
	}
}
