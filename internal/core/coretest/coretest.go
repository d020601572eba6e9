// Package coretest has what the tests of the core's parts share: a directory and a
// port in memory, a roster on those, and models of the vendors' readers.
package coretest

import (
	"errors"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/internal/control/config"
	"github.com/shaperd/shaperd/internal/core/discovery"
	"github.com/shaperd/shaperd/internal/core/intake"
	"github.com/shaperd/shaperd/internal/core/meter"
	"github.com/shaperd/shaperd/internal/core/path"
	"github.com/shaperd/shaperd/internal/core/roster"
	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/rtps"
	"github.com/shaperd/shaperd/shaper"
)

// The hosts, and the time at which tests begin.
var (
	Robot  = netip.MustParseAddrPort("192.0.2.1:40000")
	Base   = netip.MustParseAddrPort("192.0.2.2:7411")
	Laptop = netip.MustParseAddrPort("192.0.2.3:7411")
	Group  = netip.MustParseAddrPort("239.255.0.1:7401")
)

// Start is a reading of the clock.
const Start = time.Hour

// A Directory is a roster.Directory in which every reader matches every writer.
type Directory struct {
	version uint64
	known   map[rtps.GUID]discovery.Endpoint
	readers []discovery.Endpoint
	gone    map[rtps.GUID]bool
}

// AddWriter announces a writer, or changes it.
func (d *Directory) AddWriter(e discovery.Endpoint) {
	if d.version++; d.known == nil {
		d.known, d.gone = map[rtps.GUID]discovery.Endpoint{}, map[rtps.GUID]bool{}
	}
	d.known[e.GUID] = e
}

// AddReader announces a reader.
func (d *Directory) AddReader(e discovery.Endpoint) {
	d.AddWriter(e)
	d.readers = append(d.readers, e)
}

// Remove withdraws a writer or a reader.
func (d *Directory) Remove(guid rtps.GUID) {
	delete(d.known, guid)
	d.gone[guid], d.version = true, d.version+1
	d.readers = slices.DeleteFunc(d.readers, func(e discovery.Endpoint) bool { return e.GUID == guid })
}

// Observe does nothing.
func (*Directory) Observe(time.Duration, netip.AddrPort, netip.AddrPort, []byte, bool) {}

// Wanted does nothing.
func (*Directory) Wanted(time.Duration, rtps.GUID, netip.AddrPort, netip.AddrPort, bool) {}

// ObserveNodes does nothing.
func (*Directory) ObserveNodes(time.Duration, rtps.GUID, rtps.Data) {}

// Listen does nothing.
func (*Directory) Listen(time.Duration) {}

// Sending does nothing.
func (*Directory) Sending(time.Duration, netip.AddrPort, netip.AddrPort) {}

// Unread is never sure.
func (*Directory) Unread(time.Duration, rtps.GUID) bool { return false }

// Alive does nothing.
func (*Directory) Alive(time.Duration, rtps.Prefix) {}

// Version moves with each change.
func (d *Directory) Version() uint64 { return d.version }

// Gone reports whether an endpoint was removed.
func (d *Directory) Gone(guid rtps.GUID) bool { return d.gone[guid] }

// Readers returns every reader.
func (d *Directory) Readers(rtps.GUID) []discovery.Endpoint { return slices.Clone(d.readers) }

// Reader returns an endpoint.
func (d *Directory) Reader(guid rtps.GUID) (discovery.Endpoint, bool) { return d.Writer(guid) }

// Writer returns an endpoint.
func (d *Directory) Writer(guid rtps.GUID) (discovery.Endpoint, bool) {
	e, ok := d.known[guid]
	return e, ok
}

// A Ledger is a packet.Ledger in memory.
type Ledger map[CutKey]packet.Cut

// A CutKey names a sample.
type CutKey struct {
	Writer rtps.GUID
	Seq    int64
}

// Record adds or replaces a cut.
func (l Ledger) Record(c packet.Cut) error {
	if len(l) >= 65536 {
		return errors.New("full")
	}
	l[CutKey{c.Writer, c.Seq}] = c
	return nil
}

// Forget removes a cut.
func (l Ledger) Forget(w rtps.GUID, seq int64) { delete(l, CutKey{w, seq}) }

// Inherited returns every cut.
func (l Ledger) Inherited() []packet.Cut { return slices.Collect(maps.Values(l)) }

// A Link is a path.Port whose every route has its MTU.
type Link struct{ State packet.Link }

// Link returns the state.
func (l *Link) Link() packet.Link { return l.State }

// PathMTU returns the link's.
func (l *Link) PathMTU(netip.Addr) int { return l.State.MTU }

// Backlog returns 0.
func (*Link) Backlog() int { return 0 }

// Ethernet returns a link that is up.
func Ethernet() Link { return Link{packet.Link{Up: true, MTU: 1500, Overhead: 14, Hook: "tcx"}} }

// A Host is a roster, with what that needs.
type Host struct {
	Directory Directory
	Link      Link
	Meters    meter.Set
	Scheduler *shaper.Scheduler
	Paths     *path.Table
	Roster    *roster.Roster
	entities  rtps.EntityID
}

// NewHost returns a host whose interface has the given rate, with further sections of config.
func NewHost(t testing.TB, rate, yaml string) *Host {
	t.Helper()
	cfg, err := config.Parse("test", []byte("interfaces: [{name: eth0, rate: "+rate+"}]\n"+yaml))
	if err != nil {
		t.Fatal(err)
	}
	h := &Host{Link: Ethernet(), Scheduler: shaper.New(shaper.Rate{})}
	h.Paths = path.NewTable(&h.Link, h.Scheduler, slog.New(slog.DiscardHandler))
	h.Paths.Configure(Start, cfg, cfg.Interfaces[0], false)
	h.Roster = roster.New(&h.Directory, h.Paths, &h.Meters)
	h.Roster.Configure(Start, roster.Rules{Config: cfg, NameMatters: func() bool { return false }})
	return h
}

func prefix(v rtps.Vendor, at netip.AddrPort) rtps.Prefix {
	return rtps.Prefix{byte(v >> 8), byte(v), at.Addr().As4()[3], byte(at.Port())}
}

// Writer announces a writer of an unkeyed topic, which e describes but for its GUID.
func (h *Host) Writer(v rtps.Vendor, e discovery.Endpoint) *roster.Writer {
	h.entities += 0x100
	e.GUID = rtps.GUID{Prefix: prefix(v, Robot), Entity: h.entities | 3}
	h.Directory.AddWriter(e)
	return h.Roster.Writer(Start, e.GUID)
}

// Reader announces a reader that listens at an address and at Group.
func (h *Host) Reader(v rtps.Vendor, at netip.AddrPort, reliable bool) rtps.GUID {
	h.entities += 0x100
	guid := rtps.GUID{Prefix: prefix(v, at), Entity: h.entities | 4}
	h.Directory.AddReader(discovery.Endpoint{GUID: guid, Reliable: reliable, Addr: at.Addr(), Unicast: []netip.AddrPort{at}, Multicast: []netip.AddrPort{Group}})
	h.Paths.Heard(Start, at.Addr(), [6]byte{})
	return guid
}

// Stream returns a writer's stream to an address, up to date with the directory.
func (h *Host) Stream(w *roster.Writer, to netip.AddrPort) *roster.Stream {
	p := w.GUID().Prefix
	e := intake.Envelope{Route: fragment.Route{Src: Robot, Dst: to, TTL: 64}, Header: rtps.Header{Version: 0x0203, Vendor: p.Vendor(), Prefix: p}}
	return h.Roster.Stream(Start, h.Roster.Writer(Start, w.GUID()), &e)
}

// Sample returns the event of a whole sample, whose bytes are its number.
func Sample(w *roster.Writer, seq int64, size int) *intake.Event {
	payload := slices.Repeat([]byte{byte(seq)}, size)
	copy(payload, "\x00\x01\x00\x00")
	d := rtps.Data{Writer: w.GUID().Entity, Seq: seq, Payload: payload, SampleSize: uint32(size)}
	m, _ := rtps.Parse(d.Append(rtps.Header{Version: 0x0203, Prefix: w.GUID().Prefix}.Append(nil)))
	sub, _ := m.Next()
	return &intake.Event{Submessage: sub, Writer: w.GUID(), Data: d}
}
