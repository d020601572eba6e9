package netnstests

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/rtps"
)

// junk makes packets that are nearly right, since those get furthest. Most name
// one of a few writers and samples, so that they contradict each other.
type junk struct {
	*rand.Rand
	filler []byte
}

func newJunk(seed uint64) *junk {
	j := &junk{Rand: rand.New(rand.NewPCG(seed, 6)), filler: make([]byte, 6000)}
	for i := range j.filler {
		j.filler[i] = byte(j.Uint32())
	}
	return j
}

func oneOf[T any](j *junk, choices ...T) T { return choices[j.IntN(len(choices))] }

func (j *junk) bytes(most int) []byte { return j.filler[j.IntN(100):][:j.IntN(most)] }

func (j *junk) writer() rtps.GUID {
	if j.IntN(20) == 0 {
		return madeUpWriter(j.Int())
	}
	return madeUpWriter(j.IntN(32))
}

func (j *junk) seq() int64 {
	return oneOf(j, j.Int64N(20), j.Int64N(20), j.Int64N(100_000), rtps.MaxSeq-j.Int64N(3), j.Int64())
}

func (j *junk) set() rtps.Set {
	s := rtps.Set{Base: j.seq()}
	for range j.IntN(20) {
		s.Add(s.Base + j.Int64N(rtps.MaxSetBits))
	}
	return s
}

// announcement returns a sample of discovery, whose locators lead back to the sender.
func (j *junk) announcement(guid rtps.GUID, from netip.AddrPort) rtps.Data {
	d := rtps.Data{Writer: oneOf(j, rtps.ParticipantsWriter, rtps.PublicationsWriter, rtps.SubscriptionsWriter), Seq: j.seq()}
	at := []netip.AddrPort{from}
	if d.Writer == rtps.ParticipantsWriter {
		p := rtps.Participant{Header: rtps.Header{Prefix: guid.Prefix}, Lease: time.Duration(j.Int64N(1e11)), Unicast: at, MetaUnicast: at}
		d.Payload = p.AppendPayload(nil)
	} else {
		e := rtps.Endpoint{GUID: guid, Topic: fmt.Sprint("rt/junk\x1b[2J\n", j.IntN(8)), Type: "junk", Reliable: j.IntN(2) == 0, Unicast: at}
		d.Payload = e.AppendPayload(nil)
	}
	return oneOf(j, d, d, d, rtps.Withdrawal(d.Writer, d.Seq, guid))
}

func (j *junk) submessage(b []byte, guid rtps.GUID, from netip.AddrPort, room int) []byte {
	const reader = 0x104
	writer := oneOf(j, guid.Entity, guid.Entity, guid.Entity, guid.Entity-1, rtps.PublicationsWriter)
	switch j.IntN(10) {
	case 0:
		return (&rtps.Data{Writer: writer, Seq: j.seq(), Payload: j.bytes(room), Key: j.IntN(9) == 0}).Append(b)
	case 1, 2, 3:
		size := oneOf(j, 1, 200, 256, room, 1+j.IntN(room))
		d := rtps.Data{
			Writer: writer, Seq: j.seq(), Payload: j.filler[:size], FragmentSize: uint16(size), Fragments: 1,
			FirstFragment: oneOf(j, 1, 1+j.Uint32N(8), 1+j.Uint32N(8), j.Uint32N(1<<20), j.Uint32()),
			SampleSize:    oneOf(j, 2000, 2000, 100_000, 200<<20, j.Uint32()),
		}
		return d.Append(b)
	case 4:
		first := j.seq()
		return (&rtps.Heartbeat{Writer: writer, First: first, Last: oneOf(j, first+5, j.seq()), Count: j.Int32()}).Append(b)
	case 5:
		return (&rtps.Gap{Writer: writer, Start: j.seq(), Also: j.set()}).Append(b)
	case 6:
		b = rtps.AppendInfoDest(b, j.writer().Prefix)
		return (&rtps.AckNack{Reader: reader, Writer: writer, Missing: j.set(), Count: j.Int32()}).Append(b)
	case 7:
		b = rtps.AppendInfoDest(b, j.writer().Prefix)
		return (&rtps.NackFrag{Reader: reader, Writer: writer, Seq: j.seq(), Missing: j.set(), Count: j.Int32()}).Append(b)
	case 8:
		d := j.announcement(guid, from)
		return d.Append(b)
	}
	return (&rtps.Submessage{Kind: rtps.Kind(j.IntN(0x36)), Flags: byte(j.Uint32()), Body: j.bytes(60)}).Append(b)
}

// message returns one to three submessages, half of the time damaged.
func (j *junk) message(from netip.AddrPort, room int) []byte {
	guid := j.writer()
	b := messageFrom(nil, guid.Prefix)
	for range 1 + j.IntN(3) {
		b = j.submessage(b, guid, from, room)
	}
	switch j.IntN(4) {
	case 0:
		b = b[:4+j.IntN(len(b)-4)]
	case 1:
		for range 1 + j.IntN(3) {
			b[4+j.IntN(min(len(b), 120)-4)] = oneOf(j, 0, 0xff, byte(j.Uint32()))
		}
	}
	return b
}

// send puts out a datagram, which may take several packets.
func (j *junk) send(in *injector) {
	ipv6 := j.IntN(3) == 0
	r := in.route(ipv6)
	switch j.IntN(12) {
	case 0:
		j.sendTrain(in, r)
	case 1: // the IP or UDP header lies; the addresses stay
		ip := sealed(r, j.message(r.Src, 400))
		lengths := []int{0, 2, 3, 6, 7, 24, 25}
		if ipv6 {
			lengths = []int{4, 5, 6, 44, 45}
		}
		ip[oneOf(j, lengths...)] = byte(j.Uint32())
		in.packet(ipv6, ip)
	case 2:
		ip := sealed(r, j.message(r.Src, 400))
		in.packet(ipv6, ip[:1+j.IntN(len(ip))])
	default:
		in.datagram(r, j.message(r.Src, 400))
	}
}

// sendTrain sends IP fragments, of which some are missing, repeated, cut short
// or laid over others.
func (j *junk) sendTrain(in *injector, r fragment.Route) {
	payload, id := j.message(r.Src, 3000), j.Uint32N(64)
	for at := 0; ; {
		ip, next := r.AppendFragment(nil, payload, at, oneOf(j, 576, 1280, 1500), id)
		switch j.IntN(10) {
		case 0:
			ip = nil
		case 1:
			in.packet(r.Dst.Addr().Is6(), ip)
		case 2:
			ip = ip[:1+j.IntN(len(ip))]
		case 3:
			if next > at+256 {
				next -= 128
			}
		}
		if ip != nil {
			in.packet(r.Dst.Addr().Is6(), ip)
		}
		if at = next; at == 0 {
			return
		}
	}
}
