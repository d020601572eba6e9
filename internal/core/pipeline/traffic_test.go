package pipeline

import (
	"bytes"
	"math/rand/v2"
	"net/netip"
	"slices"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/internal/core/discovery"
	"github.com/shaperd/shaperd/rtps"
)

// A source writes what a DDS writer would, into a rig.
type source struct {
	*rig
	guid     rtps.GUID
	vendor   rtps.Vendor
	readers  rtps.Vendor
	fragment int // as Fast DDS; Cyclone DDS has 1344, ten to a datagram
	to       netip.AddrPort
	qos      []byte
	count    int32
}

// source returns a Fast DDS writer toward base. Discovery knows it if it has a topic.
func (r *rig) source(topic string, reliable bool) *source {
	w := &source{rig: r, vendor: rtps.VendorFastDDS, fragment: 65000, to: base}
	r.entities += 0x100
	w.guid = rtps.GUID{Prefix: rtps.Prefix{0xaa}, Entity: r.entities | 3}
	if topic != "" {
		w.announce(topic, reliable)
	}
	return w
}

func (w *source) announce(topic string, reliable bool) {
	w.directory.AddWriter(discovery.Endpoint{GUID: w.guid, Topic: topic, Reliable: reliable})
}

func (w *source) cyclone() *source {
	w.vendor, w.fragment = rtps.VendorCyclone, 1344
	return w
}

var noise = func() []byte {
	b := make([]byte, 2<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b)
	return b
}()

// content is the bytes of a sample, which depend on its number.
func content(seq int64, size int) []byte {
	return append([]byte{0, 1, 0, 0}, noise[seq%4096:][:size-4]...)
}

func (w *source) message() []byte {
	b := rtps.Header{Version: 0x0203, Vendor: w.vendor, Prefix: w.guid.Prefix}.Append(nil)
	return rtps.AppendInfoTime(b, rtps.Time{Seconds: 1, Valid: true})
}

// datagrams returns a sample's fragments from first to last, or all of it.
func (w *source) datagrams(seq int64, size, first, last int) (out [][]byte) {
	d := rtps.Data{Writer: w.guid.Entity, Seq: seq, InlineQoS: rtps.Params{Bytes: w.qos}, Payload: content(seq, size)}
	step, all := max(13440/w.fragment, 1), d.Payload
	if size <= step*w.fragment {
		return [][]byte{d.Append(w.message())}
	}
	last = min(last, (size+w.fragment-1)/w.fragment)
	for n := first; n <= last; n += step {
		d.FragmentSize, d.FirstFragment, d.Fragments, d.SampleSize = uint16(w.fragment), uint32(n), uint16(min(step, last-n+1)), uint32(size)
		d.Payload = all[(n-1)*w.fragment : min((n-1+int(d.Fragments))*w.fragment, size)]
		out = append(out, d.Append(w.message()))
	}
	return out
}

func (w *source) write(seq int64, size int) { w.writePart(seq, size, 1, size) }

func (w *source) writePart(seq int64, size, first, last int) {
	for _, d := range w.datagrams(seq, size, first, last) {
		w.offer(w.to, d)
	}
}

func (w *source) heartbeat(first, last int64) []byte {
	w.count++
	h := rtps.Heartbeat{Writer: w.guid.Entity, First: first, Last: last, Count: w.count}
	return h.Append(w.message())
}

func (w *source) beat(first, last int64) { w.offer(w.to, w.heartbeat(first, last)) }

func setOf(base int64, members ...int64) rtps.Set {
	s := rtps.Set{Base: base}
	for _, n := range members {
		s.Add(n)
	}
	return s
}

func (w *source) answer(from netip.AddrPort, submessage []byte) {
	b := rtps.AppendInfoDest(rtps.Header{Version: 0x0203, Vendor: w.readers, Prefix: readerAt(from).Prefix}.Append(nil), w.guid.Prefix)
	w.frames = append(w.frames, framesOf(fragment.Route{Src: from, Dst: robot}, append(b, submessage...), true)...)
}

// ack is the reader at from acknowledging what is below next.
func (w *source) ack(from netip.AddrPort, next int64, missing ...int64) {
	a := rtps.AckNack{Reader: readerAt(from).Entity, Writer: w.guid.Entity, Missing: setOf(next, missing...)}
	w.answer(from, a.Append(nil))
}

func (w *source) nack(from netip.AddrPort, seq int64, fragments ...int64) {
	n := rtps.NackFrag{Reader: readerAt(from).Entity, Writer: w.guid.Entity, Seq: seq, Missing: setOf(fragments[0], fragments...)}
	w.answer(from, n.Append(nil))
}

// traffic is what left, in order.
type traffic []sent

func (t traffic) to(dst netip.AddrPort) traffic {
	return slices.DeleteFunc(slices.Clone(t), func(s sent) bool { return s.Dst != dst })
}

func (t traffic) submessages() (subs []rtps.Submessage) {
	for _, s := range t {
		m, _ := rtps.Parse(s.Payload)
		for sub, ok := m.Next(); ok; sub, ok = m.Next() {
			subs = append(subs, sub)
		}
	}
	return subs
}

func parsed[T any](t traffic, parse func(rtps.Submessage) (T, error), kinds ...rtps.Kind) (all []T) {
	for _, sub := range t.submessages() {
		if slices.Contains(kinds, sub.Kind) {
			v, err := parse(sub)
			if err != nil {
				panic(err)
			}
			all = append(all, v)
		}
	}
	return all
}

func (t traffic) data() []rtps.Data {
	return parsed(t, rtps.ParseData, rtps.KindData, rtps.KindDataFrag)
}

func (t traffic) beats() []rtps.Heartbeat { return parsed(t, rtps.ParseHeartbeat, rtps.KindHeartbeat) }

func (t traffic) fragments() (numbers []int64) {
	for _, d := range t.data() {
		numbers = append(numbers, int64(d.FirstFragment))
	}
	return numbers
}

// gapped returns the samples that GAPs name.
func (t traffic) gapped() (seqs []int64) {
	for _, g := range parsed(t, rtps.ParseGap, rtps.KindGap) {
		for seq := g.Start; seq < g.Also.Base+int64(g.Also.Len); seq++ {
			if seq < g.Also.Base || g.Also.Has(seq) {
				seqs = append(seqs, seq)
			}
		}
	}
	return seqs
}

// An assembly is a sample as a reader that trusts the first fragment size builds it.
type assembly struct {
	size  uint16
	bytes []byte
	have  fragment.Ranges
}

// add reports whether the sample is now whole.
func (a *assembly) add(d *rtps.Data) bool {
	if a.bytes == nil {
		a.size, a.bytes = d.FragmentSize, make([]byte, d.SampleSize)
	}
	at := min(int64(max(d.FirstFragment, 1)-1)*int64(a.size), int64(len(a.bytes)))
	a.have.Add(at, at+int64(copy(a.bytes[at:], d.Payload)))
	return a.have.Len() == 1 && a.have.At(0) == fragment.Range{To: int64(len(a.bytes))}
}

// samples returns the writer's samples that left whole and intact, in order.
func (t traffic) samples(w *source) (seqs []int64) {
	partial := map[int64]*assembly{}
	for _, d := range t.data() {
		if d.Writer != w.guid.Entity {
			continue
		}
		if partial[d.Seq] == nil {
			partial[d.Seq] = &assembly{}
		}
		if a := partial[d.Seq]; a.add(&d) {
			if delete(partial, d.Seq); bytes.Equal(a.bytes, content(d.Seq, len(a.bytes))) {
				seqs = append(seqs, d.Seq)
			}
		}
	}
	return seqs
}

func (t traffic) largest() (size int) {
	for _, s := range t {
		size = max(size, len(s.Payload))
	}
	return size
}

func (r *rig) expect(what string, got []int64, want ...int64) {
	r.Helper()
	if !slices.Equal(got, want) {
		r.Fatalf("%s: %v, want %v", what, got, want)
	}
}
