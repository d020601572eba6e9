package detour

import (
	"bytes"
	"flag"
	"net/netip"
	"testing"

	"golang.org/x/sys/unix"
	"pgregory.net/rapid"

	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/rtps"
)

var writer = rtps.GUID{Prefix: rtps.Prefix{1, 2, 3}, Entity: 0x103}

func header(sender rtps.Prefix) []byte {
	return rtps.Header{Version: 0x203, Prefix: sender}.Append(nil)
}

func tableOf(cut packet.Cut) *Table {
	t := &Table{shared: new(shared)}
	t.Record(3, cut)
	return t
}

// udp returns an IPv4 packet, whose UDP checksum is right if udpSum says 0xffff.
func udp(payload []byte) []byte {
	ip := be.AppendUint16([]byte{0x45, 0}, uint16(ipv4Header+udpHeader+len(payload)))
	ip = append(ip, 0, 0, 0, 0, 64, unix.IPPROTO_UDP, 0, 0)
	ip = append(append(ip, netip.MustParseAddr("192.0.2.2").AsSlice()...), 192, 0, 2, 1, 0x1c, 0xe8, 0x1c, 0xf3)
	ip = append(append(be.AppendUint16(ip, uint16(udpHeader+len(payload))), 0, 0), payload...)
	be.PutUint16(ip[ipv4Header+6:], max(^udpSum(ip), 1))
	return ip
}

func udpSum(ip []byte) uint16 { return Sum(ip[12:], unix.IPPROTO_UDP+len(ip)-ipv4Header) }

func TestTranslationAsksForTheSameBytes(t *testing.T) {
	if err := flag.Set("rapid.seed", "1"); err != nil {
		t.Fatal(err)
	}
	table := tableOf(packet.Cut{})
	rapid.Check(t, func(t *rapid.T) {
		ours, theirs := rapid.Int64Range(512, 1400).Draw(t, "ours"), rapid.Int64Range(1401, 65000).Draw(t, "theirs")
		size := rapid.Int64Range(theirs, 1<<22).Draw(t, "size")
		pieces, fragments := (size+ours-1)/ours, (size+theirs-1)/theirs
		table.Record(3, packet.Cut{Writer: writer, Seq: 5, Size: uint16(ours), WriterSize: uint16(theirs), WriterFragments: uint16(fragments)})
		nack := rtps.NackFrag{Writer: writer.Entity, Seq: 5, Count: 7, Missing: rtps.Set{Base: rapid.Int64Range(1, pieces).Draw(t, "first")}}
		last := rapid.Int64Range(nack.Missing.Base, min(pieces, nack.Missing.Base+255)).Draw(t, "last")
		nack.Missing.Add(nack.Missing.Base)
		nack.Missing.Add(last)

		var p piece
		ip := udp(nack.Append(rtps.AppendInfoDest(header(rtps.Prefix{9}), writer.Prefix)))
		before := udpSum(ip)
		p.parse(ip)
		table.rewrite(&p, true)
		m, _ := rtps.Parse(p.message())
		m.Next()
		s, _ := m.Next()
		got, err := rtps.ParseNackFrag(s)
		from, to := got.Missing.Run(0)
		room := (last-nack.Missing.Base)/32*32 + 32 // the bitmap cannot grow, so the reader has to ask again for any more
		if err != nil || got.Count != 7 || from != (nack.Missing.Base-1)*ours/theirs+1 || to != min((min(last*ours, size)-1)/theirs+2, from+room) {
			t.Fatalf("asks for fragments %d to %d: %v", from, to-1, err)
		}
		if udpSum(ip) != before {
			t.Fatal("the checksum is wrong")
		}
	})
}

func TestClashes(t *testing.T) {
	table := tableOf(packet.Cut{Writer: writer, Seq: 5, Size: 1000, WriterSize: 4000})
	frag := func(b []byte, seq int64, size uint16) []byte {
		d := rtps.Data{Writer: writer.Entity, Seq: seq, Payload: make([]byte, size), FragmentSize: size, FirstFragment: 1, Fragments: 1, SampleSize: 1 << 20}
		return d.Append(b)
	}
	source := append([]byte{byte(rtps.KindInfoSource), 1, 20, 0}, header(writer.Prefix)...)
	for name, c := range map[string]struct {
		message []byte
		want    bool
	}{
		"our size":           {frag(header(writer.Prefix), 5, 1000), false},
		"the writer's size":  {frag(header(writer.Prefix), 5, 4000), true},
		"a first fragment":   {frag(header(writer.Prefix), 5, 4000)[:100], true},
		"behind another":     {frag(frag(header(writer.Prefix), 4, 4000), 5, 4000), true},
		"whole":              {(&rtps.Data{Writer: writer.Entity, Seq: 5, Payload: make([]byte, 8)}).Append(header(writer.Prefix)), true},
		"another sample":     {frag(header(writer.Prefix), 6, 4000), false},
		"another writer":     {frag(header(rtps.Prefix{9}), 5, 4000), false},
		"behind an INFO_SRC": {frag(append(header(rtps.Prefix{9}), source...), 5, 4000), true},
	} {
		if got := table.clashes(c.message); got != c.want {
			t.Errorf("%s: clashes is %t", name, got)
		}
	}
	if table.Forget(3); !table.Empty() || table.clashes(frag(header(writer.Prefix), 5, 4000)) {
		t.Error("a cut that is forgotten still counts")
	}
}

func FuzzPacket(f *testing.F) {
	nack := rtps.NackFrag{Writer: writer.Entity, Seq: 5, Missing: rtps.Set{Base: 9, Len: 40}}
	ip := udp((&rtps.Data{Writer: writer.Entity, Seq: 5}).Append(nack.Append(rtps.AppendInfoDest(header(writer.Prefix), writer.Prefix))))
	for n := range ip {
		f.Add(bytes.Clone(ip[:n+1]), n%2 == 0)
	}
	table := tableOf(packet.Cut{Writer: writer, Seq: 5, Size: 1000, WriterSize: 4000})
	f.Fuzz(func(t *testing.T, ip []byte, translate bool) {
		var p piece
		if !p.parse(ip) {
			return
		}
		clashed := table.clashes(p.message())
		if table.rewrite(&p, translate); table.clashes(p.message()) != clashed {
			t.Error("rewriting a request changed the data beside it")
		}
	})
}
