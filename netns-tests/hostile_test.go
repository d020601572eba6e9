package netnstests

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/shaperd/shaperd/internal/control/status"
	"github.com/shaperd/shaperd/internal/core/discovery"
	"github.com/shaperd/shaperd/netns-tests/internal/lab"
	"github.com/shaperd/shaperd/rtps"
)

func framesRead(shaperd *lab.Daemon) int { return int(shaperd.Status().Links[0].ReadPackets) }

func TestAMillionBadPackets(t *testing.T) {
	const (
		packets = 1_000_000
		batch   = 8000 // half of the private device's queue
		limit   = 4 << 20
		tables  = 32 << 20 // these come on top, and the packets fill that of the writers
	)
	n := lab.Test(t)
	shaperd := n.Robot.ShaperdConfig("interfaces: [{name: eth0, rate: 200mbit}]\nlimits: {memory: 4MiB}")
	ticks := lab.Topic{Name: "rt/tick", Size: 100, Hz: 50, Reliable: true, KeepAll: true}
	scans := lab.Topic{Name: "rt/scan", Size: 20_000, Hz: 10, Reliable: true, KeepAll: true}
	tickPub, tickSub := n.Robot.Publisher(lab.Cyclone, ticks), n.Base.Subscriber(lab.Cyclone, ticks)
	scanPub, scanSub := n.Robot.Publisher(lab.FastDDS, scans), n.Base.Subscriber(lab.FastDDS, scans)
	lab.Connect(tickPub, tickSub)
	lab.Connect(scanPub, scanSub)
	tickPub.Write(ticks, lab.Forever)
	scanPub.Write(scans, lab.Forever)

	out, in, junk := newInjector(t, n.Robot, n.Base), newInjector(t, n.Base, n.Robot), newJunk(1)
	deadline := time.Now().Add(8 * patience)
	for round := 1; out.sent+in.sent < packets; round++ {
		for out.sent+in.sent < round*batch {
			junk.send(out)
			junk.send(in)
		}
		// A tick that is written now comes through the same queue, behind the batch.
		want := len(tickPub.Writes(ticks)) + 1
		if got := tickSub.Await(ticks, want, patience); len(got) < want || time.Now().After(deadline) {
			t.Fatalf("after %d packets and %v of CPU, the good topic stands at %v: %+v", out.sent+in.sent, shaperd.CPU(), got, shaperd.Status().Links)
		}
		if round%10 == 0 {
			if m := shaperd.Status().Memory; m.UsedBytes > limit {
				t.Errorf("after %d packets: %+v", out.sent+in.sent, m)
			}
		}
	}
	if got, written := len(scanSub.Samples(scans)), len(scanPub.Writes(scans)); got < written*3/4 {
		t.Errorf("only %d of %d scans arrived during the flood", got, written)
	}
	expectAllWritten(tickPub, tickSub, ticks)
	expectAllWritten(scanPub, scanSub, scans)

	drops, read := shaperd.Status().Links[0].Drops, framesRead(shaperd)
	_, peak := shaperd.RSS()
	t.Logf("the daemon read %d frames in %v of CPU, peaked at %d MiB and dropped %+v", read, shaperd.CPU(), peak>>20, drops)
	if read < packets/2 {
		t.Errorf("only %d frames reached the daemon, so the scenario shows little", read)
	}
	if drops.Malformed == 0 || drops.Limit == 0 || drops.Incomplete == 0 {
		t.Error("want drops counted as malformed, limit and incomplete")
	}
	if peak > limit+40<<20+tables {
		t.Errorf("resident memory peaked at %d MiB, over what the manual states", peak>>20)
	}
	if log := shaperd.Stderr(); strings.Count(log, "\n") > 100 || strings.Contains(log, "\x1b") {
		t.Error("the packets flooded the log, or put an escape code in it")
	}
	feedToBase(t, n, lab.Cyclone).expectShaped(shaperd) // a newcomer
	shaperd.Stop()
}

// limitRig is a daemon that hears nothing but the test's packets.
type limitRig struct {
	*lab.Daemon
	t       *testing.T
	n       *lab.Network
	out, in *injector
}

func newLimitRig(t *testing.T) *limitRig {
	n := lab.Test(t)
	shaperd := n.Robot.ShaperdConfig("interfaces: [{name: eth0, rate: 1gbit}]\ndiscovery: {ask: false}\nlimits: {memory: 1GiB}")
	return &limitRig{shaperd, t, n, newInjector(t, n.Robot, n.Base), newInjector(t, n.Base, n.Robot)}
}

// feed calls send with 0 to count-1, and returns the status once the daemon has read it all.
func (r *limitRig) feed(count int, send func(*limitRig, int)) status.Status {
	for i := range count {
		if send(r, i); i%8000 == 7999 || i == count-1 {
			r.n.Eventually(patience, "the daemon to read", func() bool { return framesRead(r.Daemon) >= r.out.sent+r.in.sent })
		}
	}
	return r.Status()
}

// sample sends a small sample of a made-up writer to one of many addresses and ports.
func (r *limitRig) sample(writer, address, port int) {
	route := r.out.route(true)
	route.Dst = netip.MustParseAddrPort(fmt.Sprintf("[2001:db8::1:%x]:%d", address, 9000+port))
	r.out.datagram(route, sampleMessage(nil, madeUpWriter(writer), rtps.Data{Seq: int64(r.out.sent + 1), Payload: []byte{0, 1, 0, 0}}))
}

func (r *limitRig) announce(participant rtps.Prefix, from rtps.EntityID, payload []byte) {
	r.in.datagram(r.in.route(false), sampleMessage(nil, rtps.GUID{Prefix: participant, Entity: from}, rtps.Data{Seq: int64(r.in.sent + 1), Payload: payload}))
}

func (r *limitRig) participant(number int) {
	p := rtps.Participant{Header: rtps.Header{Version: 0x0203, Prefix: madeUpWriter(number).Prefix}, Lease: 5 * time.Minute}
	r.announce(p.Prefix, rtps.ParticipantsWriter, p.AppendPayload(nil))
}

// The numbers are those of docs/operating.md.
func TestPastEachLimitTheRefusalIsCounted(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		limit int
		send  func(r *limitRig, i int)
	}{
		"writers":             {8192, func(r *limitRig, i int) { r.sample(i, 0, 0) }},
		"destinations":        {1024, func(r *limitRig, i int) { r.sample(0, i, 0) }},
		"streams of a writer": {1024, func(r *limitRig, i int) { r.sample(0, 0, i) }},
		"streams":             {32768, func(r *limitRig, i int) { r.sample(i/16, 0, i%16) }},
		"readers of a writer": {1024, func(r *limitRig, i int) {
			if i == 0 {
				r.sample(0, 0, 0)
			}
			writer := madeUpWriter(0)
			ack := rtps.AckNack{Reader: 0x104, Writer: writer.Entity, Missing: rtps.Set{Base: 1}, Count: 1}
			r.in.datagram(r.in.route(false), ack.Append(rtps.AppendInfoDest(messageFrom(nil, madeUpWriter(1+i).Prefix), writer.Prefix)))
		}},
		"participants": {discovery.MaxParticipants, (*limitRig).participant},
		"endpoints": {discovery.MaxEndpoints, func(r *limitRig, i int) {
			if i%100 == 0 {
				r.participant(i / 100)
			}
			e := rtps.Endpoint{GUID: rtps.GUID{Prefix: madeUpWriter(i / 100).Prefix, Entity: rtps.EntityID(i%100+1)<<8 | 4}, Topic: "rt/a", Type: "a"}
			r.announce(e.GUID.Prefix, rtps.SubscriptionsWriter, e.AppendPayload(nil))
		}},
	} {
		t.Run(name, func(t *testing.T) {
			r := newLimitRig(t)
			refused := func(count int) uint64 {
				s := r.feed(count, c.send)
				return s.Links[0].Drops.Limit + s.DiscoveryRefused
			}
			if got := refused(c.limit); got != 0 {
				t.Errorf("%d refusals within the limit", got)
			}
			// A crowded table forgets what is idle for 3 s, so a slow pass has to be repeated.
			var total uint64
			r.n.Eventually(patience, "a pass with exactly 10 refusals", func() bool {
				before := total
				total = refused(c.limit + 10)
				return total-before == 10
			})
			_, peak := r.RSS()
			t.Logf("resident memory peaked at %d MiB", peak>>20)
		})
	}
}

func TestHugeClaimsReserveNothing(t *testing.T) {
	const largest, claims, size = 256 << 20, 1000, 1024
	r := newLimitRig(t)
	claim := func(sampleSize uint32) func(*limitRig, int) {
		return func(r *limitRig, i int) {
			for _, fragment := range []uint32{1, largest / size} {
				r.out.datagram(r.out.route(false), sampleMessage(nil, madeUpWriter(i), rtps.Data{
					Seq: int64(sampleSize), SampleSize: sampleSize,
					FragmentSize: size, FirstFragment: fragment, Fragments: 1, Payload: make([]byte, size),
				}))
			}
		}
	}
	before, _ := r.RSS()
	s := r.feed(claims, claim(largest))
	if l := s.Links[0]; l.OfferedSamples != claims || l.Drops.Limit+l.Drops.Memory != 0 {
		t.Errorf("want %d samples of the largest size taken: %+v", claims, l)
	}
	if _, peak := r.RSS(); s.Memory.UsedBytes > claims*8*size || peak > before+24<<20 {
		t.Errorf("2 MB of fragments took %d bytes, and resident memory rose from %d to %d", s.Memory.UsedBytes, before, peak)
	}
	if got := r.feed(claims, claim(largest+1)).Links[0].Drops.Limit; got != claims {
		t.Errorf("%d samples over the limit were counted, want %d", got, claims)
	}
}
