package shaper

import "time"

// An Estimator finds the rate of a path whose queue is out of sight, from the
// times at which probes and acknowledgements come back.
//
// An answer says two things: how long the queue was, and that every byte sent
// before the question has left it. So while a queue stands, answers measure
// the capacity. The estimator leaves the path unthrottled until it sees a
// queue, and then goes round: slow down until the queue is gone, speed up
// until it is back. A queue that will not go is someone else's, and is
// contested for a share of the link. Loss never lowers the estimate.
//
// An Estimator is not safe for concurrent use, and does not allocate.
type Estimator struct {
	options EstimatorOptions

	total    mark // the counters as they now stand
	marks    ring[mark]
	probes   prober
	noise    tally
	signal   Signal
	trips    trips
	sounding sounding
	// askingSince is when data first went out after the last answer, or Never.
	askingSince time.Duration

	control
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
		askingSince: Never,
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
func (e *Estimator) Echo(sent, received time.Duration) {
	if received < sent {
		return
	}
	open, answering := e.probes.open, e.signal == ProbeSignal
	if m, ok := e.probes.answer(sent); ok {
		e.observe(ProbeSignal, trip{m, received})
		lost, queued := open-1-e.probes.open, e.trips.back(0).rtt()-e.trips.base > 4*e.target()
		if answering && lost <= outageRun && !queued {
			e.noise.add(received, lost)
		}
	}
}

// Ack reports a round trip that includes a delay of the peer's choosing. It
// is used while probes are not answered.
func (e *Estimator) Ack(sent, received time.Duration) {
	if e.signal == ProbeSignal && (received-e.trips.back(0).received < time.Second || !e.stalled(received)) {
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
	e.trips.add(t)
	e.learn()
}

// restart forgets the round trips, which do not compare between signals. The
// rate carries over, unless there is no signal left to correct it.
func (e *Estimator) restart(s Signal) {
	e.signal = s
	e.trips.reset()
	e.sounding = sounding{}
	switch {
	case s == NoSignal:
		e.control = control{}
	case e.phase != unthrottled:
		e.rise(e.capacity)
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

// Delay returns the queueing delay last measured on the path.
func (e *Estimator) Delay() time.Duration { return e.trips.queue() }

// Signal returns what the estimate rests on.
func (e *Estimator) Signal() Signal { return e.signal }

// Stalled reports whether the rate is held down because answers are overdue.
func (e *Estimator) Stalled() bool { return e.stalled(e.total.at) }

// Contested reports whether the path's queue is taken to be someone else's.
func (e *Estimator) Contested() bool { return e.phase == contesting }
