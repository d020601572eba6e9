package reliability

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/internal/core/agenda"
	"github.com/shaperd/shaperd/internal/core/coretest"
	"github.com/shaperd/shaperd/internal/core/discovery"
	"github.com/shaperd/shaperd/internal/core/roster"
	"github.com/shaperd/shaperd/rtps"
)

// Every sample of a session is cut into this.
var cut = fragment.Cut{SampleSize: 5000, FragmentSize: 1000}

// A session is the machine between a writer and a model reader. It stands in for
// the backlog and the wire, whose link sends a packet each millisecond and loses some.
type session struct {
	*testing.T
	random  *rand.Rand
	now     time.Duration
	host    *coretest.Host
	machine *Machine
	stream  *roster.Stream
	reader  *coretest.Reader
	loss    float64

	queue, repairs []*job
	written        int64
	count          int32
	skipped        map[int64]bool
	left           map[int64]bool
}

type job struct {
	seq  int64
	todo fragment.Ranges
}

func (s *session) lost() bool { return s.random.Float64() < s.loss }

func (s *session) Front(*roster.Stream) Front {
	f := Front{Lowest: None, Repairing: len(s.repairs) > 0}
	if len(s.queue) > 0 {
		f.Lowest, f.Begun = s.queue[0].seq, !s.queue[0].todo.Has(1)
	}
	return f
}

func (s *session) Find(_ *roster.Stream, seq int64) (Progress, *fragment.Ranges) {
	is := func(j *job) bool { return j.seq == seq }
	if i := slices.IndexFunc(s.repairs, is); i >= 0 {
		return Repairing, &s.repairs[i].todo
	}
	switch i := slices.IndexFunc(s.queue, is); {
	case i < 0:
		return Absent, nil
	case s.queue[i].todo.Has(1):
		return Waiting, &s.queue[i].todo
	default:
		return Leaving, &s.queue[i].todo
	}
}

func (s *session) Cached(_ *roster.Writer, seq int64) (Cached, bool) {
	return Cached{Cut: cut, Whole: true}, s.left[seq]
}

func (s *session) Repair(_ time.Duration, _ *roster.Stream, r Repair) {
	if s.skipped[r.Seq] || r.Pieces.From < 1 || r.Pieces.To > cut.All().To {
		s.Fatalf("a repair of %+v", r)
	}
	_, todo := s.Find(nil, r.Seq)
	if todo == nil {
		s.repairs = append(s.repairs, &job{seq: r.Seq})
		todo = &s.repairs[len(s.repairs)-1].todo
	}
	todo.Add(r.Pieces.From, r.Pieces.To)
}

func (*session) Abandon(time.Duration, *roster.Stream, int64, int64) (int, int64) { return 0, 0 }
func (*session) Settle(time.Duration, *roster.Writer, int64, int64)               {}
func (*session) Leak(time.Duration, *roster.Writer, int64)                        {}
func (*session) Fragment(time.Duration, *roster.Stream, rtps.GUID, int64, bool)   {}
func (*session) Flush(time.Duration)                                              {}

func (s *session) Heartbeat(now time.Duration, _ *roster.Stream, _ rtps.Prefix, h rtps.Heartbeat) {
	if lowest := s.Front(nil).Lowest; h.Count > s.count || h.Last >= lowest || h.First > h.Last+1 {
		s.Fatalf("%+v, with the writer at count %d and sample %d queued", h, s.count, lowest)
	}
	if !s.lost() {
		s.reader.Heartbeat(now, &h)
	}
}

func (s *session) Gap(now time.Duration, _ *roster.Stream, dest rtps.Prefix, g rtps.Gap) {
	for seq := g.Start; seq < g.Also.Base+int64(g.Also.Len); seq++ {
		if (seq < g.Also.Base || g.Also.Has(seq)) && (!s.skipped[seq] || seq >= s.Front(nil).Lowest) {
			s.Fatalf("%+v names sample %d", g, seq)
		}
	}
	if !s.lost() {
		s.reader.Gap(now, dest, &g)
	}
}

// beat is the heartbeat of a KEEP_ALL writer.
func (s *session) beat() {
	s.count++
	s.machine.Heartbeat(s.now, s.stream, rtps.Prefix{}, &rtps.Heartbeat{First: 1, Last: s.written, Count: s.count})
}

func (s *session) write() {
	s.written++
	if s.machine.Written(s.now, s.stream, s.written); s.random.IntN(4) == 0 {
		s.skipped[s.written] = true
		s.machine.Skip(s.stream, s.written)
		return
	}
	j := &job{seq: s.written}
	j.todo.Add(cut.All().From, cut.All().To)
	s.queue = append(s.queue, j)
}

// send puts one fragment on the link.
func (s *session) send() {
	list := &s.repairs
	if len(s.repairs) == 0 {
		list = &s.queue
	}
	if len(*list) == 0 {
		return
	}
	j := (*list)[0]
	n := j.todo.At(0).From
	if s.left[j.seq] = true; !s.lost() {
		s.reader.Data(s.now, &rtps.Data{Seq: j.seq, FragmentSize: cut.FragmentSize, SampleSize: uint32(cut.SampleSize), FirstFragment: uint32(n), Fragments: 1})
	}
	s.stream.Path().SentReliably(s.now)
	if j.todo.Remove(n, n+1); j.todo.Len() > 0 {
		return
	}
	if *list = (*list)[1:]; list == &s.repairs {
		s.machine.Repaired(s.now, s.stream, j.seq)
	} else {
		s.machine.Sent(s.now, s.stream, j.seq, rtps.GUID{}, cut.All().To-1)
	}
}

func (s *session) answer() {
	a, nacks, ok := s.reader.Answer(s.now)
	if !ok || s.lost() {
		return
	}
	route := fragment.Route{Src: coretest.Base, Dst: coretest.Robot}
	w, rd := s.host.Roster.Answering(s.now, s.stream.Writer().GUID(), s.reader.GUID, s.reader.GUID.Prefix.Vendor(), &route)
	s.machine.AckNack(s.now, w, rd, &a)
	for i := range nacks {
		s.machine.NackFrag(s.now, w, rd, &nacks[i])
	}
}

// Whatever is lost, no count is invented, nothing is announced before it has left,
// only skipped samples get a GAP, and the reader ends up with all the others.
func TestModelReadersGetEverySampleThatIsNotSkipped(t *testing.T) {
	for seed := range uint64(200) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			random := rand.New(rand.NewPCG(seed, 0))
			vendors := []rtps.Vendor{rtps.VendorCyclone, rtps.VendorFastDDS}
			s := &session{
				T: t, random: random, now: coretest.Start, host: coretest.NewHost(t, "1gbit", ""), machine: New(&agenda.Agenda{}, true),
				loss: random.Float64() / 4, skipped: map[int64]bool{}, left: map[int64]bool{},
			}
			s.machine.Connect(s, s)
			s.reader = coretest.NewReader(s.host.Reader(vendors[seed%2], coretest.Base, true))
			s.stream = s.host.Stream(s.host.Writer(vendors[seed/2%2], discovery.Endpoint{Topic: "rt/a", Reliable: true}), coretest.Base)
			const samples = 40
			for beatEvery := 5 + random.IntN(100); s.reader.Next() <= samples; s.now += time.Millisecond {
				if s.now > coretest.Start+time.Minute {
					t.Fatalf("the reader waits for sample %d", s.reader.Next())
				}
				for s.written < samples && random.IntN(6) == 0 {
					s.write()
				}
				if random.IntN(beatEvery) == 0 {
					s.beat()
				}
				s.send()
				s.machine.Announce(s.now, s.stream)
				s.answer()
			}
			if len(s.reader.Got)+len(s.skipped) != samples || slices.ContainsFunc(s.reader.Got, func(seq int64) bool { return s.skipped[seq] }) {
				t.Errorf("got %v, with %v skipped", s.reader.Got, s.skipped)
			}
		})
	}
}
