package inspect

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/rtps"
)

var (
	robot  = netip.MustParseAddrPort("192.0.2.1:50000")
	base   = netip.MustParseAddrPort("192.0.2.2:7411")
	header = rtps.Header{Version: 0x0203, Vendor: rtps.VendorCyclone, Prefix: rtps.Prefix{1, 16, 1}}
)

// A script is made-up traffic from one participant, as IP packets in order of time.
type script struct {
	now     time.Duration
	route   fragment.Route
	packets []timedPacket
	writers rtps.EntityID
}

type timedPacket struct {
	at time.Duration
	ip []byte
}

func newScript() *script { return &script{route: fragment.Route{Src: robot, Dst: base, TTL: 64}} }

func (s *script) send(samples ...rtps.Data) {
	const mtu = 1500
	message := header.Append(nil)
	for _, d := range samples {
		message = d.Append(message)
	}
	id := uint32(len(s.packets))
	if s.route.Overhead()+len(message) <= mtu {
		ip := append(make([]byte, s.route.Overhead()), message...)
		s.route.Seal(ip, id, true)
		s.packets = append(s.packets, timedPacket{s.now, ip})
		return
	}
	for at, first := 0, true; first || at != 0; first = false {
		var ip []byte
		ip, at = s.route.AppendFragment(nil, message, at, mtu, id)
		s.packets = append(s.packets, timedPacket{s.now, ip})
	}
}

func (s *script) writer() rtps.EntityID {
	s.writers++
	return s.writers<<8 | 3
}

func (s *script) announce(writer rtps.EntityID, e rtps.Endpoint) {
	e.GUID, e.Type = rtps.GUID{Prefix: header.Prefix, Entity: writer}, "T"
	s.send(rtps.Data{Writer: rtps.PublicationsWriter, Seq: int64(writer >> 8), Payload: e.AppendPayload(nil)})
}

func sample(writer rtps.EntityID, seq int64, size int) rtps.Data {
	return rtps.Data{Writer: writer, Seq: seq, Payload: bytes.Repeat([]byte{1}, size)}
}

// stream adds a topic that runs for the first two seconds. It is announced only
// afterwards, and not at all if it has no name.
func (s *script) stream(e rtps.Endpoint, hz, size int) {
	writer := s.writer()
	for i := range 2 * hz {
		s.now = time.Duration(i) * time.Second / time.Duration(hz)
		s.send(sample(writer, int64(i+1), size))
	}
	if s.now = 2 * time.Second; e.Topic != "" {
		s.announce(writer, e)
	}
	slices.SortStableFunc(s.packets, func(a, b timedPacket) int { return int(a.at - b.at) })
}

// A format says how to write a script as a file.
type format struct {
	link    layers.LinkType
	headers [][]byte // each packet is written once behind each
	ng      bool
	snap    int
}

var rawIP = format{link: layers.LinkTypeRaw, headers: [][]byte{nil}}

func (s *script) file(tb testing.TB, f format) []byte {
	tb.Helper()
	check := func(err error) {
		if err != nil {
			tb.Fatal(err)
		}
	}
	var out bytes.Buffer
	var write func(gopacket.CaptureInfo, []byte) error
	flush := func() error { return nil }
	if f.ng {
		w, err := pcapgo.NewNgWriterInterface(&out, pcapgo.NgInterface{Name: "wwan0", LinkType: f.link}, pcapgo.NgWriterOptions{})
		check(err)
		write, flush = w.WritePacket, w.Flush
	} else {
		w := pcapgo.NewWriterNanos(&out)
		check(w.WriteFileHeader(1<<18, f.link))
		write = w.WritePacket
	}
	for _, p := range s.packets {
		for _, h := range f.headers {
			frame := slices.Concat(h, p.ip)
			info := gopacket.CaptureInfo{Timestamp: time.Unix(1e9, 0).Add(p.at), Length: len(frame), CaptureLength: len(frame)}
			if f.snap > 0 {
				info.CaptureLength = min(f.snap, len(frame))
			}
			check(write(info, frame[:info.CaptureLength]))
		}
	}
	check(flush())
	return out.Bytes()
}

func read(tb testing.TB, file []byte) *Report {
	tb.Helper()
	r, err := Read(tb.Context(), bytes.NewReader(file))
	if err != nil {
		tb.Fatal(err)
	}
	return r
}
