package shaper_test

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/shaperd/shaperd/shaper"
)

const (
	simStep   = 250 * time.Microsecond
	simPacket = 1500
	simMbit   = 1_000_000
)

// A simLink is a first-in, first-out bottleneck and the wire beyond it. Tests
// change its fields between runs.
type simLink struct {
	rate   int64         // bit/s
	buffer time.Duration // of that rate
	base   time.Duration // round trip
	jitter time.Duration // added to each round trip, uniformly
	loss   float64       // each way
	tcp    *simTCP

	senders []*simSender
	random  *rand.Rand
	now     time.Duration
	queue   []simFrame
	queued  int
	credit  float64
	wire    []simFrame // answers on their way back, in order
	delays  []time.Duration
}

type simFrame struct {
	size      int
	sent, due time.Duration
	sender    *simSender // nil for TCP
	question  bool
	canary    bool
	lost      bool
}

// A simSender paces a source by an estimator.
type simSender struct {
	*shaper.Estimator
	burst      int           // bytes the source makes at a time; 0 for no end of them
	every      time.Duration // between bursts
	silent     bool          // the peer answers no probe
	ackEvery   time.Duration // between heartbeats; 0 for none
	ackDelay   func() time.Duration
	oneAtATime bool // a heartbeat waits for the last one's answer, or 2 s
	asked      time.Duration

	backlog, sent, carried, probes int
	credit                         float64
	acks                           []simFrame
}

// simTCP halves its window on loss and otherwise opens it, up to a limit.
type simTCP struct {
	window, limit, threshold float64 // packets
	flying, carried          int
	halved                   time.Duration
}

func newSimLink(rate int64) *simLink {
	return &simLink{rate: rate, buffer: 400 * time.Millisecond, base: 2 * time.Millisecond, random: rand.New(rand.NewPCG(1, 2))}
}

func (l *simLink) add(o shaper.EstimatorOptions) *simSender {
	s := &simSender{Estimator: shaper.NewEstimator(o)}
	l.senders = append(l.senders, s)
	return s
}

// camera adds a sender of 300 kB images.
func (l *simLink) camera(hz time.Duration) *simSender {
	s := l.add(shaper.EstimatorOptions{Probe: true})
	s.burst, s.every = 300_000, (time.Second / hz).Round(simStep)
	return s
}

// run simulates a span of time, which the figures then cover.
func (l *simLink) run(span time.Duration) simFigures {
	l.delays = l.delays[:0]
	for _, s := range l.senders {
		s.sent, s.carried, s.probes = 0, 0, 0
	}
	if l.tcp != nil {
		l.tcp.carried = 0
	}
	for end := l.now + span; l.now < end; l.now += simStep {
		for _, s := range l.senders {
			l.send(s)
		}
		for t := l.tcp; t != nil && t.flying < int(t.window); t.flying++ {
			l.enqueue(simFrame{size: simPacket})
		}
		l.serve()
		l.answer()
	}
	slices.Sort(l.delays)
	f := simFigures{p99: l.delays[len(l.delays)*99/100]}
	capacity := float64(l.rate) / 8 * span.Seconds()
	for _, s := range l.senders {
		f.used += float64(s.carried) / capacity
	}
	if l.tcp != nil {
		f.tcp = float64(l.tcp.carried) / capacity
	}
	return f
}

type simFigures struct {
	used, tcp float64       // shares of the capacity
	p99       time.Duration // of the queue's delay
}

func (l *simLink) send(s *simSender) {
	switch {
	case s.burst == 0:
		s.backlog = 1 << 20
	case l.now%s.every == 0:
		s.backlog = min(s.backlog+s.burst, 2*s.burst)
	}
	rate := s.Rate()
	if rate == 0 {
		rate = 1000 * simMbit
	}
	perStep := float64(rate) / 8 * simStep.Seconds()
	s.credit = min(s.credit+perStep, max(4*perStep, simPacket))
	for s.backlog > 0 && s.credit > 0 {
		size := min(s.backlog, simPacket)
		s.backlog, s.credit, s.sent = s.backlog-size, s.credit-float64(size), s.sent+size
		s.Sent(size)
		l.enqueue(simFrame{size: size, sender: s})
	}
	for range s.Canaries(l.now) {
		if !s.silent {
			l.enqueue(simFrame{size: simPacket, sender: s, question: true, canary: true})
		}
	}
	if s.backlog > 0 {
		s.Waiting()
	}
	if l.now%shaper.EstimatorTick == 0 && s.Advance(l.now) {
		s.probes++
		if !s.silent {
			l.enqueue(simFrame{size: 66, sender: s, question: true})
		}
	}
	if s.ackEvery > 0 && l.now%s.ackEvery == 0 && (!s.oneAtATime || s.asked == 0 || l.now-s.asked > 2*time.Second) {
		s.asked = l.now
		l.enqueue(simFrame{size: 90, sender: s, question: true})
	}
}

func (l *simLink) enqueue(f simFrame) {
	f.sent = l.now
	if l.queued+f.size <= int(float64(l.rate)/8*l.buffer.Seconds()) {
		l.queue, l.queued = append(l.queue, f), l.queued+f.size
	} else if f.sender == nil {
		f.size, f.lost = 0, true // TCP learns of it a round trip later
		l.queue = append(l.queue, f)
	}
}

func (l *simLink) serve() {
	l.delays = append(l.delays, time.Duration(float64(l.queued)*8/float64(l.rate)*float64(time.Second)))
	l.credit += float64(l.rate) / 8 * simStep.Seconds()
	for len(l.queue) > 0 && l.credit >= float64(l.queue[0].size) {
		f := l.queue[0]
		l.queue, l.queued, l.credit = l.queue[1:], l.queued-f.size, l.credit-float64(f.size)
		f.due = l.now + l.base
		switch {
		case f.sender == nil:
			l.wire = append(l.wire, f)
		case !f.question:
			f.sender.carried += f.size
		case l.random.Float64() < (1-l.loss)*(1-l.loss):
			f.due += time.Duration(l.random.Float64() * float64(l.jitter))
			l.wire = append(l.wire, f)
		}
	}
	if len(l.queue) == 0 {
		l.credit = 0
	}
}

func (l *simLink) answer() {
	for ; len(l.wire) > 0 && l.wire[0].due <= l.now; l.wire = l.wire[1:] {
		switch f := l.wire[0]; {
		case f.sender == nil:
			l.tcp.acknowledge(l.now, f)
		case f.canary:
			f.sender.CanaryEcho(f.sent, l.now)
		case f.sender.ackEvery > 0:
			f.due = l.now + f.sender.ackDelay()
			f.sender.acks = append(f.sender.acks, f)
		default:
			f.sender.Echo(f.sent, l.now)
		}
	}
	for _, s := range l.senders {
		s.acks = slices.DeleteFunc(s.acks, func(f simFrame) bool {
			if f.due <= l.now {
				s.Ack(f.sent, l.now)
				s.asked = 0
			}
			return f.due <= l.now
		})
	}
}

func (t *simTCP) acknowledge(now time.Duration, f simFrame) {
	t.flying--
	t.carried += f.size
	switch {
	case f.lost && f.sent > t.halved:
		t.window, t.halved = max(t.window/2, 2), now
		t.threshold = t.window
	case f.lost:
	case t.window < t.threshold:
		t.window++
	default:
		t.window += 4 / t.window // about as bold as CUBIC on such a link
	}
	t.window = min(t.window, t.limit)
}

func newSimTCP(limit float64) *simTCP { return &simTCP{window: 10, limit: limit, threshold: limit} }
