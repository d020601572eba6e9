package inspect

import (
	"bytes"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/gopacket/gopacket/layers"

	"github.com/shaperd/shaperd/rtps"
)

const received, sent = 0, 4 // a cooked header's packet types

func cookedAt(version int, way, index byte, loopback bool) []byte {
	hardware := []byte{0, 1}
	if loopback {
		hardware = []byte{3, 4}
	}
	if version == 1 {
		return slices.Concat([]byte{0, way}, hardware, make([]byte, 10), []byte{8, 0})
	}
	return slices.Concat([]byte{8, 0, 0, 0, 0, 0, 0, index}, hardware, []byte{way}, make([]byte, 9))
}

// A leg is a topic between two addresses, with each packet behind each header.
type leg struct {
	topic, from, to string
	size            int
	headers         [][]byte
}

func recordLegs(t *testing.T, link layers.LinkType, legs ...leg) *Report {
	all, writers := newScript(), map[string]rtps.EntityID{}
	for _, l := range legs {
		s := newScript()
		if _, ok := writers[l.topic]; !ok {
			writers[l.topic] = rtps.EntityID(len(writers))
		}
		s.writers = writers[l.topic]
		s.route.Src, s.route.Dst = netip.MustParseAddrPort(l.from+":1"), netip.MustParseAddrPort(l.to+":2")
		s.stream(rtps.Endpoint{Topic: l.topic}, 10, l.size)
		for _, p := range s.packets {
			for _, h := range l.headers {
				all.packets = append(all.packets, timedPacket{p.at, slices.Concat(h, p.ip)})
			}
		}
	}
	slices.SortStableFunc(all.packets, func(a, b timedPacket) int { return int(a.at - b.at) })
	return read(t, all.file(t, format{link: link, headers: rawIP.headers}))
}

func TestOnlyWhatCrossesTheLinkIsDemand(t *testing.T) {
	const own, peer = "192.0.2.1", "192.0.2.2"
	for version, link := range map[int]layers.LinkType{1: layers.LinkTypeLinuxSLL, 2: layers.LinkTypeLinuxSLL2} {
		out, in := cookedAt(version, sent, 2, false), cookedAt(version, received, 2, false)
		bridge, veth := cookedAt(version, sent, 3, false), cookedAt(version, received, 4, false)
		lo := [][]byte{cookedAt(version, received, 1, true), cookedAt(version, sent, 1, true)}
		image := leg{"rt/image", own, peer, 4000, [][]byte{out}}
		want := recordLegs(t, link, image).sent[0]
		for name, legs := range map[string][]leg{
			"loopback":           {image, {"rt/local", "127.0.0.1", "127.0.0.1", 9000, lo}},
			"to itself":          {{"rt/image", own, own, 4000, lo}, image, {"rt/local", own, own, 9000, lo}},
			"its other address":  {image, {"rt/local", own, "172.17.0.1", 9000, lo}},
			"inbound":            {image, {"rt/theirs", peer, own, 9000, [][]byte{in}}},
			"through a bridge":   {{"rt/image", own, peer, 4000, [][]byte{bridge, out}}},
			"forwarded":          {{"rt/image", own, peer, 4000, [][]byte{veth, out}}},
			"from behind NAT":    {{"rt/image", "172.17.0.2", peer, 4000, [][]byte{veth}}, image},
			"by a second uplink": {image, {"rt/image", "198.51.100.1", "198.51.100.2", 4000, [][]byte{bridge}}},
		} {
			r := recordLegs(t, link, legs...)
			if r.uplink.String() != own || len(r.sent) != 1 || r.sent[0].Name != "/image" || r.sent[0].demand() != want.demand() {
				t.Errorf("cooked v%d, %s: %v sent %+v\nwant %+v", version, name, r.uplink, r.sent, want)
			}
		}
		r := recordLegs(t, link, leg{"rt/local", own, own, 9000, lo}, leg{"rt/theirs", peer, own, 9000, [][]byte{in}})
		if c := suggestion(t, r, 100e3); len(c.Topics) > 0 || !strings.Contains(r.SuggestedConfig, "No sample left") {
			t.Errorf("cooked v%d, with nothing sent:\n%s", version, r.SuggestedConfig)
		}
	}
	lo := append(make([]byte, 12), 8, 0)
	if r := recordLegs(t, layers.LinkTypeEthernet, leg{"rt/local", own, "239.255.0.1", 9000, [][]byte{lo}}); len(r.sent) > 0 {
		t.Errorf("a capture of lo: %+v", r.sent)
	}
}

func TestARunOfDatagramsSentAsOne(t *testing.T) {
	s, run := newScript(), []byte(nil)
	w := s.writer()
	for seq, size := range []int{1000, 1000, 400} {
		d := sample(w, int64(seq+1), size)
		run = d.Append(header.Append(run))
	}
	nested := sample(w, 4, 0)
	nested.Payload = bytes.Clone(run)
	for _, payload := range [][]byte{run, nested.Append(header.Append(nil))} {
		ip := append(make([]byte, s.route.Overhead()), payload...)
		s.route.Seal(ip, 1, true)
		s.packets = append(s.packets, timedPacket{0, ip})
	}
	if r := read(t, s.file(t, rawIP)); r.Topics[0].Samples != 4 || r.RTPS.Datagrams != 4 {
		t.Errorf("%+v", r)
	}
}
