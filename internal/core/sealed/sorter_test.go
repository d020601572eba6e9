package sealed

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/internal/core/intake"
	"github.com/shaperd/shaperd/rtps"
)

const (
	start = time.Hour
	// The gaps between the datagrams of one write(), and between two writes.
	together, period = 50 * time.Microsecond, 33 * time.Millisecond

	images, odometry rtps.KeyID = 0x51, 0x52
)

var (
	userPort      = netip.MustParseAddrPort("192.0.2.2:7411")
	discoveryPort = netip.MustParseAddrPort("192.0.2.2:7410")
	robot, base   = rtps.Prefix{1}, rtps.Prefix{2}
	camera        = rtps.GUID{Prefix: robot, Entity: 0x103}
)

// A rig is a Sorter on a virtual clock, and one participant that sends to it.
type rig struct {
	Sorter
	now    time.Duration
	vendor rtps.Vendor
	to     netip.AddrPort
}

func newRig(v rtps.Vendor) *rig { return &rig{now: start, vendor: v, to: userPort} }

func (r *rig) sort(after time.Duration, d intake.Datagram) Mark {
	r.now += after
	d.Route, d.Header = fragment.Route{Dst: r.to}, rtps.Header{Vendor: r.vendor, Prefix: robot}
	return r.Sort(r.now, &d)
}

func (r *rig) encrypted(after time.Duration, ciphers ...intake.Cipher) Mark {
	return r.sort(after, intake.Datagram{Ciphers: ciphers})
}

func (r *rig) message(after time.Duration, length int) Mark {
	return r.encrypted(after, intake.Cipher{Message: true, Length: length})
}

func (r *rig) signed(after time.Duration, events ...intake.Event) Mark {
	return r.sort(after, intake.Datagram{Content: intake.User, Writer: events[0].Writer, Events: events})
}

// piece is the nth of a sample's three fragments.
func piece(seq int64, n uint32, dest rtps.Prefix) intake.Event {
	return intake.Event{
		Submessage: rtps.Submessage{Kind: rtps.KindDataFrag, Context: rtps.Context{Dest: dest}}, Writer: camera,
		Data: rtps.Data{Seq: seq, FirstFragment: n, Fragments: 1, FragmentSize: 1000, SampleSize: 2500},
	}
}

func heartbeatOf(w rtps.GUID, first int64) intake.Event {
	return intake.Event{Submessage: rtps.Submessage{Kind: rtps.KindHeartbeat}, Writer: w, Heartbeat: rtps.Heartbeat{First: first, Last: first}}
}

func expect(t *testing.T, what string, m Mark, role Role, origin Origin) {
	t.Helper()
	if m.Role != role || m.Origin != origin {
		t.Errorf("%s: role %d and origin %d, want %d and %d", what, m.Role, m.Origin, role, origin)
	}
}

func TestWhatHoldsNoSampleIsSortedByItsContent(t *testing.T) {
	r := newRig(rtps.VendorFastDDS)
	for content, role := range map[intake.Content]Role{
		0: Unsorted, intake.Answer: Urgent, intake.Discovery: Urgent, intake.Discovery | intake.Goodbye: Farewell,
	} {
		expect(t, "in the clear", r.sort(period, intake.Datagram{Content: content}), role, Written)
	}
	expect(t, "key exchange", r.encrypted(period, intake.Cipher{Key: rtps.KeyExchange, Length: 900}), Urgent, Written)
}

func TestSignedRepairsAreToldFromNewSamples(t *testing.T) {
	everyone := rtps.Prefix{}
	for vendor, again := range map[rtps.Vendor]Origin{rtps.VendorFastDDS: Resent, rtps.VendorCyclone: Repair} {
		r := newRig(vendor)
		for seq := int64(1); seq <= 2; seq++ {
			expect(t, "a first fragment", r.signed(period, piece(seq, 1, everyone)), Begins, Written)
			expect(t, "a second", r.signed(together, piece(seq, 2, everyone)), Continues, Written)
			if m := r.signed(together, piece(seq, 3, everyone)); m.Piece != (Piece{Seq: seq, LastSeq: seq, From: 2000, To: 2500}) || m.Answered {
				t.Errorf("the last fragment is marked %+v", m)
			}
		}
		expect(t, "a lone old fragment", r.signed(period, piece(1, 2, base)), Begins, Repair)
		// Fast DDS then sends all of the sample, and Cyclone DDS only what is asked for.
		expect(t, "an old first fragment", r.signed(period, piece(1, 1, base)), Begins, again)
		expect(t, "the one after it", r.signed(together, piece(1, 2, base)), Continues, again)
		if m := r.signed(together, piece(3, 1, everyone)); m.Role != Begins || m.Origin != Written || !m.Answered {
			t.Errorf("a new sample after repairs is marked %+v", m)
		}
	}
}

func TestAHeartbeatShowsTheHistoryAndAMixtureIsPrecious(t *testing.T) {
	r, other := newRig(rtps.VendorFastDDS), rtps.GUID{Prefix: robot, Entity: 0x203}
	if m := r.signed(period, piece(7, 1, base)); m.Reliable || m.Precious {
		t.Errorf("data alone is marked %+v", m)
	}
	if m := r.signed(period, heartbeatOf(camera, 5)); m.Role != Aside || !m.Reliable || m.Oldest != 5 {
		t.Errorf("a heartbeat is marked %+v", m)
	}
	if m := r.signed(period, piece(8, 1, base), heartbeatOf(other, 1)); !m.Precious || !slices.Equal(m.Others, []rtps.GUID{other}) || m.Oldest != 5 {
		t.Errorf("data with another writer's heartbeat is marked %+v", m)
	}
}

func TestEncryptedWritersAreToldApartByKeyAndTheirSamplesByStamp(t *testing.T) {
	r := newRig(rtps.VendorCyclone)
	image := r.encrypted(period, intake.Cipher{Key: images, Length: 13476, Stamped: true})
	pose := r.encrypted(together, intake.Cipher{Key: odometry, Length: 224, Stamped: true})
	rest := r.encrypted(period, intake.Cipher{Key: images, Length: 13476})
	expect(t, "a stamped fragment", image, Begins, Written)
	expect(t, "another key's sample", pose, Begins, Written)
	expect(t, "an unstamped fragment, however late", rest, Continues, Written)
	if image.Writer != rest.Writer || image.Writer == pose.Writer || !image.Hidden || image.Discovery {
		t.Errorf("marks %+v, %+v and %+v", image, pose, rest)
	}
	expect(t, "a directed fragment", r.encrypted(period, intake.Cipher{Key: images, Length: 1380, Directed: true}), Begins, Repair)
	if m := r.encrypted(period, intake.Cipher{Key: images, Length: heartbeat}); m.Role != Aside || !m.Reliable {
		t.Errorf("a heartbeat is marked %+v", m)
	}
}

// Fast DDS shows only lengths. Its samples vary here in fragments, tail and period.
func TestSamplesAreFoundByLengthsAlone(t *testing.T) {
	const full = 65000
	for seed := range uint64(50) {
		random, r := rand.New(rand.NewPCG(seed, 0)), newRig(rtps.VendorFastDDS)
		for sample := range 40 {
			lengths := append(slices.Repeat([]int{full}, 1+random.IntN(8)), 200+random.IntN(full/2))
			pause, role := time.Duration(3+random.IntN(200))*time.Millisecond, Begins
			for i, length := range lengths {
				if m := r.encrypted(pause, intake.Cipher{Key: images, Length: length}); m.Role != role || m.Origin != Written {
					t.Fatalf("seed %d, sample %d, datagram %d of %v: %+v", seed, sample, i, lengths, m)
				}
				pause, role = together, Continues
			}
		}
	}
}

func TestAShortRunWithAKnownTailIsARepair(t *testing.T) {
	const full, tail = 65000, 40000
	r := newRig(rtps.VendorFastDDS)
	run := func(fragments int) Mark {
		r.now += period
		for range fragments {
			r.encrypted(together, intake.Cipher{Key: images, Length: full})
		}
		return r.encrypted(together, intake.Cipher{Key: images, Length: tail})
	}
	r.encrypted(0, intake.Cipher{Key: images, Length: heartbeat})
	for range 5 {
		expect(t, "a whole sample", run(4), Continues, Written)
	}
	expect(t, "its last two fragments", run(1), Continues, Repair)
	if m := run(6); m.Excess != 2 || m.Origin != Written {
		t.Errorf("a sample straight after two repaired fragments is marked %+v", m)
	}
}

func TestSecureDiscoveryIsKnownByItsPort(t *testing.T) {
	r := newRig(rtps.VendorFastDDS)
	r.to = discoveryPort
	if m := r.encrypted(period, intake.Cipher{Key: images, Length: 600}); !m.Discovery {
		t.Errorf("an announcement is marked %+v", m)
	}
	expect(t, "a withdrawal", r.encrypted(period, intake.Cipher{Key: images, Length: 56, Stamped: true}), Farewell, Written)
	if m := r.message(period, 700); !m.Discovery || !m.Precious {
		t.Errorf("an encrypted message is marked %+v", m)
	}
}

func TestEncryptedMessagesAreClassedByLength(t *testing.T) {
	const pose, full, tail = 300, 65000, 900
	r := newRig(rtps.VendorFastDDS)
	if m := r.message(period, pose); !m.Precious {
		t.Error("a small message of a new length may be discovery, but is not precious")
	}
	small := r.message(period, pose)
	if small.Precious {
		t.Error("a small message is precious although its length keeps coming")
	}
	first, amid, last := r.message(period, full), r.message(together, pose), r.message(together, tail)
	expect(t, "a first fragment", first, Begins, Written)
	expect(t, "a small tail", last, Continues, Written)
	if first.Writer == small.Writer || amid.Writer != small.Writer || last.Writer != first.Writer {
		t.Errorf("classes %v, %v and %v, beside the small one %v", first.Writer, amid.Writer, last.Writer, small.Writer)
	}
	if m := r.message(period, infoSource+heartbeat); m.Role != Aside || !slices.Contains(m.Others, small.Writer) {
		t.Errorf("a heartbeat, which may be any class's, is marked %+v", m)
	}
}

func TestAFullHistoryShowsInARunOfHeartbeats(t *testing.T) {
	const length = 1000
	for name, write := range map[string]func(r *rig, beat bool) Mark{
		"submessages": func(r *rig, beat bool) Mark {
			ciphers := []intake.Cipher{{Key: images, Length: length}}
			if beat {
				ciphers = append(ciphers, intake.Cipher{Key: images, Length: heartbeat})
			}
			return r.encrypted(period, ciphers...)
		},
		"messages": func(r *rig, beat bool) Mark {
			if beat {
				return r.message(period, length+heartbeat)
			}
			return r.message(period, length)
		},
	} {
		for vendor, want := range map[rtps.Vendor][2]History{rtps.VendorFastDDS: {Roomy, Full}, rtps.VendorCyclone: {Untold, Untold}} {
			r := newRig(vendor)
			var got [2]History
			for i := range 50 {
				if got[0] = write(r, i%15 < 2).History; got[0] == Full {
					t.Errorf("%s: full at sample %d, with two heartbeats in fifteen", name, i)
				}
			}
			for range 4 {
				got[1] = write(r, true).History
			}
			if got != want {
				t.Errorf("%s, vendor %v: %v, want %v", name, vendor, got, want)
			}
		}
	}
}

func TestTracksAreBoundedAndACrowdIsSoonForgotten(t *testing.T) {
	r := newRig(rtps.VendorCyclone)
	for key := range rtps.KeyID(maxTracks + 100) {
		expect(t, "a sample", r.encrypted(0, intake.Cipher{Key: images + key, Length: 224, Stamped: true}), Begins, Written)
	}
	if len(r.tracks) != maxTracks {
		t.Errorf("%d tracks, want %d", len(r.tracks), maxTracks)
	}
	r.encrypted(2*crowdedIdleTime, intake.Cipher{Key: images, Length: 224, Stamped: true})
	for _, later := range []time.Duration{0, trackIdleTime / 2} {
		if r.Sweep(r.now + later); len(r.tracks) != 1 {
			t.Errorf("%d tracks after %v, want the one in use", len(r.tracks), later)
		}
	}
}

// Its best-effort readers need streaks, so this must show in a sample of any size.
func TestAReliableCycloneWriterShowsInEncryptedMessages(t *testing.T) {
	const later, heartbeatFrag, tail = infoSource + rtps.DataFragOverhead + 10*1344, 28, 6600
	for _, middle := range []int{0, 1, 20} {
		for _, seal := range []int{0, payloadSeal, submessageSeal} {
			for reliable, extra := range map[bool]int{false: seal, true: seal + heartbeatFrag} {
				r := newRig(rtps.VendorCyclone)
				for sample := range 5 {
					first := r.message(period, later+rtps.InfoTimeLength+extra)
					for range middle {
						r.message(together, later+extra)
					}
					// Until a sample has ended, the writer may be reliable.
					if last := r.message(together, tail); sample > 0 && (first.Reliable != reliable || last.Reliable != reliable) {
						t.Errorf("%d middle datagrams with %d bytes more: reliable is %t, then %t", middle, extra, first.Reliable, last.Reliable)
					}
				}
			}
		}
	}
}
