package bpf

import (
	"compress/gzip"
	"errors"
	"io"
	"math/rand/v2"
	"net/netip"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/gopacket/gopacket/pcapgo"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/rtps"
)

func gateRandomMessage(r *rand.Rand) []byte {
	var parts [][]byte
	for range 1 + r.IntN(4) {
		writer, seq := []rtps.GUID{gateCamera, gateCamera, gateOdom}[r.IntN(3)], 4+r.Int64N(4)
		d := gateData(writer, seq, r.IntN([]int{16, 1600, 6000}[r.IntN(3)]))
		switch r.IntN(12) {
		case 0:
			parts = append(parts, rtps.AppendInfoTime(nil, rtps.Time{Valid: r.IntN(2) == 0}))
		case 1:
			parts = append(parts, gateInfoSource([]rtps.Prefix{gateCamera.Prefix, {7}}[r.IntN(2)]))
		case 2:
			parts = append(parts, gateSubmessage([]rtps.Kind{rtps.KindHeartbeat, rtps.KindGap, rtps.KindPad}[r.IntN(3)], writer, 24+4*r.IntN(2)))
		case 3, 4:
			parts = append(parts, gateSubmessage(rtps.KindHeartbeatFrag, writer, 24))
		case 5, 6, 7:
			d = gateFragments(writer, seq, 1+r.Uint32N(2), 1+uint16(r.IntN(4)))
			fallthrough
		default:
			d.Key, d.InlineQoS.BigEndian = r.IntN(10) == 0, r.IntN(2) == 0
			if r.IntN(3) == 0 {
				d.InlineQoS = gateStatusQoS(byte(r.IntN(3)), d.InlineQoS.BigEndian)
			}
			parts = append(parts, d.Append(nil))
		}
	}
	vendor := []rtps.Vendor{rtps.VendorCyclone, rtps.VendorFastDDS}[r.IntN(2)]
	if vendor == rtps.VendorFastDDS && r.IntN(2) == 0 {
		parts = append(parts, gateSubmessage(gateStatistics, gateCamera, 56))
	}
	if r.IntN(5) == 0 {
		clear(parts[len(parts)-1][2:4])
	}
	return gateMessage(vendor, parts...)
}

// mustCut reports whether a blocked payload starts in the first packet, which
// holds the first visible bytes of the message, and runs to that packet's end.
func (b *gateBench) mustCut(message []byte, visible int, dest netip.Addr) bool {
	m, err := rtps.Parse(message)
	if err != nil {
		return false
	}
	for s, ok := m.Next(); ok && m.Offset()+28 != visible && m.Offset()+60 != visible; s, ok = m.Next() {
		if _, payload, blocked := b.blocked(message, s, dest); blocked && payload+4 <= visible && m.Offset() >= visible {
			return true
		}
	}
	return false
}

func TestGateAgreesOnGeneratedPackets(t *testing.T) {
	b, r := newGateBench(t, GateOptions{}), rand.New(rand.NewPCG(5, 106))
	for _, dest := range gateDests {
		b.block(gateCamera, dest, 5)
	}
	var outcomes [3]int
	for i := range 10_000 {
		message, dest := gateRandomMessage(r), gateDests[r.IntN(2)]
		damaged := r.IntN(4) == 0
		if damaged {
			message[r.IntN(min(len(message), 100))] = byte(r.Uint32())
		}
		packets := gatePackets(dest, message, 1280+r.IntN(221), uint32(i%3))
		got, err := b.send(packets, dest, message)
		if err != nil {
			t.Fatalf("message %d: %v\n%x", i, err, message)
		}
		visible := len(message)
		if len(packets) > 1 {
			visible = len(packets[0]) - map[bool]int{true: 28, false: 56}[dest.Is4()]
		}
		if got == gatePassed && !damaged && b.mustCut(message, visible, dest) {
			t.Fatalf("message %d passed whole\n%x", i, message)
		}
		outcomes[got]++
	}
	if slices.Min(outcomes[:]) < 50 {
		t.Errorf("passed, trimmed and dropped: %v; some outcome is hardly tested", outcomes)
	}
}

func FuzzGate(f *testing.F) {
	for _, c := range gateCases() {
		f.Add(c.message, uint16(1500))
	}
	b := newGateBench(f, GateOptions{})
	for _, dest := range gateDests {
		b.block(gateCamera, dest, 5)
	}
	f.Fuzz(func(t *testing.T, message []byte, mtu uint16) {
		b.tb, message = t, message[:min(len(message), 20_000)]
		dest := gateDests[mtu%2]
		if _, err := b.send(gatePackets(dest, message, 100+int(mtu)%1500, 1), dest, message); err != nil {
			t.Fatal(err)
		}
	})
}

type gateRecorded struct {
	packets [][]byte
	dest    netip.Addr
	message []byte
}

// readGateRecording reads what one host sent, datagram by datagram.
func readGateRecording(t *testing.T, name string) (all []gateRecorded) {
	t.Helper()
	file, err := os.Open("testdata/gate_" + name + ".pcap.gz")
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	unzipped, err := gzip.NewReader(file)
	if err != nil {
		t.Fatal(err)
	}
	capture, err := pcapgo.NewReader(unzipped)
	if err != nil {
		t.Fatal(err)
	}
	var train [][]byte
	for r := fragment.NewReassembler(1); ; {
		ip, _, err := capture.ReadPacketData()
		if errors.Is(err, io.EOF) {
			return all
		}
		d, complete, bad := r.Add(time.Second, ip)
		if err != nil || bad != nil {
			t.Fatal(err, bad)
		}
		if train = append(train, ip); complete {
			mine := len(train) - d.Packets // a whole packet may come in the middle of a train
			all = append(all, gateRecorded{slices.Clone(train[mine:]), d.Dst.Addr(), slices.Clone(d.Payload)})
			train = train[:mine]
		}
	}
}

// The recordings are of Cyclone DDS 0.10.2 and Fast DDS 2.9.1, with all but the
// start of each payload zeroed. Five writers send three samples each: 300 kB
// reliable and best-effort, 10 kB, 1 kB, and a keyed 200 bytes with a dispose.
func TestGateAgreesOnRecordedPackets(t *testing.T) {
	for _, name := range []string{"cyclone_ipv4", "cyclone_ipv6", "fastdds_ipv4", "fastdds_ipv6"} {
		t.Run(name, func(t *testing.T) {
			datagrams := readGateRecording(t, name)
			sizes, own := map[gateFlow]uint32{}, map[gateFlow][]int{}
			for i, d := range datagrams {
				m, _ := rtps.Parse(d.message)
				for s, ok := m.Next(); ok; s, ok = m.Next() {
					if writer, _ := s.Writer(); (s.Kind == rtps.KindData || s.Kind == rtps.KindDataFrag) && !writer.Entity.Builtin() {
						data, _ := rtps.ParseData(s)
						flow := gateFlow{writer, d.dest}
						sizes[flow], own[flow] = max(sizes[flow], data.SampleSize), append(own[flow], i)
					}
				}
			}
			if len(sizes) < 5 {
				t.Fatalf("the recording has %d writers", len(sizes))
			}
			b := newGateBench(t, GateOptions{})
			for flow, size := range sizes {
				b.offered, b.passed = 0, 0
				b.block(flow.writer, flow.dest, 1)
				var offered int
				for i, d := range datagrams {
					before := b.offered
					if _, err := b.send(d.packets, d.dest, d.message); err != nil {
						t.Fatalf("datagram %d with %s shut: %v", i, flow.writer, err)
					}
					if slices.Contains(own[flow], i) {
						offered += b.offered - before
					}
				}
				b.Open(flow.writer, flow.dest)
				clear(b.shut)
				share := 100 * float64(b.offered-b.passed) / float64(offered)
				t.Logf("writer %x, samples of %d bytes: %.2f%% ended in the kernel", uint32(flow.writer.Entity), size, share)
				if size >= 300_000 && share < 98.5 {
					t.Error("want 98.5% or more")
				}
			}
		})
	}
}
