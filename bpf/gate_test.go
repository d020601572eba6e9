package bpf

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"runtime"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/internal/support/nstest"
	"github.com/shaperd/shaperd/rtps"
)

var (
	gateCamera = rtps.GUID{Prefix: rtps.Prefix{1, 2, 3}, Entity: 0x103}
	gateOdom   = rtps.GUID{Prefix: gateCamera.Prefix, Entity: 0x203}
	gateDests  = []netip.Addr{netip.MustParseAddr("192.0.2.2"), netip.MustParseAddr("2001:db8::2")}
)

func gateMessage(vendor rtps.Vendor, submessages ...[]byte) []byte {
	header := rtps.Header{Version: 0x0201, Vendor: vendor, Prefix: gateCamera.Prefix}
	return append(header.Append(nil), bytes.Join(submessages, nil)...)
}

func gateData(writer rtps.GUID, seq int64, size int) *rtps.Data {
	return &rtps.Data{Writer: writer.Entity, Seq: seq, Payload: bytes.Repeat([]byte{0xab}, size)}
}

func gateFragments(writer rtps.GUID, seq int64, first uint32, count uint16) *rtps.Data {
	d := gateData(writer, seq, int(count)*1344)
	d.FirstFragment, d.Fragments, d.FragmentSize, d.SampleSize = first, count, 1344, 300_000
	return d
}

// gateSubmessage has the writer where HEARTBEAT, HEARTBEAT_FRAG and GAP do.
func gateSubmessage(kind rtps.Kind, writer rtps.GUID, size int) []byte {
	s := rtps.Submessage{Kind: kind, Flags: 1, Body: make([]byte, size)}
	binary.BigEndian.PutUint32(s.Body[4:], uint32(writer.Entity))
	return s.Append(nil)
}

func gateInfoSource(prefix rtps.Prefix) []byte {
	s := rtps.Submessage{Kind: rtps.KindInfoSource, Body: append([]byte{0, 0, 0, 0, 2, 1, 1, 0x10}, prefix[:]...)}
	return s.Append(nil)
}

func gateStatusQoS(status byte, bigEndian bool) rtps.Params {
	if bigEndian {
		return rtps.Params{Bytes: []byte{0, 0x71, 0, 4, 0, 0, 0, status, 0, 1, 0, 0}, BigEndian: true}
	}
	return rtps.Params{Bytes: []byte{0x71, 0, 4, 0, 0, 0, 0, status, 1, 0, 0, 0}}
}

type gateCase struct {
	message []byte
	want    gateOutcome
	packets int // that reach the daemon; 0 for any number
}

func gateCases() map[string]gateCase {
	cyclone := func(s ...[]byte) []byte { return gateMessage(rtps.VendorCyclone, s...) }
	with := func(change func(*rtps.Data)) []byte {
		d := gateData(gateCamera, 5, 500)
		change(d)
		return d.Append(nil)
	}
	small, large := gateData(gateCamera, 5, 500).Append(nil), gateData(gateCamera, 5, 10_000).Append(nil)
	first, later := gateFragments(gateCamera, 5, 1, 10).Append(nil), gateFragments(gateCamera, 5, 11, 10).Append(nil)
	heartbeatFrag := gateSubmessage(rtps.KindHeartbeatFrag, gateCamera, 24)
	heartbeat := gateSubmessage(rtps.KindHeartbeat, gateCamera, 28)
	odom, stamp := gateData(gateOdom, 5, 4).Append(nil), rtps.AppendInfoTime(nil, rtps.Time{Valid: true})
	toEnd := slices.Concat(large[:2], []byte{0, 0}, large[4:])
	crc, statistics := gateSubmessage(0x80, gateCamera, 8), gateSubmessage(gateStatistics, gateCamera, 56)
	return map[string]gateCase{
		"small":                      {cyclone(stamp, small), gateTrimmed, 1},
		"train":                      {cyclone(stamp, large), gateTrimmed, 1},
		"length 0":                   {cyclone(toEnd), gateTrimmed, 1},
		"big-endian":                 {cyclone(with(func(d *rtps.Data) { d.InlineQoS = gateStatusQoS(0, true) })), gateTrimmed, 1},
		"first fragments":            {cyclone(first), gateTrimmed, 1},
		"later fragments":            {cyclone(rtps.AppendInfoDest(nil, rtps.Prefix{9}), later), gateDroppedWhole, 0},
		"train, HEARTBEAT_FRAG":      {cyclone(later, heartbeatFrag), gateTrimmed, 2},
		"packet, HEARTBEAT_FRAG":     {cyclone(gateFragments(gateCamera, 5, 2, 1).Append(nil), heartbeatFrag), gateDroppedWhole, 0},
		"train, HEARTBEAT":           {cyclone(later, heartbeat), gateTrimmed, 2},
		"packet, HEARTBEAT":          {cyclone(small, heartbeat), gatePassed, 1},
		"another's HEARTBEAT_FRAG":   {cyclone(small, gateSubmessage(rtps.KindHeartbeatFrag, gateOdom, 24)), gatePassed, 1},
		"train, then another topic":  {cyclone(later, odom), gateTrimmed, 2},
		"packet, then another topic": {cyclone(small, odom), gatePassed, 1},
		"after another topic":        {cyclone(odom, later), gateTrimmed, 1},
		"two samples":                {cyclone(small, small), gateTrimmed, 1},
		"another topic":              {cyclone(gateData(gateOdom, 5, 10_000).Append(nil)), gatePassed, 0},
		"an earlier sample":          {cyclone(gateData(gateCamera, 4, 500).Append(nil)), gatePassed, 1},
		"sample 2^32":                {cyclone(gateData(gateCamera, 1<<32, 500).Append(nil)), gateTrimmed, 1},
		"another source":             {cyclone(gateInfoSource(rtps.Prefix{7}), small), gatePassed, 1},
		"back to this source":        {cyclone(gateInfoSource(rtps.Prefix{7}), odom, gateInfoSource(gateCamera.Prefix), small), gateTrimmed, 1},
		"dispose":                    {cyclone(with(func(d *rtps.Data) { d.InlineQoS = gateStatusQoS(1, false) })), gatePassed, 1},
		"unregister, big-endian":     {cyclone(with(func(d *rtps.Data) { d.InlineQoS = gateStatusQoS(2, true) })), gatePassed, 1},
		"key":                        {cyclone(with(func(d *rtps.Data) { d.Key = true })), gatePassed, 1},
		"encrypted payload":          {cyclone(with(func(d *rtps.Data) { copy(d.Payload, "\x00\x00\x00\x04") })), gatePassed, 1},
		"signed submessage":          {cyclone(gateSubmessage(rtps.KindSecurePrefix, gateCamera, 20), large), gatePassed, 0},
		"checksum first":             {gateMessage(rtps.VendorConnext, crc, large), gatePassed, 0},
		"checksum out of sight":      {gateMessage(rtps.VendorConnext, large, crc), gatePassed, 0},
		"statistics":                 {gateMessage(rtps.VendorFastDDS, small, statistics), gateTrimmed, 1},
		"train, statistics":          {gateMessage(rtps.VendorFastDDS, large, statistics), gateTrimmed, 2},
		"not statistics":             {gateMessage(rtps.VendorConnext, small, statistics), gatePassed, 1},
		"another vendor":             {gateMessage(rtps.VendorConnext, large), gateTrimmed, 1},
		"truncated":                  {cyclone(small[:400]), gatePassed, 1},
		"not RTPS":                   {append([]byte("RTPX"), cyclone(large)[4:]...), gatePassed, 0},
	}
}

func TestGateCases(t *testing.T) {
	b := newGateBench(t, GateOptions{IPOffset: 8})
	for _, dest := range gateDests {
		b.block(gateCamera, dest, 5)
		for name, c := range gateCases() {
			packets := gatePackets(dest, c.message, 1500, 1)
			if got, err := b.send(packets, dest, c.message); err != nil || got != c.want {
				t.Errorf("%s to %s: outcome %d, want %d; error %v", name, dest, got, c.want, err)
			}
			arrived := slices.DeleteFunc(b.runTrain(packets), func(kept []byte) bool { return len(kept) == 0 })
			if c.packets != 0 && len(arrived) != c.packets {
				t.Errorf("%s to %s: %d packets arrived, want %d", name, dest, len(arrived), c.packets)
			}
		}
	}
	if _, dropped := b.Dropped(); dropped != uint64(b.offered-b.passed) {
		t.Errorf("counted %d bytes, and dropped %d", dropped, b.offered-b.passed)
	}
}

// The hole and its trailer end at every place around the edge of a fragment.
func TestGateAtFragmentEdges(t *testing.T) {
	b := newGateBench(t, GateOptions{})
	trailers := [][]byte{nil, gateSubmessage(rtps.KindHeartbeatFrag, gateCamera, 24), gateSubmessage(gateStatistics, gateCamera, 56), gateData(gateOdom, 1, 4).Append(nil)}
	for _, dest := range gateDests {
		b.block(gateCamera, dest, 1)
		for size := 4; size < 800; size += 4 {
			for _, trailer := range trailers {
				message := gateMessage(rtps.VendorFastDDS, gateData(gateCamera, 1, size).Append(nil), trailer)
				if _, err := b.send(gatePackets(dest, message, 256, 1), dest, message); err != nil {
					t.Fatalf("%d bytes and %d after them, to %s: %v", size, len(trailer), dest, err)
				}
			}
		}
	}
}

func TestGateShutAndOpen(t *testing.T) {
	b := newGateBench(t, GateOptions{})
	dest, other := gateDests[0], gateDests[0].Next()
	message := gateCases()["small"].message
	expect := func(when string, dest netip.Addr, whole bool) {
		t.Helper()
		if p := gatePackets(dest, message, 1500, 1)[0]; (len(b.run(p)) == len(p)) != whole {
			t.Errorf("%s: passing whole is %t", when, !whole)
		}
	}
	shut := func(until time.Duration) {
		if err := b.Shut(gateCamera, dest, 1, until); err != nil {
			t.Fatal(err)
		}
	}
	expect("at first", dest, true)
	shut(packet.Now() + time.Hour)
	expect("shut", dest, false)
	expect("shut for another host", other, true)
	shut(packet.Now() - time.Millisecond)
	expect("after the time", dest, true)
	shut(packet.Never)
	b.Open(gateCamera, other)
	expect("opened for another host", dest, false)
	b.Open(gateCamera, dest)
	expect("opened", dest, true)
	shut(packet.Never)
	expect("shut again", dest, false)

	until := packet.Now()
	if n := testing.AllocsPerRun(100, func() { until++; shut(until) }); n != 0 {
		t.Errorf("moving the time allocates %v times", n)
	}
}

func TestGateIsBounded(t *testing.T) {
	b := newGateBench(t, GateOptions{})
	room := int(b.objects.GateBlocks.MaxEntries())
	writer := func(i int) rtps.GUID { return rtps.GUID{Entity: rtps.EntityID(i)} }
	for i := range room {
		b.block(writer(i), gateDests[0], 1)
	}
	if b.Shut(writer(room), gateDests[0], 1, packet.Never) == nil {
		t.Error("a full table took another entry")
	}
	b.Open(writer(0), gateDests[0])
	b.block(writer(room), gateDests[0], 1)
}

func TestGateForgetsBrokenTrains(t *testing.T) {
	b := newGateBench(t, GateOptions{})
	for _, dest := range gateDests {
		b.block(gateCamera, dest, 1)
		blocked := gatePackets(dest, gateCases()["train"].message, 1500, 77)
		wanted := gatePackets(dest, gateCases()["another topic"].message, 1500, 77)
		backwards := slices.Clone(wanted)
		slices.Reverse(backwards)
		for name, c := range map[string]struct {
			before, after [][]byte
			pause         time.Duration
		}{
			"after a whole train":     {blocked, wanted[1:], 0},
			"after a lost end":        {blocked[:3], wanted, 0},
			"out of order":            {blocked[:3], backwards, 0},
			"with its start unseen":   {blocked[:3], wanted[1:], 0},
			"where the other stopped": {blocked[:3], wanted[3:], 110 * time.Millisecond},
		} {
			for _, p := range c.before {
				b.run(p)
			}
			time.Sleep(c.pause)
			for i, p := range c.after {
				if len(b.run(p)) != len(p) {
					t.Errorf("%s to %s: fragment %d of a datagram with a reused id was cut", name, dest, i)
				}
			}
		}
	}
}

func TestGateLoadsWithLeastCapabilities(t *testing.T) {
	nstest.NeedRoot(t)
	runtime.LockOSThread() // never unlocked, so the thread ends with the test
	const high = 1<<(unix.CAP_BPF-32) | 1<<(unix.CAP_PERFMON-32)
	sets := [2]unix.CapUserData{1: {Effective: high, Permitted: high}}
	if err := unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0]); err != nil {
		t.Fatal(err)
	}
	for _, opts := range []GateOptions{{}, {IPOffset: 14}, {UDP: true}} {
		newGateBench(t, opts).block(gateCamera, gateDests[0], 1)
	}
}

func BenchmarkGate(b *testing.B) {
	g := newGateBench(b, GateOptions{})
	p := append(make([]byte, 14), gatePackets(gateDests[0], gateCases()["small"].message, 1500, 1)[0]...)
	measure := func(b *testing.B) {
		_, each, err := g.objects.PollGate.Benchmark(p, b.N, b.ResetTimer)
		if err != nil {
			b.Fatal(err)
		}
		b.ReportMetric(float64(each.Nanoseconds()), "ns/op")
	}
	b.Run("nothing shut", measure)
	g.block(gateCamera, gateDests[0], 1)
	b.Run("trimmed", measure)
}
