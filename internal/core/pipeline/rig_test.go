package pipeline

import (
	"bytes"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/internal/control/config"
	"github.com/shaperd/shaperd/internal/control/status"
	"github.com/shaperd/shaperd/internal/core/coretest"
	"github.com/shaperd/shaperd/internal/core/discovery"
	"github.com/shaperd/shaperd/internal/core/store"
	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/poll"
	"github.com/shaperd/shaperd/rtps"
)

var robot, base, laptop, group = coretest.Robot, coretest.Base, coretest.Laptop, coretest.Group

// readerAt returns the GUID of the one reader at an address.
func readerAt(at netip.AddrPort) rtps.GUID {
	return rtps.GUID{Prefix: rtps.Prefix{0xbb, at.Addr().As4()[3]}, Entity: 0x104}
}

// A rig is a pipeline on a virtual clock, with itself as port and directory.
type rig struct {
	testing.TB
	*Pipeline
	now time.Duration

	frames    []packet.Frame
	read      int
	buf       []byte
	link      packet.Link
	lapsed    bool
	cuts      coretest.Ledger
	shut      map[netip.Addr]int64
	trains    *fragment.Reassembler
	sent      []sent
	packets   int
	lent      []byte // the frame that was last read
	discard   bool
	directory coretest.Directory
	entities  rtps.EntityID
}

// sent is a datagram that left.
type sent struct {
	at time.Duration
	fragment.Datagram
}

const fast = "interfaces: [{name: eth0, rate: 1gbit}]\n"

func newRig(t testing.TB, yaml string) *rig {
	r := &rig{
		TB: t, now: time.Hour, buf: make([]byte, 65575), link: coretest.Ethernet().State,
		cuts: coretest.Ledger{}, shut: map[netip.Addr]int64{}, trains: fragment.NewReassembler(8),
	}
	r.restart(yaml)
	r.run(store.Quarantine)
	return r
}

func (r *rig) settingsOf(yaml string) Settings {
	cfg, err := config.Parse("test", []byte(yaml))
	if err != nil {
		r.Fatal(err)
	}
	return Settings{Config: cfg, Interface: cfg.Interfaces[0], Memory: int(cfg.Limits.Memory)}
}

// restart replaces the pipeline, as after a crash. The ledger stays.
func (r *rig) restart(yaml string) {
	var err error
	r.frames, r.read = nil, 0
	r.Pipeline, err = New(Options{
		Port: (*rigPort)(r), Directory: &r.directory, Polls: poll.NewTable(func() {}),
		Clock: func() time.Duration { return r.now }, Log: slog.New(slog.DiscardHandler),
	}, r.settingsOf(yaml))
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) reload(yaml string) {
	if err := r.Configure(r.settingsOf(yaml)); err != nil {
		r.Fatal(err)
	}
}

// run takes turns for a span of virtual time, and returns what left in it.
func (r *rig) run(span time.Duration) traffic {
	r.sent = nil
	for end, spins := r.now+span, 0; ; spins++ {
		next := r.turn().next
		if !r.store.FitsHeadroom(-2 * fragment.MaxBuffer) {
			r.Fatalf("%d bytes in use, of %d", r.store.Used(), r.store.Budget())
		}
		switch {
		case next > end:
			r.now = end
			return r.sent
		case next > r.now:
			r.now, spins = next, 0
		case spins > 100_000:
			r.Fatal("the pipeline spins")
		}
	}
}

func (r *rig) destination(at netip.AddrPort) status.Destination {
	all := r.Report().Destinations
	return all[slices.IndexFunc(all, func(d status.Destination) bool { return d.Address == at.Addr().String() })]
}

// expectForgotten checks that no part keeps anything.
func (r *rig) expectForgotten(when string) {
	r.Helper()
	report, writers, streams := r.Report(), slices.Collect(r.roster.Writers()), slices.Collect(r.roster.Streams())
	if len(writers)+len(streams)+len(report.Destinations)+len(report.Topics)+len(r.cuts)+len(r.shut)+report.Memory != 0 || !r.egress.Idle() {
		r.Fatalf("%s: %d writers, %d streams, %d cuts and %d gate entries are left, and %+v", when, len(writers), len(streams), len(r.cuts), len(r.shut), report)
	}
}

func framesOf(route fragment.Route, payload []byte, inbound bool) (frames []packet.Frame) {
	id := rand.Uint32()
	for at := 0; len(frames) == 0 || at != 0; {
		var ip []byte
		ip, at = route.AppendFragment(nil, payload, at, 1500, id)
		frames = append(frames, packet.Frame{IP: ip, Inbound: inbound})
	}
	return frames
}

func (r *rig) offer(to netip.AddrPort, payload []byte) {
	r.frames = append(r.frames, framesOf(fragment.Route{Src: robot, Dst: to, TTL: 64}, payload, false)...)
}

type rigPort rig

func (r *rigPort) Read() (packet.Frame, bool) {
	// A real port's frames are mapped read-only, and their memory is used again.
	if r.read > 0 && !r.discard {
		if !bytes.Equal(r.lent, r.frames[r.read-1].IP) {
			r.Fatal("the pipeline wrote to a frame")
		}
		clear(r.lent)
	}
	if r.read == len(r.frames) {
		r.frames, r.read = r.frames[:0], 0
		return packet.Frame{}, false
	}
	f := r.frames[r.read]
	if r.read++; !r.discard {
		r.lent = append(r.lent[:0], f.IP...)
		f.IP = r.lent
	}
	return f, true
}

func (r *rigPort) Queue(ip []byte, _ packet.Hop) {
	if r.packets++; r.discard {
		return
	}
	d, complete, err := r.trains.Add(0, ip)
	if err != nil || len(ip) > r.link.MTU {
		r.Fatalf("a packet of %d bytes left: %v", len(ip), err)
	}
	if complete {
		d.Payload = bytes.Clone(d.Payload)
		r.sent = append(r.sent, sent{r.now, d})
	}
}

func (r *rigPort) Renew(time.Duration) (lapsed bool) {
	lapsed, r.lapsed = r.lapsed, false
	return lapsed
}

func (r *rigPort) Shut(_ rtps.GUID, dest netip.Addr, from int64, _ time.Duration) error {
	r.shut[dest] = from
	return nil
}

func (r *rigPort) Open(_ rtps.GUID, dest netip.Addr) { delete(r.shut, dest) }
func (r *rigPort) Buffer() []byte                    { return r.buf[:0] }
func (r *rigPort) Flush() bool                       { return true }
func (r *rigPort) Backlog() int                      { return 0 }
func (r *rigPort) Wait(deadline time.Duration)       { r.now = deadline }
func (r *rigPort) Nap(deadline time.Duration)        { r.now = deadline }
func (r *rigPort) Wake()                             {}
func (r *rigPort) Release()                          {}
func (r *rigPort) Link() packet.Link                 { return r.link }
func (r *rigPort) PathMTU(netip.Addr) int            { return r.link.MTU }
func (r *rigPort) Ledger() packet.Ledger             { return r.cuts }
func (r *rigPort) Gate() packet.Gate                 { return r }
func (r *rigPort) Stats() packet.Stats               { return packet.Stats{} }
func (r *rigPort) Close(bool) error                  { return nil }

// subscriber makes discovery know a reader that matches every writer.
func (r *rig) subscriber(at netip.AddrPort, reliable bool, others ...netip.AddrPort) {
	e := discovery.Endpoint{
		GUID: readerAt(at), Reliable: reliable, Addr: at.Addr(),
		Unicast: append([]netip.AddrPort{at}, others...), Multicast: []netip.AddrPort{group},
	}
	r.directory.AddReader(e)
	r.paths.Heard(r.now, at.Addr(), [6]byte{})
}
