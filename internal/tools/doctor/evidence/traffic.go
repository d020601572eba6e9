package evidence

import (
	"net/netip"
	"time"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/internal/core/discovery"
	"github.com/shaperd/shaperd/internal/tools/inspect"
	"github.com/shaperd/shaperd/rtps"
)

const (
	maxStreams = 4096 // on an interface, and as many writers, readers and hosts
	maxTimings = 64   // kept of each kind, the latest
)

// traffic is what one interface carries.
type traffic struct {
	link
	table *discovery.Table
	start time.Time

	sent, received     *inspect.Tally
	bytes, taggedBytes int
	tagging            bool // the latest datagram with a VLAN tag is RTPS
	flows              flows
	streams            map[streamKey]*stream
	writers            map[rtps.GUID]*writer
	readers            map[readerKey]*reader
	heard              map[netip.Addr]bool
}

// A stream is an application's samples from one port to another.
type streamKey struct {
	writer   rtps.GUID
	src, dst netip.AddrPort
	inbound  bool
}

type stream struct {
	bytes, largest int // of its IP packets
	fragments      bool
}

// A writer is one whose samples leave by this interface.
type writer struct {
	latest int64
	late   []time.Duration
	beats  []beat          // the first to announce each sample
	whole  fragment.Ranges // the samples that took one packet
}

type beat struct {
	last int64
	at   time.Duration
}

// A reader stands for a host's reliable readers of one writer.
type readerKey struct {
	writer rtps.GUID
	host   netip.Addr
}

type reader struct {
	acked  int64
	delays []time.Duration
	missed fragment.Ranges // of the writer's whole samples
}

func newTraffic(l link, table *discovery.Table, start time.Time) *traffic {
	return &traffic{
		link: l, table: table, start: start, sent: inspect.NewTally(), received: inspect.NewTally(), flows: flows{},
		streams: map[streamKey]*stream{}, writers: map[rtps.GUID]*writer{}, readers: map[readerKey]*reader{}, heard: map[netip.Addr]bool{},
	}
}

// obtain returns a record, new if need be. Past the limit it is not kept.
func obtain[K comparable, V any](all map[K]*V, key K) *V {
	v := all[key]
	if v == nil {
		if v = new(V); len(all) < maxStreams {
			all[key] = v
		}
	}
	return v
}

func keep[T any](list []T, v T) []T { return append(list[max(len(list)-maxTimings+1, 0):], v) }

func (t *traffic) frame(f *frame) {
	h, ok := parseHeaders(f.ip)
	if !ok {
		return
	}
	now, size, tally := max(f.at.Sub(t.start), 0), f.length+f.header, t.received
	if f.outgoing {
		t.bytes, tally = t.bytes+size, t.sent
		t.flows.add(&h, size)
	}
	if f.tagged {
		// It belongs to the VLAN's own interface, and shows there too.
		if f.outgoing && !h.later {
			t.tagging = h.rtps()
		}
		if f.outgoing && t.tagging {
			t.taggedBytes += size
		}
		return
	}
	for _, d := range tally.Add(now, f.ip, f.header) {
		t.datagram(now, &d, !f.outgoing)
	}
}

func (t *traffic) datagram(now time.Duration, d *fragment.Datagram, inbound bool) {
	if inbound && len(t.heard) < maxStreams {
		t.heard[d.Src.Addr()] = true
	}
	m, err := rtps.Parse(d.Payload)
	if err != nil {
		return
	}
	t.Speaks = t.Speaks || !inbound
	key, builtin, data := streamKey{src: d.Src, dst: d.Dst, inbound: inbound}, false, false
	for s, ok := m.Next(); ok; s, ok = m.Next() {
		guid, ok := s.Writer()
		switch {
		case s.Kind == rtps.KindSecurePrefix || s.Kind == rtps.KindMessagePrefix:
			data = true // of a writer that does not show
		case !ok:
		case guid.Entity.Builtin():
			builtin = true
		case s.Kind == rtps.KindData || s.Kind == rtps.KindDataFrag:
			if data, key.writer = true, guid; !inbound {
				obtain(t.writers, guid).sample(t.start.Add(now), s, d.Packets)
			}
			obtain(t.streams, key) // one that shares its datagrams is still to be named
		case s.Kind == rtps.KindHeartbeat && !inbound:
			obtain(t.writers, guid).heartbeat(now, s)
		case s.Kind == rtps.KindAckNack && inbound && t.writers[guid] != nil:
			obtain(t.readers, readerKey{guid, d.Src.Addr()}).ackNack(now, s, t.writers[guid])
		}
	}
	if builtin || data { // ros_discovery_info is an application's topic
		t.table.Observe(now, d.Src, d.Dst, d.Payload, inbound)
	}
	if data {
		s, size := obtain(t.streams, key), len(d.Payload)+d.Packets*d.Overhead()
		s.bytes, s.largest, s.fragments = s.bytes+size, max(s.largest, size), s.fragments || d.Packets > 1
	}
}

func (w *writer) sample(at time.Time, s rtps.Submessage, packets int) {
	d, err := rtps.ParseData(s)
	if err != nil || d.Seq <= w.latest {
		return
	}
	w.latest = d.Seq
	if packets == 1 && d.FragmentSize == 0 {
		w.whole.Add(d.Seq, d.Seq+1)
	}
	// A forwarded writer's clock may be anywhere, and so may an application's own stamp.
	written := time.Unix(int64(s.Time.Seconds), int64(s.Time.Fraction)*int64(time.Second)>>32)
	if late := at.Sub(written); s.Time.Valid && late >= 0 && late < time.Minute {
		w.late = keep(w.late, late)
	}
}

func (w *writer) heartbeat(now time.Duration, s rtps.Submessage) {
	h, err := rtps.ParseHeartbeat(s)
	if err == nil && !h.Final && (len(w.beats) == 0 || h.Last > w.beats[len(w.beats)-1].last) {
		w.beats = keep(w.beats, beat{h.Last, now})
	}
}

func (r *reader) ackNack(now time.Duration, s rtps.Submessage, w *writer) {
	ack, err := rtps.ParseAckNack(s)
	if err != nil {
		return
	}
	for from, to := ack.Missing.Run(0); from < to; from, to = ack.Missing.Run(to) {
		for seq := from; seq < to; seq++ {
			if w.whole.Has(seq) {
				r.missed.Add(seq, seq+1)
			}
		}
	}
	for _, b := range w.beats {
		if b.last == ack.Missing.Base-1 && b.last > r.acked {
			r.delays = keep(r.delays, now-b.at)
		}
	}
	r.acked = max(r.acked, ack.Missing.Base-1)
}

func members(set *fragment.Ranges) (n int) {
	for i := range set.Len() {
		n += int(set.At(i).To - set.At(i).From)
	}
	return n
}
