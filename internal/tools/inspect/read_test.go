package inspect

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"io"
	"math"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket/layers"

	"github.com/shaperd/shaperd/rtps"
)

func zipped(file []byte) []byte {
	var out bytes.Buffer
	w := gzip.NewWriter(&out)
	_, _ = w.Write(file) // a Buffer cannot fail
	_ = w.Close()
	return out.Bytes()
}

func images() *script {
	s := newScript()
	s.stream(rtps.Endpoint{Topic: "rt/image", Reliable: true}, 10, 4000)
	return s
}

func cooked2(index byte) []byte {
	return slices.Concat([]byte{8, 0, 0, 0, 0, 0, 0, index}, make([]byte, 12))
}

func TestFormats(t *testing.T) {
	macs := make([]byte, 12)
	for name, c := range map[string]struct {
		link   layers.LinkType
		header []byte
		ipv6   bool
	}{
		"ethernet":      {layers.LinkTypeEthernet, append(macs, 8, 0), false},
		"ethernet IPv6": {layers.LinkTypeEthernet, append(macs, 0x86, 0xdd), true},
		"two VLAN tags": {layers.LinkTypeEthernet, append(macs, 0x88, 0xa8, 0, 1, 0x81, 0, 0, 2, 8, 0), false},
		"cooked":        {layers.LinkTypeLinuxSLL, append(macs, 0, 0, 8, 0), false},
		"cooked v2":     {layers.LinkTypeLinuxSLL2, cooked2(1), false},
		"legacy VLAN":   {layers.LinkTypeEthernet, append(macs, 0x91, 0, 0, 1, 8, 0), false},
		"tunnel":        {layers.LinkTypeLinuxSLL, slices.Concat([]byte{0, 0, 3, 1, 0, 16}, macs[:8], []byte{8, 0}), false},
		"tunnel v2":     {layers.LinkTypeLinuxSLL2, slices.Concat(cooked2(1)[:8], []byte{3, 1, 0, 16}, macs[:8]), false},
		"NULL":          {layers.LinkTypeNull, []byte{30, 0, 0, 0}, true},
		"LOOP":          {layers.LinkTypeLoop, []byte{0, 0, 0, 2}, false},
		"raw":           {layers.LinkTypeRaw, nil, false},
		"raw IPv6":      {layers.LinkTypeIPv6, nil, true},
	} {
		s := newScript()
		if c.ipv6 {
			s.route.Src, s.route.Dst = netip.MustParseAddrPort("[2001:db8::1]:1"), netip.MustParseAddrPort("[2001:db8::2]:2")
		}
		s.stream(rtps.Endpoint{Topic: "rt/image", Reliable: true}, 10, 4000)
		pcap, pcapng := s.file(t, format{link: c.link, headers: [][]byte{c.header}}), s.file(t, format{link: c.link, headers: [][]byte{c.header}, ng: true})
		for i, file := range [][]byte{pcap, pcapng, zipped(pcap), zipped(pcapng)} {
			r := read(t, file)
			if len(r.Topics) != 1 || r.Damage != "" || r.Packets != 61 || r.RTPS.Bytes != r.Bytes || r.Seconds != 2 {
				t.Fatalf("%s, file %d: %+v", name, i, r)
			}
			got := r.Topics[0]
			if got.Name != "/image" || !got.Reliable || got.Samples != 20 || math.Abs(got.Hz-10) > 1e-9 || got.MeanSampleBytes != 4000 ||
				got.Packets != 60 || got.FragmentedDatagrams != 20 || got.Bytes+r.Discovery.Bytes != r.Bytes || math.Abs(got.BitRate-4*float64(got.Bytes)) > 1e-3 {
				t.Errorf("%s, file %d: %+v", name, i, got)
			}
		}
	}
}

func TestACutOffFileIsReadAsFarAsItGoes(t *testing.T) {
	s := images()
	last := len(s.packets[len(s.packets)-1].ip)
	pcap, pcapng := s.file(t, rawIP), s.file(t, format{link: rawIP.link, headers: rawIP.headers, ng: true})
	for name, file := range map[string][]byte{
		"in a packet": pcap[:len(pcap)-5], "after its header": pcap[:len(pcap)-last], "in its header": pcap[:len(pcap)-last-3],
		"pcapng": pcapng[:len(pcapng)-20], "gzipped": zipped(pcap[:len(pcap)-5]),
	} {
		if r := read(t, file); r.Packets != 60 || r.Topics[0].Samples != 20 || !strings.Contains(r.String(), "cut off") {
			t.Errorf("%s: %v", name, r)
		}
	}
	stream := zipped(pcap)
	if r := read(t, stream[:len(stream)-60]); r.Packets == 0 || r.Damage == "" {
		t.Errorf("a cut gzip stream: %v", r)
	}
}

func TestBadFiles(t *testing.T) {
	pcap := images().file(t, rawIP)
	huge := slices.Concat(pcap[:40], make([]byte, 2*maxRecord))
	for _, at := range []int{16, 32, 36} { // the snapshot length, and the packet's two
		binary.LittleEndian.PutUint32(huge[at:], math.MaxInt32)
	}
	for want, file := range map[string][]byte{
		"empty": nil, "not a pcap": []byte("interfaces: []\n"), "gzip": {0x1f, 0x8b, 0}, "file header": pcap[:10], "over 16 MiB": huge,
		"link type 105": images().file(t, format{link: layers.LinkTypeIEEE802_11, headers: rawIP.headers}),
	} {
		if _, err := Read(t.Context(), bytes.NewReader(file)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}

func TestImperfectCaptures(t *testing.T) {
	s := images()
	r := read(t, s.file(t, format{link: layers.LinkTypeLinuxSLL2, headers: [][]byte{cooked2(1), cooked2(2)}}))
	if r.RepeatedPackets != 61 || r.Topics[0].Packets != 60 || r.Topics[0].Retransmissions != 0 {
		t.Errorf("seen on two interfaces: %+v", r)
	}
	r = read(t, s.file(t, format{link: rawIP.link, headers: rawIP.headers, snap: 400}))
	if r.TruncatedPackets != 60 || r.Topics[0].Samples != 20 || r.Topics[0].MeanSampleBytes != 4000 {
		t.Errorf("with a snapshot length: %+v", r)
	}
	s.packets = slices.Delete(s.packets, 4, 5)
	if r = read(t, s.file(t, rawIP)); r.UnassembledPackets != 2 || r.Topics[0].Samples != 19 {
		t.Errorf("with a fragment lost: %+v", r)
	}
}

func TestRetransmissions(t *testing.T) {
	s := newScript()
	w := s.writer()
	piece := func(seq int64, n uint32) rtps.Data {
		d := sample(w, seq, 100)
		d.FragmentSize, d.FirstFragment, d.Fragments, d.SampleSize = 100, n, 1, 300
		return d
	}
	directed := sample(w, 3, 100)
	directed.Reader = 0x104
	other, group := netip.MustParseAddrPort("192.0.2.3:7411"), netip.MustParseAddrPort("239.255.0.1:7401")
	want := uint64(0)
	for i, c := range []struct {
		to    netip.AddrPort
		data  rtps.Data
		again uint64
	}{
		{base, sample(w, 1, 300), 0}, {other, sample(w, 1, 300), 0}, {base, sample(w, 1, 300), 1}, {base, piece(1, 2), 1},
		{base, piece(2, 1), 0}, {base, piece(2, 3), 0}, {base, piece(2, 1), 1}, {base, piece(2, 2), 0}, {base, piece(2, 3), 1},
		{group, sample(w, 3, 100), 0}, {base, directed, 1},
	} {
		s.route.Dst, want = c.to, want+c.again
		s.send(c.data)
		if got := read(t, s.file(t, rawIP)).Topics[0]; got.Retransmissions != want || got.Samples != uint64(c.data.Seq) || got.Name != "(unnamed)" {
			t.Fatalf("after datagram %d: %+v; want %d retransmissions", i, got, want)
		}
	}
}

func TestTablesAreBounded(t *testing.T) {
	s := newScript()
	for range maxEndpoints + 5 {
		s.send(sample(s.writer(), 1, 4))
	}
	if r := read(t, s.file(t, rawIP)); r.Refused != 5 || r.Topics[0].Writers != maxEndpoints {
		t.Errorf("%d refused, %d writers", r.Refused, r.Topics[0].Writers)
	}
}

func TestProgress(t *testing.T) {
	for terminal, want := range map[bool]string{false: "(30%)\n", true: "(30%)"} {
		var out strings.Builder
		now := time.Unix(0, 0)
		p := NewProgress(bytes.NewReader(make([]byte, 1000)), 1000, &out, terminal, func() time.Time { return now })
		if _, _ = io.CopyN(io.Discard, p, 200); out.Len() > 0 {
			t.Errorf("a quick read shows %q", &out)
		}
		now = now.Add(time.Second)
		_, _ = io.CopyN(io.Discard, p, 100)
		_, _ = io.CopyN(io.Discard, p, 100)
		if p.Done(); strings.Count(out.String(), "%") != 1 || !strings.Contains(out.String(), want) || terminal != strings.HasSuffix(out.String(), "\r") {
			t.Errorf("terminal %v: %q", terminal, &out)
		}
	}
}

func FuzzRead(f *testing.F) {
	s := newScript()
	s.stream(rtps.Endpoint{Topic: "rt/a"}, 1, 40)
	f.Add(s.file(f, rawIP))
	f.Add(s.file(f, format{link: layers.LinkTypeLinuxSLL2, headers: [][]byte{cooked2(1)}, ng: true}))
	f.Fuzz(func(t *testing.T, file []byte) {
		r, err := Read(t.Context(), bytes.NewReader(file))
		if err != nil {
			return
		}
		if r.SuggestedConfig, err = r.Suggest("", 10_000); err != nil {
			t.Fatal(err)
		}
		expectOnlyText(t, r)
	})
}
