package lab

import (
	"context"
	"net"
	"net/http"
	"time"
)

// ListenUDP opens a UDP socket on the host until the scenario ends. The address
// is as for net.ListenPacket: ":7400", or ":0" for any port.
func (h *Host) ListenUDP(network, address string) *net.UDPConn {
	h.net.t.Helper()
	var conn net.PacketConn
	h.Do(func() (err error) {
		conn, err = net.ListenPacket(network, address)
		return err
	})
	h.net.t.Cleanup(func() { conn.Close() })
	return conn.(*net.UDPConn)
}

// ConnectTCP returns the two ends of a connection to another host, which are
// open until the scenario ends.
func (h *Host) ConnectTCP(to *Host) (near, far net.Conn) {
	h.net.t.Helper()
	var listener net.Listener
	to.Do(func() (err error) {
		listener, err = net.Listen("tcp", net.JoinHostPort(to.Addr.String(), "0"))
		return err
	})
	defer listener.Close()
	near, err := h.Dial(context.Background(), "tcp", listener.Addr().String())
	h.net.check(err, "connect to "+to.Name)
	h.net.t.Cleanup(func() { near.Close() })
	far, err = listener.Accept()
	h.net.check(err, "accept on "+to.Name)
	h.net.t.Cleanup(func() { far.Close() })
	return near, far
}

// Dial connects from the host to a numeric address or a Unix socket.
func (h *Host) Dial(ctx context.Context, network, address string) (conn net.Conn, err error) {
	err = h.try(func() (err error) {
		conn, err = new(net.Dialer).DialContext(ctx, network, address)
		return err
	})
	return conn, err
}

// HTTP returns a client whose requests come from the host.
func (h *Host) HTTP() *http.Client { return httpClient(h.Dial) }

func httpClient(dial func(ctx context.Context, network, address string) (net.Conn, error)) *http.Client {
	return &http.Client{
		Transport: &http.Transport{DialContext: dial, DisableKeepAlives: true},
		Timeout:   30 * time.Second,
	}
}
