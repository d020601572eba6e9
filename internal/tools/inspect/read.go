package inspect

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/internal/core/discovery"
	"github.com/shaperd/shaperd/rtps"
)

const (
	maxIPReassemblies = 256
	// The reassembler is made for a sender, where fragments come together.
	// Beyond a slow link they are far apart, so its clock is slowed down.
	reassemblySlowdown = 10
	// maxSpan keeps a damaged timestamp from overflowing a duration.
	maxSpan = 10 * 365 * 24 * time.Hour
)

// An analysis is a report in the making.
type analysis struct {
	Report
	start           time.Time
	latest, expired time.Duration // from start

	paths     paths
	assembler *fragment.Reassembler
	table     *discovery.Table
	endpoints map[rtps.GUID]*endpoint
	order     []*endpoint // by first appearance
	nameBytes int
	copies    copies
	shares    []share // of the datagram in hand
}

func newAnalysis() *analysis {
	a := &analysis{paths: paths{}, assembler: fragment.NewReassembler(maxIPReassemblies), endpoints: map[rtps.GUID]*endpoint{}}
	a.table = discovery.NewWatchedTable(a.name)
	return a
}

// Read reports on a pcap or pcapng file, which may be gzipped. If the file is
// damaged after its first packet, the report covers what came before and says so.
func Read(ctx context.Context, r io.Reader) (*Report, error) {
	f, err := openFile(r)
	if err != nil {
		return nil, err
	}
	a := newAnalysis()
	var last record
	for ctx.Err() == nil {
		r, err := f.next()
		switch {
		case err == nil:
			a.frame(&r)
			last = r
			continue
		case errors.Is(err, io.EOF):
		case errors.Is(err, io.ErrUnexpectedEOF):
			a.Damage = "the last packet is cut off"
		case a.Packets == 0:
			return nil, fmt.Errorf("damaged capture: %w", err)
		default:
			a.Damage = fmt.Sprintf("unreadable after packet %d: %v", a.Packets, err)
		}
		if a.Packets > 0 && a.UnreadablePackets == a.Packets {
			return nil, fmt.Errorf("link type %d is not supported; record Ethernet, Linux cooked, NULL or raw IP", last.link)
		}
		a.device = f.device()
		return a.finish(), nil
	}
	return nil, ctx.Err()
}

// clock returns the time since the first packet. It never runs backwards.
func (a *analysis) clock(stamp time.Time) time.Duration {
	if a.start.IsZero() {
		a.start = stamp
	}
	a.latest = max(a.latest, min(stamp.Sub(a.start), maxSpan))
	if a.latest-a.expired >= 10*time.Second {
		a.expired = a.latest
		a.table.Expire(a.latest)
	}
	return a.latest
}

func (a *analysis) frame(r *record) {
	now := a.clock(r.Timestamp)
	a.Packets++
	a.Bytes += uint64(max(r.Length, 0))
	if len(r.data) < r.Length {
		a.TruncatedPackets++
	}
	ip, at, known := unwrap(r)
	switch {
	case !known:
		a.UnreadablePackets++
		return
	case a.paths.repeats(now, ip, at):
		a.RepeatedPackets++
		return
	}
	d, complete, err := a.assembler.Add(now/reassemblySlowdown, ip)
	if err == nil || errors.Is(err, fragment.ErrOverlap) {
		a.UnassembledPackets++
	}
	if !complete {
		return
	}
	a.UnassembledPackets -= uint64(d.Packets)
	if bytes.HasPrefix(d.Payload, []byte("RTPS")) || bytes.HasPrefix(d.Payload, []byte("RTPX")) {
		a.datagram(now, &d, usageOf(&d, len(r.data)-len(ip)))
	}
}

// usageOf returns what a datagram took on a link with headers of this size.
func usageOf(d *fragment.Datagram, linkHeader int) Usage {
	const udpHeader, ipv6FragmentHeader = 8, 8
	u, each := Usage{Datagrams: 1, Packets: uint64(d.Packets)}, linkHeader+d.Overhead()-udpHeader
	if d.Packets > 1 {
		u.FragmentedDatagrams = 1
		if d.Dst.Addr().Is6() {
			each += ipv6FragmentHeader
		}
	}
	u.Bytes = uint64(len(d.Payload) + udpHeader + each*d.Packets)
	return u
}
