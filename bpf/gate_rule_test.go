package bpf

import (
	"bytes"
	"errors"
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/cilium/ebpf"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/internal/support/nstest"
	"github.com/shaperd/shaperd/rtps"
)

// A gateBench runs packets through a gate, and holds it to the daemon's rule.
type gateBench struct {
	*Gate
	tb      testing.TB
	offset  int
	shut    map[gateFlow]int64 // from which sample on
	offered int                // IP bytes
	passed  int
}

type gateFlow struct {
	writer rtps.GUID
	dest   netip.Addr
}

func newGateBench(tb testing.TB, opts GateOptions) *gateBench {
	tb.Helper()
	nstest.NeedRoot(tb)
	g, err := LoadGate(opts)
	if err != nil {
		tb.Fatalf("%+v", err)
	}
	tb.Cleanup(func() { _ = g.Close() })
	return &gateBench{Gate: g, tb: tb, offset: opts.IPOffset, shut: map[gateFlow]int64{}}
}

func (b *gateBench) block(writer rtps.GUID, dest netip.Addr, from int64) {
	b.shut[gateFlow{writer, dest}] = from
	if err := b.Shut(writer, dest, from, packet.Never); err != nil {
		b.tb.Fatal(err)
	}
}

// run returns what the gate leaves of a packet.
func (b *gateBench) run(ip []byte) []byte {
	const ethernet = 14 // which the kernel takes off a test packet
	n, err := b.objects.PollGate.Run(&ebpf.RunOptions{Data: append(make([]byte, ethernet+b.offset), ip...)})
	if err != nil {
		b.tb.Fatal(err)
	}
	kept := ip[:max(int(n)-b.offset, 0)]
	b.offered += len(ip)
	b.passed += len(kept)
	return kept
}

// blocked is the rule in userspace. It also returns where the payload starts.
func (b *gateBench) blocked(message []byte, s rtps.Submessage, dest netip.Addr) (d rtps.Data, payload int, yes bool) {
	if s.Kind != rtps.KindData && s.Kind != rtps.KindDataFrag {
		return d, 0, false
	}
	d, err := rtps.ParseData(s)
	from, shut := b.shut[gateFlow{rtps.GUID{Prefix: s.Source.Prefix, Entity: d.Writer}, dest}]
	return d, cap(message) - cap(d.Payload), err == nil && shut && d.Seq >= from && d.Droppable() && !d.Sealed() && !d.Writer.Builtin()
}

// gateStatistics is Fast DDS's trailer. From another vendor it makes a message opaque.
const gateStatistics rtps.Kind = 0x80

type gateOutcome int

const (
	gatePassed gateOutcome = iota
	gateTrimmed
	gateDroppedWhole
)

// send passes the packets of one datagram through the gate and the daemon's
// reassembler. It fails if anything is lost that the rule does not block.
func (b *gateBench) send(packets [][]byte, dest netip.Addr, message []byte) (gateOutcome, error) {
	var got fragment.Datagram
	arrived, complete, r := false, false, fragment.NewReassembler(1)
	for _, kept := range b.runTrain(packets) {
		if len(kept) > 0 {
			var err error
			if got, complete, err = r.Add(time.Second, kept); err != nil {
				return 0, err
			}
			arrived = true
		}
	}
	switch {
	case !arrived:
		return gateDroppedWhole, b.mayDrop(message, dest)
	case !complete:
		return 0, errors.New("the datagram cannot be reassembled")
	case got.Hollow != 0:
		return gateTrimmed, b.mayTrim(message, dest, got)
	case !bytes.Equal(got.Payload, message):
		return 0, errors.New("the datagram changed, with no hole to show for it")
	}
	return gatePassed, nil
}

// runTrain returns what the gate keeps of each packet. The gate forgets a train
// after 100 ms, so one during which the test was held up is sent again.
func (b *gateBench) runTrain(packets [][]byte) (kept [][]byte) {
	for range 10 {
		start := time.Now()
		kept = kept[:0]
		for _, p := range packets {
			kept = append(kept, b.run(p))
		}
		if time.Since(start) < 100*time.Millisecond {
			break
		}
	}
	return kept
}

func (b *gateBench) mayDrop(message []byte, dest netip.Addr) error {
	m, err := rtps.Parse(message)
	if err != nil || m.Opaque() {
		return fmt.Errorf("dropped an opaque message (%w)", err)
	}
	var last rtps.GUID
	for s, ok := m.Next(); ok; s, ok = m.Next() {
		writer, named := s.Writer()
		switch d, _, blocked := b.blocked(message, s, dest); {
		case blocked && d.FirstFragment > 1:
			last = writer
		case s.Kind == rtps.KindHeartbeatFrag && writer == last:
		case named || s.Kind == rtps.KindData || s.Kind == rtps.KindDataFrag:
			return fmt.Errorf("dropped a submessage of kind %#x", s.Kind)
		}
	}
	if last == (rtps.GUID{}) {
		return errors.New("dropped a message with nothing blocked in it")
	}
	return nil
}

func (b *gateBench) mayTrim(message []byte, dest netip.Addr, got fragment.Datagram) error {
	end, _ := rtps.CutSubmessageEnd(message[:got.Hollow], len(message))
	m, err := rtps.Parse(message[:end])
	if err != nil || m.Opaque() {
		return fmt.Errorf("trimmed an opaque message (%w)", err)
	}
	var cut rtps.Submessage
	for s, ok := m.Next(); ok; s, ok = m.Next() {
		cut = s
	}
	if _, payload, blocked := b.blocked(message, cut, dest); !blocked || payload != got.Hollow {
		return fmt.Errorf("cut at %d; blocked is %t and the payload starts at %d", got.Hollow, blocked, payload)
	}
	want := bytes.Clone(message)
	clear(want[got.Hollow:end])
	if bytes.Equal(got.Payload, want) {
		return nil
	}
	if m, err = rtps.Parse(message); err != nil || m.Opaque() || !bytes.Equal(got.Payload, want[:end]) {
		return fmt.Errorf("bytes outside the hole changed (%w)", err)
	}
	owner, _ := cut.Writer()
	for s, ok := m.Next(); ok; s, ok = m.Next() {
		if writer, _ := s.Writer(); m.Offset() > end && s.Kind != gateStatistics && (s.Kind != rtps.KindHeartbeatFrag || writer != owner) {
			return fmt.Errorf("lost a submessage of kind %#x after the hole", s.Kind)
		}
	}
	return nil
}

// gatePackets returns a message as the kernel would send it.
func gatePackets(dest netip.Addr, message []byte, mtu int, id uint32) (packets [][]byte) {
	route := fragment.Route{Src: netip.AddrPortFrom(dest.Prev(), 7000), Dst: netip.AddrPortFrom(dest, 7411), TTL: 64}
	if route.Overhead()+len(message) <= mtu {
		whole := append(make([]byte, route.Overhead()), message...)
		route.Seal(whole, id, false)
		return [][]byte{whole}
	}
	for at := 0; len(packets) == 0 || at != 0; {
		var p []byte
		p, at = route.AppendFragment(nil, message, at, mtu, id)
		packets = append(packets, p)
	}
	return packets
}
