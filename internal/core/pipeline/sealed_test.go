package pipeline

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/shaperd/shaperd/rtps"
)

// A cover is how much of a message is encrypted.
type cover string

const (
	signed      cover = "signed"
	submessages cover = "submessages"
	messages    cover = "messages"
)

// A sealer writes what a participant with DDS Security would, in the forms that
// Cyclone DDS and Fast DDS use. Its "ciphertext" is the plain text.
type sealer struct {
	*rig
	vendor rtps.Vendor
	cover  cover
	to     netip.AddrPort
	pieces []sealedPiece // by the IV of their datagrams
}

// A sealedPiece is a datagram: part n of a sample's count, or with a count of 0 none.
type sealedPiece struct {
	key      rtps.KeyID
	seq      int64
	n, count int
	at       time.Duration
}

const imageKey, odometryKey rtps.KeyID = 10, 12

const twentyMbit = "interfaces: [{name: eth0, rate: 20mbit}]\n"

func eachSealer(t *testing.T, yaml string, test func(*testing.T, *sealer)) {
	for name, vendor := range map[string]rtps.Vendor{"cyclone": rtps.VendorCyclone, "fastdds": rtps.VendorFastDDS} {
		for _, c := range []cover{signed, submessages, messages} {
			t.Run(fmt.Sprint(name, "/", c), func(t *testing.T) {
				test(t, &sealer{rig: newRig(t, yaml), vendor: vendor, cover: c, to: netip.AddrPortFrom(base.Addr(), 7411)})
			})
		}
	}
}

func rawSubmessage(b []byte, kind rtps.Kind, body []byte) []byte {
	return (&rtps.Submessage{Kind: kind, Flags: 1, Body: body}).Append(b)
}

func (s *sealer) wrap(b []byte, prefix rtps.Kind, key rtps.KeyID, inner []byte, encrypt bool) []byte {
	header := binary.BigEndian.AppendUint32([]byte{0, 0, 0, 4}, uint32(key))
	b = rawSubmessage(b, prefix, binary.BigEndian.AppendUint64(append(header, 0, 0, 0, 0), uint64(len(s.pieces))))
	if encrypt {
		b = rawSubmessage(b, rtps.KindSecureBody, append(binary.BigEndian.AppendUint32(nil, uint32(len(inner))), inner...))
	} else {
		b = append(b, inner...)
	}
	return rawSubmessage(b, prefix+1, make([]byte, 20))
}

// emit offers a datagram of a writer's submessages.
func (s *sealer) emit(p sealedPiece, stamped bool, subs ...[]byte) {
	inner := rawSubmessage(nil, rtps.KindInfoSource, slices.Concat([]byte{0, 0, 0, 0}, s.header()[4:]))
	stamp := rtps.AppendInfoTime(nil, rtps.Time{Seconds: 1, Valid: true})
	if s.vendor == rtps.VendorFastDDS || p.count == 0 {
		inner = rawSubmessage(inner, rtps.KindInfoDest, slices.Repeat([]byte{0xbb}, 12))
	}
	if s.vendor == rtps.VendorFastDDS && p.count > 0 {
		subs = slices.Insert(subs, 0, stamp)
	} else if stamped {
		inner = append(inner, stamp...)
	}
	for _, sub := range subs {
		if s.cover == messages && p.key >= imageKey {
			inner = append(inner, sub...)
		} else {
			inner = s.wrap(inner, rtps.KindSecurePrefix, p.key, sub, s.cover != signed)
		}
	}
	s.offer(s.to, s.wrap(s.header(), rtps.KindMessagePrefix, 1, inner, s.cover == messages))
	p.at = s.now
	s.pieces = append(s.pieces, p)
}

func (s *sealer) header() []byte {
	return rtps.Header{Version: 0x0203, Vendor: s.vendor, Prefix: rtps.Prefix{0xaa}}.Append(nil)
}

func writerOf(key rtps.KeyID) rtps.EntityID { return rtps.EntityID(key)<<8 | 3 }

// write offers a sample from one of its datagrams on. Unless first is 0, the writer is
// reliable, and says that it has the samples from that one.
func (s *sealer) write(key rtps.KeyID, seq int64, size, from int, first int64) {
	fragment, step := 64000, 1
	if s.vendor == rtps.VendorCyclone {
		fragment, step = 1344, 10
	}
	all, each := content(seq, size), fragment*step
	count := (size + each - 1) / each
	for n := from; n < count; n++ {
		d := rtps.Data{Writer: writerOf(key), Seq: seq, Payload: all[n*each : min((n+1)*each, size)], SampleSize: uint32(size)}
		if count > 1 {
			d.FragmentSize, d.FirstFragment, d.Fragments = uint16(fragment), uint32(n*step+1), uint16((len(d.Payload)+fragment-1)/fragment)
		}
		subs := [][]byte{d.Append(nil)}
		if first > 0 {
			subs = append(subs, (&rtps.Heartbeat{Writer: d.Writer, First: first, Last: seq}).Append(nil))
		}
		s.emit(sealedPiece{key: key, seq: seq, n: n, count: count}, n == 0, subs...)
	}
}

func (s *sealer) heartbeat(key rtps.KeyID, first, last int64) {
	s.emit(sealedPiece{key: key, seq: last}, false, (&rtps.Heartbeat{Writer: writerOf(key), First: first, Last: last}).Append(nil))
}

// left runs the rig, and returns the pieces that left. Each one's time is how long it waited.
func (s *sealer) left(span time.Duration) (pieces []sealedPiece) {
	for _, d := range s.run(span) {
		p := s.pieces[binary.BigEndian.Uint64(d.Payload[rtps.HeaderLength+4+12:])]
		p.at = d.at - p.at
		pieces = append(pieces, p)
	}
	return pieces
}

// wholeSamples returns the last pieces of a writer's samples, and fails unless each left whole and in order.
func wholeSamples(t *testing.T, pieces []sealedPiece, key rtps.KeyID) (samples []sealedPiece) {
	t.Helper()
	var last sealedPiece
	for _, p := range pieces {
		// A tail of one packet may be another topic's, and is never dropped.
		if p.key != key || p.count == 0 || p.n > 0 && p.n == p.count-1 && p.seq != last.seq {
			continue
		}
		if follows := p.seq == last.seq && p.n == last.n+1; !follows && (p.n != 0 || p.seq <= last.seq || last.n < last.count-1) {
			t.Fatalf("%+v left after %+v", p, last)
		}
		if last = p; p.n == p.count-1 {
			samples = append(samples, p)
		}
	}
	return samples
}

func TestOverloadCostsOnlyWholeSealedSamples(t *testing.T) {
	for _, size := range []int{20_000, 300_000} {
		t.Run(fmt.Sprint(size), func(t *testing.T) {
			eachSealer(t, twentyMbit, func(t *testing.T, s *sealer) {
				// Three times the link, in sizes that differ as compressed images do.
				period, sizes := time.Duration(size)*8*time.Second/60e6, rand.New(rand.NewPCG(1, 2))
				var all []sealedPiece
				var poses int64
				start := s.now
				for seq := int64(1); s.now-start < 4*time.Second; seq++ {
					if s.write(imageKey, seq, size+4*sizes.IntN(size/80), 0, 0); s.now-start >= time.Duration(poses)*20*time.Millisecond {
						all = append(all, s.left(5*time.Millisecond)...)
						poses++
						s.write(odometryKey, poses, 200, 0, 0)
					}
					all = append(all, s.left(start+time.Duration(seq)*period-s.now+time.Microsecond)...)
				}
				images := wholeSamples(t, all, imageKey)
				if room := 4 * 20e6 / 8 / float64(size); float64(len(images)) < 0.85*room {
					t.Errorf("%d images left, with room for %.0f", len(images), room)
				}
				if age := images[len(images)-1].at; age > 8*period+80*time.Millisecond {
					t.Errorf("the last image waited for %v", age)
				}
				odometry := wholeSamples(t, append(all, s.left(time.Second)...), odometryKey)
				if slow := slices.IndexFunc(odometry, func(p sealedPiece) bool { return p.at > 5*time.Millisecond }); slow >= 0 || len(odometry) != int(poses) {
					t.Errorf("%d of %d poses left, and number %d late", len(odometry), poses, slow)
				}
				s.run(3 * time.Minute)
				s.expectForgotten("after three minutes")
			})
		})
	}
}

func TestASealedBurstIsKeptAheadOfItsHeartbeats(t *testing.T) {
	eachSealer(t, twentyMbit, func(t *testing.T, s *sealer) {
		reader := s.to
		if s.vendor == rtps.VendorCyclone {
			s.to = group
		}
		for seq := range int64(20) {
			s.write(imageKey, seq+1, 300_000, 0, seq+1)
		}
		s.to = reader
		s.heartbeat(imageKey, 20, 20)
		pieces := s.left(4 * time.Second)
		if n, last := len(wholeSamples(t, pieces, imageKey)), pieces[len(pieces)-1]; n != 20 || last.count != 0 {
			t.Errorf("%d of 20 samples left, and last of all %+v", n, last)
		}
	})
}

func TestSecureDiscoveryWaitsForNoController(t *testing.T) {
	const closed = twentyMbit + "destinations: [{match: 0.0.0.0/0, controller: on_demand}]\n"
	eachSealer(t, closed, func(t *testing.T, s *sealer) {
		if s.cover == messages && s.vendor == rtps.VendorCyclone {
			return // nothing tells it from the application's samples
		}
		s.write(imageKey, 1, 300_000, 0, 1)
		if s.vendor == rtps.VendorFastDDS {
			s.to = netip.AddrPortFrom(base.Addr(), 7410)
		}
		announcement := rtps.Data{Writer: rtps.SecurePublicationsWriter, Seq: 1, Payload: content(1, 300)}
		s.emit(sealedPiece{key: 4, seq: 1, count: 1}, true, announcement.Append(nil))
		s.offer(s.to, s.wrap(s.header(), rtps.KindSecurePrefix, rtps.KeyExchange, content(1, 316), true))
		s.pieces = append(s.pieces, sealedPiece{at: s.now})
		if got := s.left(5 * time.Millisecond); len(got) != 2 || got[0].key == imageKey || got[1].key == imageKey {
			t.Errorf("%+v left, want the announcement and the keys", got)
		}
	})
}

// A Fast DDS reader answers the heartbeat with each fragment, and asks for all the later ones.
func TestPrematureRepairsAreDroppedAndKeepAllKept(t *testing.T) {
	eachSealer(t, twentyMbit, func(t *testing.T, s *sealer) {
		if s.vendor != rtps.VendorFastDDS {
			return
		}
		const size, count = 300_000, 60
		var all []sealedPiece
		for tick := range int64(1200) {
			if tick%5 == 0 && tick/5 < count { // two and a half times the link
				s.write(imageKey, tick/5+1, size, 0, 1)
			}
			pieces := s.left(5 * time.Millisecond)
			for _, p := range pieces {
				s.write(imageKey, p.seq, size, p.n+1, 1)
			}
			all = slices.Concat(all, pieces, s.left(5*time.Millisecond))
		}
		seen := map[sealedPiece]bool{}
		for _, p := range all {
			p.at = 0
			seen[p] = true
		}
		if len(seen) != 5*count || len(all) > len(seen)*11/10 {
			t.Errorf("%d different datagrams of %d left, and %d in all", len(seen), 5*count, len(all))
		}
	})
}

// Its reader would wait for a dropped sample, and lose the later ones meanwhile.
func TestAHiddenHistoryIsTriedBeforeAnythingIsDropped(t *testing.T) {
	const size, count = 10_000, 1500 // twice the link
	unicast := netip.AddrPortFrom(base.Addr(), 7411)
	for _, c := range []struct {
		depth int64
		to    netip.AddrPort
	}{{1, unicast}, {10, unicast}, {1000, unicast}, {1, group}, {1000, group}} {
		depth := c.depth
		s := &sealer{rig: newRig(t, twentyMbit), vendor: rtps.VendorCyclone, cover: submessages, to: c.to}
		s.heartbeat(imageKey, 1, 0)
		seen, lacks := map[int64]bool{}, int64(1)
		var last sealedPiece
		for seq := int64(1); seq < 3*count; seq++ {
			if seq <= count {
				s.write(imageKey, seq, size, 0, max(seq-depth+1, 1))
			}
			for _, p := range s.left(2 * time.Millisecond) {
				if p.count > 0 {
					seen[p.seq], last = true, p
				}
			}
			for seen[lacks] {
				lacks++
			}
			if last.seq > lacks && lacks > min(seq, count)-depth && seq%50 == 0 {
				resend := rtps.Data{Writer: writerOf(imageKey), Seq: lacks, Payload: content(lacks, 1344), SampleSize: size, FragmentSize: 1344, FirstFragment: 1, Fragments: 1}
				s.to = unicast // as every repair is
				s.emit(sealedPiece{key: imageKey, seq: lacks}, true, resend.Append(nil))
				s.to = c.to
			}
			if last.seq-lacks >= 128 && depth > 128 {
				t.Fatalf("sample %d left while the reader waited for %d", last.seq, lacks)
			}
		}
		if keeps := depth > 128; keeps != (len(seen) == count) || !keeps && last.at > 100*time.Millisecond {
			t.Errorf("depth %d, to %v: %d of %d samples left, the last after %v", depth, c.to, len(seen), count, last.at)
		}
	}
}

// A Fast DDS reader has no room for what comes while it waits out a deep history, so each hole costs that much.
func TestADeepHistoryGoesInLongStreaks(t *testing.T) {
	const size, count, period = 20_000, 4000, 4 * time.Millisecond // twice the link
	for _, depth := range []int64{10, 110, count} {
		eachSealer(t, twentyMbit+"limits: {memory: 128MiB}\n", func(t *testing.T, s *sealer) {
			if s.vendor != rtps.VendorFastDDS {
				return
			}
			var last sealedPiece
			var left, holes int64
			for seq := int64(1); seq <= count; seq++ {
				var first int64
				if seq%10 == 0 || seq-last.seq > depth {
					first = max(seq-depth+1, 1)
				}
				s.write(imageKey, seq, size, 0, first)
				for _, p := range s.left(period) {
					if left++; p.seq != last.seq+1 {
						holes++
					}
					last = p
				}
			}
			switch deep := depth > 20; {
			case !deep && last.at > 100*time.Millisecond:
				t.Errorf("depth %d: the last sample waited for %v", depth, last.at)
			case deep && (holes*depth > left/10 || (holes == 0) != (depth == count)):
				t.Errorf("depth %d: %d samples left, with %d holes", depth, left, holes)
			}
		})
	}
}

func TestTheMemoryLimitCostsWholeSealedSamples(t *testing.T) {
	eachSealer(t, twentyMbit+"limits: {memory: 4MiB}\n", func(t *testing.T, s *sealer) {
		var all []sealedPiece
		for seq := range int64(40) {
			s.write(imageKey, seq+1, 300_000, 0, 0)
			all = append(all, s.left(10*time.Millisecond)...)
		}
		got := wholeSamples(t, append(all, s.left(5*time.Second)...), imageKey)
		if drops := s.Report().Link.Drops.Memory; len(got) < 10 || got[len(got)-1].seq != 40 || len(got)+int(drops) != 40 || drops == 0 {
			t.Errorf("%d samples left and %d were dropped, of 40", len(got), drops)
		}
	})
}

func TestAnyOrderOfSealedDatagramsLeavesNothingBehind(t *testing.T) {
	eachSealer(t, twentyMbit+"limits: {memory: 4MiB}\n", func(_ *testing.T, s *sealer) {
		random, unicast := rand.New(rand.NewPCG(3, 4)), s.to
		for tick := range int64(600) {
			key, seq := []rtps.KeyID{4, imageKey, imageKey, odometryKey}[random.IntN(4)], max(1, tick/2-random.Int64N(6))
			s.to = []netip.AddrPort{unicast, unicast, group}[random.IntN(3)]
			if size := []int{8, 40, 1344, 6000, 64_100, 130_000, 200_000}[random.IntN(7)]; random.IntN(8) == 0 {
				s.heartbeat(key, seq, seq)
			} else {
				s.write(key, seq, size, random.IntN(8)/3%3, random.Int64N(2)*seq)
			}
			s.run(time.Duration(random.IntN(8)) * time.Millisecond)
		}
		s.run(3 * time.Minute)
		s.expectForgotten("after three minutes")
	})
}
