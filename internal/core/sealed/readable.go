package sealed

import (
	"slices"
	"time"

	"github.com/shaperd/shaperd/internal/core/intake"
	"github.com/shaperd/shaperd/rtps"
)

// numbers is how far a writer whose headers show has come.
type numbers struct {
	seq, end int64 // the newest sample, and how much of it has come
	resent   int64 // the sample that is being sent again from its start, or 0
	resentAt time.Duration
}

func (s *Sorter) sortReadable(now time.Duration, d *intake.Datagram) Mark {
	m := Mark{Role: Aside, Writer: d.Writer}
	t, mixed := s.track(now, d.Writer, d), s.noteReadable(now, d, d.Writer)
	for i := range d.Events {
		if e := &d.Events[i]; e.IsData() && e.Writer == d.Writer {
			m.add(e)
		}
	}
	if p := &m.Piece; p.Seq != 0 {
		n, starts := &t.numbers, p.From == 0
		switch vendor := habits(d); {
		case vendor.Security.DirectsOnlyRepairs && p.Reader.Prefix != rtps.Prefix{}:
			t.resend(now, &m, starts && endsSample(d))
		case p.Seq > n.seq, p.Seq == n.seq && p.From >= n.end:
			if m.Role = Continues; p.Seq > n.seq {
				m.Role = Begins
			}
		case vendor.Writer.RepairFragment != 0:
			t.resend(now, &m, starts && endsSample(d))
		case starts:
			m.Role, m.Origin, n.resent, t.Answered = Begins, Resent, p.LastSeq, true
		case p.Seq == n.resent && now-n.resentAt <= longPause:
			m.Role, m.Origin, n.resent = Continues, Resent, p.LastSeq
		default:
			m.Role, m.Origin, n.resent, t.Answered = Begins, Repair, 0, true
		}
		if m.Origin == Resent {
			n.resentAt = now
		}
		if p.LastSeq > n.seq || p.LastSeq == n.seq && p.To > n.end {
			n.seq, n.end = p.LastSeq, p.To
		}
		if m.Origin == Resent && endsSample(d) {
			n.resent = 0
		}
	}
	if m.Others, m.Traits = s.others, t.Traits; mixed {
		m.Precious, m.Piece = true, Piece{}
	}
	return m
}

// noteReadable takes in a datagram's heartbeats and GAPs, and lists its writers but
// one. It reports whether it holds anything that is not that one's.
func (s *Sorter) noteReadable(now time.Duration, d *intake.Datagram, but rtps.GUID) (mixed bool) {
	for i := range d.Events {
		e := &d.Events[i]
		if e.IsAnswer() || e.Writer.Entity.Builtin() {
			mixed = true
			continue
		}
		if e.Writer != but {
			mixed = true
			s.noteOther(e.Writer)
		}
		if e.IsData() {
			continue
		}
		t := s.track(now, e.Writer, d)
		t.Reliable, t.Answered = true, t.Answered || e.Dest != rtps.Prefix{}
		if e.Kind == rtps.KindHeartbeat {
			t.Oldest = max(t.Oldest, e.Heartbeat.First)
		}
	}
	return mixed
}

func (s *Sorter) noteOther(writer rtps.GUID) {
	// Few writers share a datagram, and a long list would be slow to search.
	const most = 64
	if len(s.others) < most && !slices.Contains(s.others, writer) {
		s.others = append(s.others, writer)
	}
}

// add takes the datagram's next DATA or DATA_FRAG.
func (m *Mark) add(e *intake.Event) {
	d, p := &e.Data, &m.Piece
	if p.Seq == 0 {
		p.Seq, p.From, p.Reader = d.Seq, d.Offset(), rtps.GUID{Prefix: e.Dest, Entity: d.Reader}
	}
	if p.LastSeq, p.To = d.Seq, end(d); d.Offset() == 0 {
		m.Samples++
	}
	m.Precious = m.Precious || d.Key || d.Status() != 0
}

// end returns where in its sample data ends. A sealed payload is longer than that.
func end(d *rtps.Data) int64 {
	if d.FragmentSize == 0 {
		return int64(d.SampleSize)
	}
	return min(d.Offset()+int64(d.Fragments)*int64(d.FragmentSize), int64(d.SampleSize))
}

// endsSample reports whether the last data of a datagram is the last of its sample.
func endsSample(d *intake.Datagram) bool {
	for i := len(d.Events) - 1; i >= 0; i-- {
		if e := &d.Events[i]; e.IsData() && e.Writer == d.Writer {
			return end(&e.Data) == int64(e.Data.SampleSize)
		}
	}
	return false
}
