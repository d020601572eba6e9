package shaper_test

import (
	"slices"
	"time"

	"github.com/shaperd/shaperd/shaper"
)

const (
	ms   = time.Millisecond
	year = 365 * 24 * time.Hour
	mbit = 1_000_000
)

// tester is what testing.T and rapid.T have in common.
type tester interface {
	Helper()
	Fatalf(format string, args ...any)
}

// A sim is a caller of the scheduler, on a virtual clock.
type sim struct {
	*shaper.Scheduler
	t       tester
	now     time.Duration
	late    func() time.Duration // how late each timer fires
	packTo  int                  // samples share a packet up to this size
	sources []*source
	sent    []sentPacket
	wakes   int
}

type sample struct {
	arrival time.Duration
	size    int
}

type source struct {
	*shaper.Flow
	sim     *sim
	queue   []sample
	endless bool // each sample that leaves is replaced
	samples int  // sent
	bytes   int
}

type sentPacket struct {
	at            time.Duration
	opener        int
	size, samples int
}

func newSim(t tester, link shaper.Rate) *sim {
	return &sim{Scheduler: shaper.New(link), t: t, late: func() time.Duration { return 0 }}
}

func bits(n int64) shaper.Rate { return shaper.Rate{BitsPerSecond: n} }

// bucket returns parameters with 1024 bytes to a token.
func bucket(most, added, leaked int64, period time.Duration) shaper.Params {
	return shaper.Params{MaxTokens: most, TokensAdded: added, TokensLeaked: leaked, Period: period, BytesPerToken: 1024}
}

func builtin(t tester, name string) shaper.Params {
	p, ok := shaper.Builtin(name)
	if !ok {
		t.Fatalf("no built-in %q", name)
	}
	return p
}

func (s *sim) controller(p shaper.Params) *shaper.Controller {
	s.t.Helper()
	c, err := s.NewController(s.now, p)
	if err != nil {
		s.t.Fatalf("NewController: %v", err)
	}
	return c
}

func (s *sim) set(c *shaper.Controller, p shaper.Params) {
	s.t.Helper()
	if err := c.Set(s.now, p); err != nil {
		s.t.Fatalf("Set: %v", err)
	}
}

func (s *sim) dest() *shaper.Destination { return s.NewDestination(s.now, shaper.Rate{}) }

func (s *sim) source(d *shaper.Destination, o shaper.FlowOptions) *source {
	o.Tag = len(s.sources)
	src := &source{Flow: s.NewFlow(d, o), sim: s}
	s.sources = append(s.sources, src)
	return src
}

func (s *sim) plain(d *shaper.Destination) *source { return s.source(d, shaper.FlowOptions{}) }

func (s *sim) under(c *shaper.Controller, d *shaper.Destination) *source {
	return s.source(d, shaper.FlowOptions{Controller: c})
}

func (src *source) push(n, size int) *source {
	for range n {
		src.queue = append(src.queue, sample{src.sim.now, size})
	}
	src.report()
	return src
}

func (src *source) flood(size int) *source {
	src.endless = true
	return src.push(1, size)
}

func (src *source) report() {
	if len(src.queue) == 0 {
		src.Idle(src.sim.now)
	} else {
		src.Ready(src.sim.now, src.queue[0].arrival)
	}
}

func (src *source) fill(p *sentPacket) {
	s, before := src.sim, p.size
	for len(src.queue) > 0 && src.queue[0].arrival <= src.Released() {
		size := src.queue[0].size
		if p.samples > 0 && p.size+size > s.packTo {
			break
		}
		if src.queue = src.queue[1:]; src.endless {
			src.queue = append(src.queue, sample{s.now, size})
		}
		p.size, p.samples = p.size+size, p.samples+1
		src.bytes, src.samples = src.bytes+size, src.samples+1
	}
	if p.size > before {
		src.Took(p.size - before)
		src.report()
	}
}

// step sends one packet, if the scheduler allows it.
func (s *sim) step() bool {
	f := s.Next(s.now)
	if f == nil {
		return false
	}
	p := sentPacket{at: s.now, opener: f.Tag()}
	if s.sources[f.Tag()].fill(&p); p.samples == 0 {
		s.t.Fatalf("at %v: Next chose flow %d, which has nothing released", s.now, f.Tag())
	}
	for f = s.Companion(s.now); f != nil; f = s.Companion(s.now) {
		s.sources[f.Tag()].fill(&p)
	}
	s.Sent(s.now, shaper.Cost{WireBytes: p.size, MessageBytes: p.size})
	s.sent = append(s.sent, p)
	return true
}

// run lets d pass, waking only when Wake asks and at the end. It returns the number of packets sent.
func (s *sim) run(d time.Duration) int {
	s.t.Helper()
	before, end := len(s.sent), s.now+d
	for {
		for n := 0; s.step(); n++ {
			if n > 1e6 {
				s.t.Fatalf("at %v: nothing limits an endless flow", s.now)
			}
		}
		wake := s.Wake(s.now)
		if wake <= s.now {
			s.t.Fatalf("at %v: Next failed, but Wake returned %v", s.now, wake)
		}
		if s.now == end {
			return len(s.sent) - before
		}
		if s.now = end; wake < end {
			s.now = min(end, wake+s.late())
			s.wakes++
		}
	}
}

// order spells out who opened each packet: a for the first source, b for the second.
func (s *sim) order() string {
	var letters []byte
	for _, p := range s.sent {
		letters = append(letters, byte('a'+p.opener))
	}
	return string(letters)
}

// worstWait sends a 200-byte sample every 20 ms and returns the most packets that ever went before one.
func (s *sim) worstWait(src *source) int {
	s.t.Helper()
	worst := 0
	for range 200 {
		from := len(s.sent)
		src.push(1, 200)
		s.run(20 * ms)
		ahead := slices.IndexFunc(s.sent[from:], func(p sentPacket) bool { return p.opener == src.Tag() })
		if ahead < 0 {
			s.t.Fatalf("at %v: the sparse flow has waited 20 ms", s.now)
		}
		worst = max(worst, ahead)
	}
	return worst
}

func want[T comparable](t tester, what string, got, wanted T) {
	t.Helper()
	if got != wanted {
		t.Fatalf("%s: got %v, want %v", what, got, wanted)
	}
}

// near requires got to be within percent of wanted.
func near(t tester, what string, got, wanted int, percent float64) {
	t.Helper()
	if off := 100 * float64(got-wanted) / float64(wanted); off > percent || off < -percent {
		t.Fatalf("%s: got %d, want %d within %g%%", what, got, wanted, percent)
	}
}
