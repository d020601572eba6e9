package shaper

import "time"

// An Estimator finds the rate of a path whose queue is out of sight, from the
// times at which probes and acknowledgements come back.
//
// An answer says two things: how long the queue was, and that every byte sent
// before the question has left it. So while a queue stands, answers measure
// the rate at which it is served. The estimator leaves the path unthrottled
// until it sees a queue. From then on it keeps the bytes that no answer has
// vouched for to what the path holds, plus a short queue. Beside a queue that
// others fill, it keeps a share of the link.
//
// An Estimator is not safe for concurrent use, and does not allocate.
type Estimator struct {
	options EstimatorOptions

	total      mark // the counters as they now stand
	marks      ring[mark]
	probes     prober
	canarySize int
	noise      tally
	signal     Signal
	trips      trips
	// askingSince is when data first went out after the last answer, or Never.
	askingSince time.Duration

	window
	load   load
	fade   fade
	drain  drain
	rivals rivals
	seen   sightings
	drops  drops
	fair   fairQueue
	oneWay oneWay
	pace   float64 // bytes a second; 0 for no limit
}

// EstimatorOptions configures an Estimator.
type EstimatorOptions struct {
	// Floor and Ceiling bound the rate, in bit/s. A zero Floor is 250 kbit/s;
	// a zero Ceiling is none.
	Floor, Ceiling int64
	// Probe lets Advance ask for probes.
	Probe bool
}

// A Signal is what an estimate rests on.
type Signal int

// The signals, from worst to best.
const (
	NoSignal Signal = iota
	AckSignal
	ProbeSignal
)

// EstimatorTick is how often Estimator.Advance wants to be called.
const EstimatorTick = 10 * time.Millisecond

const (
	defaultFloor = 250_000
	// bulkPacket is the size, in bytes, of the packets that fill a queue.
	bulkPacket = 1500
	// signalLife is how long data may go unanswered before all is forgotten.
	signalLife = 6 * time.Second
)

// A mark is the sender's counters at one time.
type mark struct {
	at    time.Duration
	bytes int64
	waits int64
}

// NewEstimator returns an estimator that has no signal yet.
func NewEstimator(o EstimatorOptions) *Estimator {
	if o.Floor <= 0 {
		o.Floor = defaultFloor
	}
	return &Estimator{
		options:     o,
		marks:       newRing[mark](256),
		probes:      newProber(),
		trips:       trips{ring: newRing[trip](128)},
		drops:       drops{sent: newRing[canary](canariesKept)},
		askingSince: Never,
		canarySize:  bulkPacket,
		load:        load{overloadedAt: -fitsAfter},
	}
}

// Sent counts bytes that went out on the path.
func (e *Estimator) Sent(bytes int) { e.total.bytes += int64(bytes) }

// Waiting notes that more data could have gone out. The rate rises only then.
func (e *Estimator) Waiting() { e.total.waits++ }

// Advance brings the rate up to date. Call it each EstimatorTick while data is
// sent or Busy holds. If it returns true, send a probe at once, behind all
// that Sent has counted, and report its answer to Echo with this time.
func (e *Estimator) Advance(now time.Duration) (probe bool) {
	if e.askingSince == Never && e.marks.len() > 0 && e.total.bytes > e.marks.back(0).bytes {
		e.askingSince = now
	}
	e.load.tick(now, e.marks.len() > 0 && e.total.waits > e.marks.back(0).waits)
	e.total.at = now
	e.marks.push(e.total)
	if e.signal != NoSignal && e.askingSince != Never && now-e.askingSince > signalLife {
		e.restart(NoSignal)
	}
	e.steer(now)
	if !e.options.Probe || !e.probeDue(now) {
		return false
	}
	e.probes.sent.push(e.total)
	e.probes.open++
	return true
}

// Busy reports whether Advance has work to do even if nothing more is sent.
func (e *Estimator) Busy() bool {
	return e.probes.open > 0 && e.total.at-e.probes.sent.back(0).at < time.Second
}

// Echo reports the answer to a probe. Unknown, repeated and overtaken answers
// are ignored.
func (e *Estimator) Echo(sent, received time.Duration) { e.echo(sent, received, 0) }

// echo takes an answer as if it had not been delayed by so much on its way back.
func (e *Estimator) echo(sent, received, back time.Duration) {
	if received < sent {
		return
	}
	answering := e.signal == ProbeSignal
	m, lost, ok := e.probes.answer(sent)
	if !ok {
		return
	}
	if answering {
		received = max(received, e.trips.back(0).received)
	}
	e.observe(ProbeSignal, trip{m, received})
	e.oneWay.back = back
	e.judge(m, lost >= 2)
	if queued := received+back-sent-e.trips.base > 4*e.target(); answering && lost <= outageRun && !queued {
		e.noise.add(received, lost)
	}
}

// Ack reports a round trip that includes a delay of the peer's choosing. It
// is used while probes are not answered.
func (e *Estimator) Ack(sent, received time.Duration) {
	if e.signal == ProbeSignal && (received-e.oneWay.back-e.trips.back(0).received < time.Second || !e.stalled(received)) {
		return
	}
	if received < sent || e.signal == AckSignal && sent < e.trips.back(0).at+EstimatorTick {
		return
	}
	after := e.total
	after.at = max(after.at, received)
	for i := range e.marks.len() {
		m := e.marks.back(i)
		if m.at <= sent {
			if after.at > m.at {
				m.bytes += int64(float64(after.bytes-m.bytes) * float64(sent-m.at) / float64(after.at-m.at))
			}
			m.at = sent
			e.observe(AckSignal, trip{m, received})
			return
		}
		after = m
	}
}

func (e *Estimator) observe(s Signal, t trip) {
	if s != e.signal {
		e.restart(s)
	}
	e.askingSince = Never
	if e.found && e.trips.len() > 0 && t.rtt() < e.trips.base-e.negligible() {
		e.sank()
	}
	if e.trips.add(t); e.trips.len() == 1 {
		e.emptyAt = t.at
	}
	if e.trips.len() >= standing {
		e.measure()
		e.weigh()
		e.watch()
		e.review()
		e.relax(min(t.at-e.trips.back(1).at, memory))
	}
}

// restart forgets the round trips, which do not compare between signals. The
// rate carries over, unless there is no signal left to correct it.
func (e *Estimator) restart(s Signal) {
	e.signal = s
	e.trips.reset()
	e.drain, e.rivals, e.oneWay = drain{}, rivals{}, oneWay{}
	if s == NoSignal {
		e.window, e.drops, e.fair = window{}, drops{sent: e.drops.sent}, fairQueue{}
	}
}

// steer sets the pace.
func (e *Estimator) steer(now time.Duration) {
	if e.load.idleAt == now {
		e.interrupted = 0
	}
	e.pace = 0
	if e.found {
		e.pace = max(e.windowPace(now), e.least())
	} else if e.interrupted > 0 && !e.spares(now) {
		e.pace = max(e.interrupted, spread*e.meanRate(now)) // all at once, what has gathered would overflow a buffer
	}
	if r := &e.rivals; r.present(now) {
		if pace := r.pace(e.total); r.held && e.signal == ProbeSignal && !e.stalled(now) {
			e.pace = max(pace, e.least())
		} else if (r.held || e.load.fits(now)) && !e.stalled(now) {
			e.pace = max(e.pace, fairShare*r.capacity)
		}
	}
	if e.found && e.spares(now) {
		if e.pace = max(e.pace, fitGain*e.best); !e.short() {
			e.pace = max(e.pace, spread*e.meanRate(now)) // a long queue keeps the best rate from showing
		}
	}
	e.pace = lower(e.pace, lower(e.drops.pace(), e.fairPace(now)))
	if now < e.drain.until && e.drain.deep || now < e.drops.trial.until || !e.found && e.stalled(now) && !e.spares(now) {
		if e.pace = e.least(); !e.found && e.interrupted == 0 {
			e.interrupted = max(e.meanRate(now), e.least())
		}
	}
}

// Rate returns the rate to send at, in bit/s, or 0 for no limit.
func (e *Estimator) Rate() int64 {
	rate := int64(e.pace * 8)
	if rate == 0 {
		return e.options.Ceiling
	}
	rate = max(rate, e.options.Floor)
	if e.options.Ceiling > 0 {
		rate = min(rate, e.options.Ceiling)
	}
	return rate
}

// Capacity returns what the path has been measured to carry, in bit/s, or 0 if it
// has carried all that it was given. Rate swings about it to steer the queue.
func (e *Estimator) Capacity() int64 {
	rate := e.rate
	if e.rivals.present(e.total.at) {
		rate = e.rivals.capacity
	}
	return int64(8 * lower(rate, lower(e.drops.limit, e.fair.share)))
}

// Proven returns the highest rate, in bit/s, at which answers have lately shown bytes
// to cross. Unlike Capacity it needs no queue, and the path may carry far more.
func (e *Estimator) Proven() int64 { return int64(8 * e.best) }

// lower returns the lower of two rates, of which 0 is no limit.
func lower(a, b float64) float64 {
	if a == 0 || b == 0 {
		return a + b
	}
	return min(a, b)
}

// Delay returns the queueing delay last measured on the path.
func (e *Estimator) Delay() time.Duration { return e.trips.queue() }

// Signal returns what the estimate rests on.
func (e *Estimator) Signal() Signal { return e.signal }

// Stalled reports whether the rate is held down because answers are overdue.
func (e *Estimator) Stalled() bool { return e.stalled(e.total.at) }

// Contested reports whether the path's queue is taken to be someone else's.
func (e *Estimator) Contested() bool { return e.rivals.present(e.total.at) }
