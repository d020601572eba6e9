package inspect

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/gopacket/gopacket/layers"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/internal/core/discovery"
)

const (
	maxIPReassemblies = 256
	// The reassembler is made for a sender, where fragments come together.
	// Beyond a slow link they are far apart, so its clock is slowed down.
	reassemblySlowdown = 10
	// maxSpan keeps a damaged timestamp from overflowing a duration.
	maxSpan = 10 * 365 * 24 * time.Hour
)

// An analysis counts IP packets by endpoint.
type analysis struct {
	Report
	assembler *fragment.Reassembler
	table     *discovery.Table // nil in a Tally
	endpoints map[endpointKey]*endpoint
	order     []*endpoint // by first appearance
	nameBytes int
	copies    copies
	datagrams []fragment.Datagram // of the packet in hand
	shares    []share             // of the datagram in hand
}

// A capture is the report on a file, in the making.
type capture struct {
	analysis
	start           time.Time
	latest, expired time.Duration // from start

	paths    paths
	retries  retries
	crossing *crossing
}

func newCapture() *capture {
	c := &capture{analysis: NewTally().analysis, paths: paths{}, retries: retries{}, crossing: newCrossing()}
	c.table = discovery.NewWatchedTable(c.name)
	return c
}

// Read reports on a pcap or pcapng file, which may be gzipped. If the file is
// damaged after its first packet, the report covers what came before and says so.
func Read(ctx context.Context, r io.Reader) (*Report, error) {
	f, err := openFile(r)
	if err != nil {
		return nil, err
	}
	c := newCapture()
	var last record
	for ctx.Err() == nil {
		r, err := f.next()
		switch {
		case err == nil:
			c.frame(&r)
			last = r
			continue
		case errors.Is(err, io.EOF):
		case errors.Is(err, io.ErrUnexpectedEOF):
			c.Damage = "the last packet is cut off"
		case c.Packets == 0:
			return nil, fmt.Errorf("damaged capture: %w", err)
		default:
			c.Damage = fmt.Sprintf("unreadable after packet %d: %v", c.Packets, err)
		}
		if c.Packets > 0 && c.UnreadablePackets == c.Packets {
			return nil, fmt.Errorf("link type %d is not supported; record Ethernet, Linux cooked, radiotap, NULL or raw IP", last.link)
		}
		c.device = f.device()
		return c.finish(), nil
	}
	return nil, ctx.Err()
}

// advance sets the time since the first packet. It never runs backwards.
func (c *capture) advance(stamp time.Time) {
	if c.start.IsZero() {
		c.start = stamp
	}
	c.latest = max(c.latest, min(stamp.Sub(c.start), maxSpan))
	if c.latest-c.expired >= 10*time.Second {
		c.expired = c.latest
		c.table.Expire(c.latest)
	}
}

func (c *capture) frame(r *record) {
	c.advance(r.Timestamp)
	c.Packets++
	c.Bytes += uint64(max(r.Length, 0))
	if len(r.data) < r.Length {
		c.TruncatedPackets++
	}
	if r.link == layers.LinkTypeIEEE80211Radio {
		c.wifi(r)
	} else if ip, at, known := unwrap(r); known {
		c.captured(ip, at, len(r.data)-len(ip))
	} else {
		c.UnreadablePackets++
	}
}

func (c *capture) captured(ip []byte, at capturePoint, linkHeader int) {
	c.crossing.frame(c.latest, ip, at, linkHeader)
	if c.paths.repeats(c.latest, ip, at) {
		c.RepeatedPackets++
	} else {
		c.packet(c.latest, ip, linkHeader)
	}
}

// packet counts one, and returns the RTPS datagrams that it completes.
func (a *analysis) packet(now time.Duration, ip []byte, linkHeader int) []fragment.Datagram {
	d, complete, err := a.assembler.Add(now/reassemblySlowdown, ip)
	if err == nil || errors.Is(err, fragment.ErrOverlap) {
		a.UnassembledPackets++
	}
	if !complete {
		return nil
	}
	a.UnassembledPackets -= uint64(d.Packets)
	if !bytes.HasPrefix(d.Payload, []byte("RTPS")) && !bytes.HasPrefix(d.Payload, []byte("RTPX")) {
		return nil
	}
	a.datagrams = segments(a.datagrams[:0], d)
	for i := range a.datagrams {
		a.datagram(now, &a.datagrams[i], usageOf(&a.datagrams[i], linkHeader))
	}
	return a.datagrams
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
