package follow

import (
	"bytes"
	"log/slog"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/internal/support/nstest"
)

func connect(t *testing.T, peer *nstest.Peer) {
	t.Helper()
	nstest.Command(t, "ip link add up0 type veth peer name up1 netns "+peer.Path(),
		"ip addr add 192.0.2.2/24 dev up0", "ip addr add 2001:db8::2/64 dev up0 nodad",
		"ip addr add fe80::2/64 dev up0 nodad", "ip link set up0 up")
	peer.Command("ip addr add 192.0.2.1/24 dev up1", "ip addr add 2001:db8::1/64 dev up1 nodad",
		"ip addr add fe80::1/64 dev up1 nodad", "ip link set up1 up")
}

// ask probes until an answer comes, reading it only after it has lain a while.
func ask(t *testing.T, p *pinger, q probe) {
	t.Helper()
	const lying = 50 * time.Millisecond
	for range 200 {
		q.stamp = packet.Now()
		p.send(q)
		time.Sleep(lying)
		for a, ok := p.receive(); ok; a, ok = p.receive() {
			if a.probe == q && a.rtt >= 0 && a.rtt < lying && (q.stamped || a.there == 0) {
				return
			}
		}
	}
	t.Fatalf("no answer to %+v that was stamped on arrival", q)
}

func TestPinger(t *testing.T) {
	if !nstest.Enter(t) {
		return
	}
	var logged strings.Builder
	p := newPinger("up0", slog.New(slog.NewTextHandler(&logged, nil)))
	defer p.close()
	p.send(probe{to: laptop, stamp: packet.Now()})
	if !strings.Contains(logged.String(), "no such device") {
		t.Errorf("with no interface it logged %q", logged.String())
	}

	peer := nstest.NewPeer(t)
	for range 2 { // the second time on an interface made anew
		connect(t, peer)
		for _, to := range []string{"192.0.2.1", "2001:db8::1", "fe80::1"} {
			ask(t, p, probe{to: netip.MustParseAddr(to)})
			ask(t, p, probe{to: netip.MustParseAddr(to), size: largestProbe})
		}
		for _, via := range []netip.Addr{{}, group} {
			ask(t, p, probe{to: laptop, group: via, stamped: true})
			ask(t, p, probe{to: laptop, group: via, stamped: true, size: largestProbe})
		}
		if allocs := testing.AllocsPerRun(20, func() { p.send(probe{to: laptop, stamp: packet.Now()}); p.receive() }); allocs > 0 {
			t.Errorf("%v allocations a probe", allocs)
		}
		nstest.Command(t, "ip link del up0")
	}
}

func TestPingerIgnoresOthersAnswers(t *testing.T) {
	if !nstest.Enter(t) {
		return
	}
	connect(t, nstest.NewPeer(t))
	log := slog.New(slog.DiscardHandler)
	ours, other := newPinger("up0", log), newPinger("up0", log)
	defer ours.close()
	defer other.close()
	other.template.id = ours.template.id
	ask(t, ours, probe{to: laptop})
	ask(t, other, probe{to: laptop})
	for a, ok := ours.receive(); ok; a, ok = ours.receive() {
		if a.to.IsValid() {
			t.Errorf("took an answer from %v to another's probe", a.to)
		}
	}
}

func FuzzParseReply(f *testing.F) {
	f.Add(append([]byte{0x45}, make([]byte, 19+echoLength)...), false)
	f.Add(append([]byte{echoReply6}, make([]byte, echoLength-1)...), true)
	f.Fuzz(func(t *testing.T, b []byte, v6 bool) {
		e, ok := parseReply(b, v6)
		if !ok {
			return
		}
		var again [echoLength]byte
		e.putRequest(again[:], v6)
		if !bytes.Contains(b, again[idOffset:thereOffset]) {
			t.Errorf("%x parsed as %+v", b, e)
		}
	})
}
