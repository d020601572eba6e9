package fragment

import (
	"bytes"
	"errors"
	"flag"
	"math/rand/v2"
	"net/netip"
	"os"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"pgregory.net/rapid"

	"github.com/shaperd/shaperd/rtps"
)

func TestMain(m *testing.M) {
	if err := flag.Set("rapid.seed", "1"); err != nil {
		panic(err)
	}
	os.Exit(m.Run())
}

var routes = []Route{
	{Src: netip.MustParseAddrPort("192.0.2.1:40000"), Dst: netip.MustParseAddrPort("192.0.2.2:7411"), TTL: 9, TOS: 0xb8},
	{Src: netip.MustParseAddrPort("[2001:db8::1]:40000"), Dst: netip.MustParseAddrPort("[2001:db8::2]:7411"), TTL: 9, TOS: 0xb8, Label: 0xabcde},
}

func noise(size int, seed byte) []byte {
	b := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(b)
	return b
}

func ipFragments(r Route, payload []byte, mtu int, id uint32) (packets [][]byte) {
	for at := 0; len(packets) == 0 || at != 0; {
		var packet []byte
		packet, at = r.AppendFragment(nil, payload, at, mtu, id)
		packets = append(packets, packet)
	}
	return packets
}

func TestChecksumsAgreeWithAnotherImplementation(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		r := rapid.SampledFrom(routes).Draw(t, "route")
		fill := rapid.OneOf(rapid.Byte(), rapid.Just(byte(0xff)))
		b := append(make([]byte, r.Overhead()), rapid.SliceOfN(fill, 0, 200).Draw(t, "payload")...)
		r.Seal(b, 7, true)
		first := layers.LayerTypeIPv6
		if r.Dst.Addr().Is4() {
			first = layers.LayerTypeIPv4
		}
		p := gopacket.NewPacket(b, first, gopacket.Default)
		if err := p.TransportLayer().(*layers.UDP).SetNetworkLayerForChecksum(p.NetworkLayer()); err != nil {
			t.Fatal(err)
		}
		if err, wrong := p.VerifyChecksums(); err != nil || len(wrong) > 0 {
			t.Fatalf("%x: %v %+v", b, err, wrong)
		}
	})
}

func TestFragmentsInAnyOrderGiveTheDatagramBack(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		r := rapid.SampledFrom(routes).Draw(t, "route")
		mtu := rapid.IntRange(576, 9000).Draw(t, "mtu")
		payloads := [][]byte{noise(rapid.IntRange(0, 65507).Draw(t, "size"), 0), noise(rapid.IntRange(0, 65507).Draw(t, "size"), 1)}
		packets := append(ipFragments(r, payloads[0], mtu, 1), ipFragments(r, payloads[1], mtu, 2)...)
		trains, got := NewReassembler(2), 0
		for _, packet := range rapid.Permutation(packets).Draw(t, "order") {
			d, complete, err := trains.Add(0, packet)
			if err != nil || len(packet) > mtu {
				t.Fatalf("a packet of %d bytes: %v", len(packet), err)
			}
			if complete {
				if got++; d.Route != r || !bytes.Equal(d.Payload, payloads[0]) && !bytes.Equal(d.Payload, payloads[1]) {
					t.Fatalf("%d wrong bytes, by %+v", len(d.Payload), d.Route)
				}
			}
		}
		if got != 2 {
			t.Fatalf("%d datagrams", got)
		}
	})
}

func TestTrainsThatCannotBeTrustedGiveNothing(t *testing.T) {
	a, b := ipFragments(routes[0], noise(3000, 0), 1500, 1), ipFragments(routes[0], noise(3000, 1), 1000, 1)
	other := ipFragments(routes[0], noise(3000, 0), 1500, 2)
	for name, c := range map[string]struct {
		packets   [][]byte
		gap       time.Duration
		err       error
		abandoned uint64
	}{
		"overlap":         {[][]byte{a[0], b[1]}, 0, ErrOverlap, 0},
		"repeat":          {[][]byte{a[0], a[1], a[1]}, 0, ErrOverlap, 0},
		"cut short":       {[][]byte{a[0], a[1][:100]}, 0, ErrMalformed, 0},
		"stale":           {a, 600 * time.Millisecond, nil, 1},
		"id used again":   {[][]byte{a[0], a[1], a[0], a[2]}, 0, nil, 1},
		"no room for two": {[][]byte{a[0], a[1], other[0], a[2]}, 0, nil, 2},
	} {
		trains := NewReassembler(1)
		var last error
		for i, packet := range c.packets {
			var complete bool
			if _, complete, last = trains.Add(time.Duration(i)*c.gap, packet); complete {
				t.Errorf("%s: a datagram", name)
			}
		}
		if !errors.Is(last, c.err) || trains.Abandoned() != c.abandoned {
			t.Errorf("%s: %v, %d abandoned", name, last, trains.Abandoned())
		}
	}
}

func TestWhatFollowsTheGatesHoleIsKept(t *testing.T) {
	data := rtps.Data{Writer: 0x103, Seq: 1, Payload: noise(5000, 0)}
	beat := rtps.Heartbeat{Writer: 0x203, First: 1, Last: 1, Count: 1}
	message := beat.Append(data.Append(rtps.Header{Version: 0x0203}.Append(nil)))
	const cut = rtps.HeaderLength + rtps.DataOverhead
	packets, trains := ipFragments(routes[0], message, 1500, 1), NewReassembler(1)
	if _, complete, err := trains.Add(0, packets[0][:routes[0].Overhead()+cut]); complete || err != nil {
		t.Fatal(complete, err)
	}
	d, complete, err := trains.Add(0, packets[len(packets)-1])
	clear(message[cut : cut+5000])
	if !complete || err != nil || d.Hollow != cut || !bytes.Equal(d.Payload, message) {
		t.Errorf("complete %t, hollow at %d, %d bytes, %v", complete, d.Hollow, len(d.Payload), err)
	}
}

// FuzzReassembler gives three packets to a reassembler, which must not panic
// and must go on working.
func FuzzReassembler(f *testing.F) {
	for _, r := range routes {
		p := ipFragments(r, noise(150, 0), 112, 1)
		f.Add(p[0], p[1], p[len(p)-1])
		f.Add(p[0][:70], p[len(p)-1][:48], p[1])
	}
	good := noise(300, 2)
	f.Fuzz(func(t *testing.T, a, b, c []byte) {
		trains := NewReassembler(2)
		for _, packet := range [][]byte{a, b, c} {
			if d, complete, _ := trains.Add(0, packet); complete && d.Hollow > len(d.Payload) {
				t.Fatalf("hollow at %d of %d", d.Hollow, len(d.Payload))
			}
		}
		var d Datagram
		for _, packet := range ipFragments(routes[0], good, 200, 1) {
			d, _, _ = trains.Add(trainTimeout, packet)
		}
		if !bytes.Equal(d.Payload, good) {
			t.Fatal("a good datagram was lost")
		}
	})
}
