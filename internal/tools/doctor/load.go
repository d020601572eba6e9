package doctor

import (
	"cmp"
	"math"
	"time"

	"github.com/shaperd/shaperd/internal/tools/doctor/evidence"
	"github.com/shaperd/shaperd/internal/tools/view"
)

const (
	// standing is the share of the time from which a queue no longer drains between bursts.
	standing = 0.85
	// A queue of a packet or two stands on any busy interface.
	leastQueue = 8 << 10
	// The shares of its capacity at which a link is full, and surely overflows.
	full, overflow = 0.9, 1.5

	feltDelay = 50 * time.Millisecond
	longDelay = 100 * time.Millisecond
	// leftDelay is more than shaperd leaves while it follows a link that varies.
	leftDelay = 150 * time.Millisecond
	// slowAnswer is more than a reader ever waits before it acknowledges.
	slowAnswer = 250 * time.Millisecond
)

func answers(p evidence.Peer) bool { return p.Small.Lost < p.Small.Sent }

// queued is the part of a round trip that is surely spent in queues. It misses one that never drains.
func queued(p *evidence.Peer) time.Duration { return p.UsualTrip - p.LeastTrip }

// slowAcks tells of a queue where pings do not: they may go unanswered, and a
// router that queues each flow apart lets them by.
func slowAcks(p *evidence.Peer) bool { return p.AckDelay >= slowAnswer+2*p.UsualTrip }

// congested reports whether a queue stands on the way to a host. A long round
// trip alone may be a satellite's, so the link must be seen to be full too.
func congested(p *evidence.Peer) bool {
	// A full queue may still have room for a small packet.
	crowded := p.Large.Sent >= 8 && p.Large.Lost < p.Large.Sent && p.Large.Share() > 0.25+2*p.Small.Share()
	isFull := p.Capacity > 0 && max(p.Sent, p.Received) >= full*p.Capacity || crowded
	// A short queue shows as loss, and not as delay.
	overflows := lossOf(p) > 0 && p.Capacity > 0 && max(p.Sent, p.Received) >= overflow*p.Capacity
	return isFull && (p.UsualTrip >= longDelay || queued(p) >= feltDelay) || slowAcks(p) && (isFull || lossOf(p) > 0) || overflows
}

// localQueue describes a queue that stands in this host, if there is one.
func (x *exam) localQueue() string {
	l := x.link
	queue := l.Qdisc
	for _, s := range l.Senders {
		if s.Busy >= standing && s.Bytes > queue.Bytes && x.shaped == nil && !x.waitsForNeighbours() {
			queue = s.Queue
		}
	}
	if queue.Busy < standing || queue.Bytes < leastQueue {
		return ""
	}
	return say("Packets were waiting for %s %s of the time, while it sent %s.", l.Name, percent(queue.Busy), rate(l.BitRate))
}

// load finds queues, and who fills them.
func (x *exam) load() {
	var worst *evidence.Peer
	for i := range x.link.Peers {
		p := &x.link.Peers[i]
		if worst == nil || !congested(worst) && (congested(p) || queued(p) > queued(worst)) {
			worst = p
		}
	}
	worst = cmp.Or(worst, &evidence.Peer{})
	switch local := x.localQueue(); {
	case congested(worst) && worst.Received > worst.Sent:
		x.find(Finding{Code: Overloaded, Text: say("The link is overloaded by what %s sends.", worst.Addr),
			Evidence: []string{say("%s arrived%s.", rate(worst.Received), of(ddsNames(x.link.Received))), trip(worst)},
			Step:     Step{Next: say("shaperd shapes what a host sends, so look on %s:", worst.Addr), Command: "sudo shaperd doctor"}})
	case x.shaped != nil:
		x.shapedLoad(worst)
	case local != "":
		x.overloaded(worst, local)
	case congested(worst) && worst.Sent > worst.Capacity/full && worst.Capacity > 0:
		x.overloaded(worst, say("This host sent %s toward %s, and the link carries about %s. The rest is dropped beyond this host, as in a modem.",
			rate(worst.Sent), worst.Addr, rate(worst.Capacity)))
	case congested(worst) && slowAcks(worst) && worst.Sent < full*cmp.Or(worst.Capacity, math.Inf(1)):
		x.overloaded(worst, say("Samples to %s are both slow and lost, as behind a full queue in a modem or a router, unless the link is by satellite.", worst.Addr))
	case congested(worst):
		x.overloaded(worst, say("The %s sent toward %s is all that the link carries. The queue is beyond this host, as in a modem.", rate(worst.Sent), worst.Addr))
	default:
		x.delay(worst)
	}
}

func trip(p *evidence.Peer) string {
	switch {
	case slowAcks(p):
		return say("%s took %s to acknowledge a sample.", p.Addr, span(p.AckDelay))
	case p.UsualTrip >= feltDelay/5:
		return say("Even a ping to %s takes %s there and back, so small topics are late too.", p.Addr, span(p.UsualTrip))
	}
	return ""
}

func (x *exam) overloaded(p *evidence.Peer, sign string) {
	l := x.link
	f := Finding{Code: Overloaded, Text: say("%s is overloaded.", l.Name), Evidence: []string{sign},
		Step: x.shapeStep(l.Name, "send small topics first, and the newest large samples that fit")}
	switch {
	case len(l.Flows) > 0 && l.Flows[0].BitRate > sent(l):
		f.Text = say("%s is overloaded, and not by DDS.", l.Name)
		f.Evidence, f.Step = append(f.Evidence, describeFlow(l.Flows[0])), Step{Next: "Stop that transfer, or limit its rate. shaperd shapes only DDS."}
	case len(l.Sent) > 0 && l.Sent[0].BitRate > l.Sealed:
		heavy := x.heaviest()
		f.Text, f.Topics = say("%s is overloaded, and what fills it is %s.", l.Name, topics(heavy)), heavy
		for _, t := range l.Sent[:len(heavy)] {
			f.Evidence = append(f.Evidence, say("%s took %s: samples of %s at %s.", topic(t.DDSName), rate(t.BitRate), view.Bytes(t.MeanSampleBytes), often(t.Hz)))
		}
	}
	f.Evidence = append(f.Evidence, trip(p))
	x.find(f)
}

// heaviest returns the few topics that make up most of what is sent.
func (x *exam) heaviest() []string {
	all, n := x.link.Sent, 1
	for n < min(len(all), mostNamed) && total(all[:n]) < 0.75*total(all) {
		n++
	}
	return ddsNames(all[:n])
}

// delay reports waiting that an overload by this host's DDS does not explain.
func (x *exam) delay(p *evidence.Peer) {
	switch step := x.shapeStep(x.link.Name, "pace the bursts, and send small topics first"); {
	case queued(p) >= longDelay && (x.shaped == nil || queued(p) >= leftDelay):
		if x.shaped != nil {
			step = Step{Next: "The queue is out of shaperd's reach. Look for other traffic on the link, a weak signal, or Wi-Fi power saving:",
				Command: "iw dev " + argument(x.link.Name) + " get power_save"}
		}
		f := Finding{Code: Delay, Text: say("Packets wait on the way to %s, though DDS does not fill the link all the time.", p.Addr), Step: step,
			Evidence: []string{say("A ping usually took %s, and %s at best.", span(p.UsualTrip), span(p.LeastTrip))}}
		if l := x.link; len(l.Flows) > 0 && l.Flows[0].BitRate > aside*sent(l) {
			f.Evidence = append(f.Evidence, describeFlow(l.Flows[0]))
		}
		x.find(f)
	case !answers(*p) && slowAcks(p) && x.shaped == nil:
		x.find(Finding{Code: Delay, Text: say("Samples are slow to reach %s. Unless the link is by satellite, it is overloaded.", p.Addr), Step: step,
			Evidence: []string{trip(p), say("This host sent it %s%s.", rate(p.Sent), of(p.Topics))}})
	}
}
