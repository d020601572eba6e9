package shaper

import (
	"slices"
	"time"
)

const (
	// Every so often a canary is a train: the fewest packets that outlast one turn in a
	// fair queue, or a few more if jitter calls for that.
	trainEvery, train = 4, 3
	// Such a queue slows a train to two thirds of the link or less, if our data stands in it.
	outrunBy = 0.8
	// timingError is how far the hosts may move two answers apart.
	timingError = 200 * time.Microsecond
	// So many more slow trains are asked for where jitter blurs them. Fewer came by chance on simulated radios.
	blurredTrains = 12
	// A train that measures fills most of a tick, within these bounds. Only its second half
	// is timed: the first takes turns with the last of our data, or uses up a shaper's burst.
	trainFor, shortestTrain, longestTrain = EstimatorTick * 9 / 10, 7, 64
	// On a link that stutters it lasts so many times the jitter, if that is longer.
	trainJitters = 24
	// Pauses are so many times their length apart, and fewer while the results disagree.
	measureEvery, measureSoon = 40, 8
	// belowShare lets our queue in the router run empty.
	belowShare = 0.97
)

// A fairQueue is the model of a router that queues each flow apart, where probes
// pass our data by. A train of canaries is a flow too. So one that is sent while our
// data pauses crosses at the rate that a flow gets there, as Keshav showed.
type fairQueue struct {
	share float64    // bytes a second; 0 if no such router is known
	rates [7]float64 // of the last trains, newest first; share is their median

	slow   int           // trains that our data has outrun, less those that it has not
	jitter time.Duration // before them, since probes wait behind them

	paused     mark // the last pause
	until, due time.Duration
	train      int           // canaries that the pause has yet to send
	boundAt    time.Duration // when data last waited for long
}

// unexplained reports whether no queue that probes can see accounts for the rate.
func (e *Estimator) unexplained() bool {
	// On a radio that stutters, a load that fits sees slow trains by chance.
	telling := e.load.backlogged(e.total.at) || e.trips.jitter < leastTarget/2
	return e.fair.share == 0 && (!e.found || e.fair.slow > 0 || telling && e.load.crowded < 0.5 && !e.rivals.present(e.total.at))
}

// suspect takes in a train. It may have crossed more slowly than we were sending,
// while probes waited for nothing else. One queue for all cannot do that.
func (e *Estimator) suspect(c canary) {
	f, ts := &e.fair, &e.trips
	if c.answers != c.count || !e.unexplained() {
		f.slow = max(f.slow-1, 0)
		return
	}
	if f.slow == 0 {
		f.jitter = ts.jitter
	}
	bytes, took, from := int64((c.count-1)*c.size), c.last-c.first, ts.before(quietFor)
	queued := ts.least(from, 0)-ts.base > took/2 || ts.most(from)-ts.base > 2*took+e.tolerance()+jitters*f.jitter
	switch mean := e.meanRate(c.at); {
	case perSecond(bytes, took) > mean: // which such a queue never allows
		f.slow = 0
	case queued || perSecond(bytes, took-2*f.jitter-timingError) >= outrunBy*mean:
		f.slow = max(f.slow-1, 0)
	default:
		f.slow++
	}
	// Jitter slows some trains too, so the nearer it is to their packets' spacing, the more it takes.
	if blur := min(float64(c.count-1)*float64(f.jitter)/float64(max(took, 1)), 1); f.slow > standing+int(blur*blurredTrains) {
		rate := max(2*perSecond(bytes, took), e.least()) // it took turns with our data
		*f = fairQueue{share: rate, boundAt: e.total.at}
		for i := range f.rates {
			f.rates[i] = rate
		}
	}
}

// measured takes in a train that was sent in a pause.
func (f *fairQueue) measured(c canary) {
	timed := c.answers - c.half()
	if f.share == 0 || timed <= 0 {
		*f = fairQueue{} // a limit that cannot be measured would never rise
		return
	}
	rate := perSecond(int64(timed*c.size), c.last-c.middle)
	if rate < outrunBy*f.share || outrunBy*rate > f.share {
		f.due = c.at + measureSoon*max(f.until-f.paused.at, EstimatorTick)
	}
	copy(f.rates[1:], f.rates[:])
	f.rates[0] = rate
	sorted := f.rates
	slices.Sort(sorted[:])
	f.share = sorted[len(sorted)/2]
}

// packetsFor returns how many packets a rate sends in a time, within bounds.
func packetsFor(span time.Duration, rate float64, least, most int) int {
	return min(max(int(rate*span.Seconds()/bulkPacket), least), most)
}

// fairPace returns the limit for one tick, or 0 for none.
func (e *Estimator) fairPace(now time.Duration) float64 {
	f := &e.fair
	if f.share == 0 {
		return 0
	}
	if e.load.backlogged(now) {
		f.boundAt = now
	}
	length := packetsFor(max(trainFor, trainJitters*e.trips.jitter), f.share, shortestTrain, longestTrain)
	lasts := timeFor(float64(length*bulkPacket), f.share)
	// The limit has long cost nothing, or jitter drowns the trains, or the window is the tighter bound.
	if now-f.boundAt > forgetAfter<<mostLifted || jitters*e.trips.jitter > max(lasts, trainFor) || e.found && e.load.crowded > mostOfTheTime && f.share > spread*e.rate {
		*f = fairQueue{}
		return 0
	}
	if now >= f.due && e.total.bytes-f.paused.bytes >= canarySoon*bulkPacket {
		f.train = length
		f.paused, f.due = e.total, now+measureEvery*max(lasts, EstimatorTick)
		f.until = now + lasts
	}
	if now < f.until {
		return e.least()
	}
	if f.rates[0] < outrunBy*f.share {
		return outrunBy * f.share // our data stood in the router, or the share has fallen
	}
	return belowShare * f.share
}
