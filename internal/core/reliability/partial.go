package reliability

import (
	"slices"
	"time"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/internal/core/roster"
	"github.com/shaperd/shaperd/rtps"
)

// Some readers hand the application wrong bytes, or samples out of order, after a
// GAP for a sample of which they hold a part. Such a sample is left out of every
// GAP. A heartbeat's first number passes over it instead, once the readers have all
// that comes before it.

// sayGap tells readers that the samples from from to end-1 will not come. It uses no
// bitmap, since Fast DDS 2.6 and 2.9 deliver a partial sample that a bit names.
func (m *Machine) sayGap(now time.Duration, st *stream, to rtps.GUID, from, end int64) {
	rest := &m.unspoilt
	rest.Clear()
	rest.Add(from, end)
	for _, rd := range st.Readers() {
		if rd.Reliable() && rd.Dialect().GapSpoilsPartial && (to.Entity == 0 || to == rd.GUID() || to == rtps.GUID{Entity: rd.GUID().Entity}) {
			m.withholdPartial(st, rd, rest, from, end)
		}
	}
	for i := range rest.Len() {
		run := rest.At(i)
		m.wire.Gap(now, st.Stream, to.Prefix, rtps.Gap{Reader: to.Entity, Writer: st.Writer().GUID().Entity, Start: run.From, Also: rtps.Set{Base: run.To}})
	}
}

// withholdPartial takes out of a GAP the samples of which a reader may hold a part:
// those that left in pieces or went by unshaped, unless it has said that it has none.
func (m *Machine) withholdPartial(st *stream, rd *roster.Reader, gap *fragment.Ranges, from, end int64) {
	r := m.readers.Of(rd.Handle)
	withhold := func(from, end int64) {
		for from < end {
			lacks, next := r.missing.Run(from)
			if lacks == next {
				lacks, next = end, end
			}
			if to := min(lacks, end); from < to {
				gap.Remove(from, to)
				if !st.ungapped.Overlaps(from, to) {
					st.expect(to - 1)
				}
				st.ungapped.Add(from, to)
			}
			from = next
		}
	}
	from = max(from, r.acked)
	if unshaped := st.writer.unshaped; from <= unshaped {
		withhold(from, min(end-1, unshaped)+1)
	}
	for _, s := range st.Writer().Streams() {
		if o := m.stream(s); o == st || slices.Contains(s.Readers(), rd) {
			for i := o.search(from); i < o.flights.Len() && o.flights.At(i).seq < end; i++ {
				if f := o.flights.At(i); f.pieces > 1 {
					withhold(f.seq, f.seq+1)
				}
			}
		}
	}
}

// passUngapped raises a heartbeat's first number over the samples that no GAP may
// name, if the readers wait for nothing earlier.
func (m *Machine) passUngapped(st *stream, h *rtps.Heartbeat, lowest int64) {
	if st.ungapped.Len() == 0 || st.silent() {
		return
	}
	acked := m.Acked(st.Stream)
	st.ungapped.Remove(0, acked)
	first := max(h.First, acked)
	for i := range st.ungapped.Len() {
		if run := st.ungapped.At(i); run.From <= first && first < run.To && first < lowest {
			h.First = min(run.To, lowest)
			h.Last = max(h.Last, h.First-1)
		}
	}
}
