package neighbour

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/shaperd/shaperd/internal/support/nstest"
)

// plug makes an interface on whose link nobody answers.
func plug(t *testing.T) {
	nstest.Command(t, "ip link add up0 up type veth peer name air", "ip link set air up",
		"ip address add 10.0.0.1/16 dev up0", "ip address add 2001:db8::1/64 dev up0 nodad", "ip address add fe80::1/64 dev up0 nodad")
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// keep runs a keeper on up0 until stop is called, or the test ends.
func keep(t *testing.T) (stop func()) {
	k, err := NewKeeper("up0", t.TempDir(), slog.New(slog.NewTextHandler(t.Output(), nil)))
	must(t, err)
	ctx, cancel := context.WithCancel(t.Context())
	var wg sync.WaitGroup
	wg.Go(func() { k.Run(ctx) })
	stop = sync.OnceFunc(func() {
		cancel()
		wg.Wait()
		must(t, k.Close())
	})
	t.Cleanup(stop)
	return stop
}

func sysctl(t *testing.T, iface string) string {
	text, err := os.ReadFile("/proc/sys/net/ipv4/neigh/" + iface + "/unres_qlen_bytes")
	must(t, err)
	return strings.TrimSpace(string(text))
}

// send writes datagrams to each of the addresses after first, in turn, from one
// socket. A write that waits for the kernel to give up on them fails.
func send(t *testing.T, first string, addresses, rounds, size int) {
	t.Helper()
	conn, err := net.ListenUDP("udp", nil)
	must(t, err)
	t.Cleanup(func() { conn.Close() })
	for range rounds {
		for addr, i := netip.MustParseAddr(first), 0; i < addresses; i++ {
			addr = addr.Next()
			must(t, conn.SetWriteDeadline(time.Now().Add(2*time.Second)))
			_, err := conn.WriteToUDPAddrPort(make([]byte, size), netip.AddrPortFrom(addr, 7411))
			must(t, err)
		}
	}
}

func TestAnyNumberOfDeadAddresses(t *testing.T) {
	for _, first := range []string{"10.0.1.0", "2001:db8::100", "fe80::100%up0"} {
		for _, count := range []int{2, 30, 150} {
			t.Run(fmt.Sprint(count, " after ", first), func(t *testing.T) {
				t.Parallel()
				if !nstest.Enter(t) {
					return
				}
				keep(t)
				plug(t)
				start := time.Now()
				send(t, first, count, 300/count, 8000)
				t.Log(time.Since(start))
			})
		}
	}
}

func TestARenamedInterfaceGetsItsLimitBack(t *testing.T) {
	if !nstest.Enter(t) {
		return
	}
	plug(t)
	usual, stop := sysctl(t, "up0"), keep(t)
	if send(t, "10.0.1.0", 2, 10, 60_000); sysctl(t, "up0") == usual {
		t.Fatal("the limit was not lowered")
	}
	nstest.Command(t, "ip link set up0 down", "ip link set up0 name other")
	if stop(); sysctl(t, "other") != usual {
		t.Errorf("the limit is %s", sysctl(t, "other"))
	}
}

func TestUnresolved(t *testing.T) {
	if !nstest.Enter(t) {
		return
	}
	plug(t)
	nstest.Command(t, "ip neighbour add 10.0.0.2 lladdr 02:00:00:00:00:02 dev up0 nud stale", "ip neighbour add 10.0.0.3 dev up0 nud failed")
	send(t, "2001:db8::100", 1, 1, 10)
	send(t, "10.0.1.0", 1, 1, 10)
	silent, err := Unresolved("up0")
	must(t, err)
	var got []string
	for _, s := range silent {
		got = append(got, s.Addr.String())
	}
	if !slices.Equal(got, []string{"10.0.0.3", "10.0.1.1", "2001:db8::101"}) || !silent[0].Failed {
		t.Errorf("got %+v", silent)
	}
	if _, err := Unresolved("none"); err == nil {
		t.Error("an absent interface is no error")
	}
}
