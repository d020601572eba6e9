package status

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
)

// Verdict says how the link that is worst off is doing, and what shaperd does about it.
type Verdict struct {
	Link  string `json:"link"`
	State State  `json:"state"`
	// Helping says that shaperd is now queueing, dropping, repairing or copying on that link.
	Helping bool `json:"helping"`
	// Text is for people, and its words may change.
	Text string `json:"text"`
}

// A State is how a link is doing.
type State string

// The states.
const (
	Idle       State = "idle"       // no samples cross it
	Well       State = "well"       // it carries all that is wanted, with little loss or delay
	Unknown    State = "unknown"    // nothing tells how it is
	Down       State = "down"       // or absent, or there is none
	Lossy      State = "lossy"      // it loses packets
	Overloaded State = "overloaded" // samples wait for it, or give way to newer ones
	Slow       State = "slow"       // packets wait beyond this host
	Silent     State = "silent"     // a host, or its readers, have stopped answering
	Failing    State = "failing"    // shaperd itself loses traffic
)

// States lists them, from the one that least needs telling to the one that most does.
var States = []State{Idle, Well, Unknown, Down, Lossy, Overloaded, Slow, Silent, Failing}

// Where a link stops being well.
const (
	noticeableLoss = 0.005
	promptWait     = 0.05 // seconds in the queue, within which a topic is on time
	longWait       = 0.25 // and after which it is more than a burst
	fullShare      = 0.9  // of the link's rate
	longDelay      = 0.15 // seconds in queues beyond the daemon
	longAnswer     = 1.0  // seconds from a heartbeat to its answer; a satellite's is less
	longSilence    = 2.0
)

// Judge returns the verdict on a status.
func Judge(s Status) Verdict {
	if len(s.Links) == 0 {
		return Verdict{State: Down, Text: "Nothing is shaped: the config names no interface or relay"}
	}
	verdicts := make([]Verdict, len(s.Links))
	for i, l := range s.Links {
		v, e := &verdicts[i], gather(s, l)
		v.State, v.Helping, v.Text = e.judge(s.Observe)
		v.Link, v.Text = l.Name, l.Name+" "+v.Text
	}
	slices.SortStableFunc(verdicts, func(a, b Verdict) int {
		return cmp.Compare(slices.Index(States, b.State), slices.Index(States, a.State))
	})
	// A spare link that is down matters less than the one that carries the traffic.
	inUse := slices.IndexFunc(verdicts, func(v Verdict) bool { return v.State != Down && v.State != Idle })
	if inUse <= 0 {
		return verdicts[0]
	}
	verdicts[inUse].Text += "; " + verdicts[0].Link + " is down"
	return verdicts[inUse]
}

// evidence is what a status holds about one link.
type evidence struct {
	Link
	loss, delay, answer float64    // the worst of the destinations that get samples
	measured            bool       // probes or acknowledgements come back
	silent              Subscriber // the one that has been so for longest
	// The topics that have samples, and those of them that neither wait nor give way.
	topics, prompt int
	// Of those that wait for the link and not for a controller: the longest wait, and whether any gives way.
	wait       float64
	shedding   bool
	controlled bool // a controller holds samples back
}

func gather(s Status, l Link) evidence {
	e := evidence{Link: l, delay: l.Rate.DelaySeconds}
	for _, d := range s.Destinations {
		if d.Link == l.Name && d.moving() {
			e.loss, e.delay, e.answer = max(e.loss, d.Loss), max(e.delay, d.Rate.DelaySeconds), max(e.answer, d.AnswerSeconds)
			e.measured = e.measured || d.Rate.Source == "probe" || d.Rate.Source == "acknack"
		}
	}
	for _, t := range s.Topics {
		moving, prompt := false, true
		for _, sub := range t.Subscribers {
			if sub.Link != l.Name {
				continue
			}
			if sub.SilentSeconds > e.silent.SilentSeconds {
				e.silent = sub
			}
			if !sub.moving() {
				continue
			}
			moving, prompt = true, prompt && sub.QueueDelaySeconds < promptWait && sub.PerSecond.Shed == 0
			e.measured = e.measured || sub.PerSecond.Acknowledged > 0
			if sub.Controlled && !e.full() {
				e.controlled = e.controlled || sub.QueuedSamples > 0 || sub.PerSecond.Shed > 0
			} else {
				e.wait, e.shedding = max(e.wait, sub.QueueDelaySeconds), e.shedding || sub.PerSecond.Shed > 0
			}
		}
		if moving {
			e.topics++
		}
		if moving && prompt {
			e.prompt++
		}
	}
	return e
}

func (t Traffic) moving() bool { return t.OfferedHz > 0 || t.SentHz > 0 || t.QueuedSamples > 0 }

func (e *evidence) full() bool {
	return e.Rate.BitsPerSecond > 0 && e.SentBitRate >= fullShare*e.Rate.BitsPerSecond
}

func (e *evidence) judge(observing bool) (state State, helping bool, text string) {
	mending := e.PerSecond.Repairs+e.PerSecond.Copies > 0
	queueing := e.shedding || e.wait >= longWait || e.full() && e.wait >= promptWait
	switch {
	case e.Hook == "":
		return Down, false, "is absent; shaperd waits for it"
	case !e.Up:
		return Down, false, "is down; shaperd waits for it"
	case observing && e.topics > 0:
		// A publisher that the link blocks offers no more than fits, so all would look well.
		return Unknown, false, "carries " + rate(e.SentBitRate) + "; shaperd only observes (try shaperd doctor)"
	case e.silent.SilentSeconds >= longSilence:
		return Silent, false, fmt.Sprintf("has had no answer from %s for %.0f s; shaperd cannot help", e.silent.Address, e.silent.SilentSeconds)
	case e.PerSecond.Faults > 0 && !observing:
		return Failing, false, "loses traffic in shaperd itself: " + e.fault()
	case e.topics == 0:
		return Idle, false, "carries no samples now; shaperd has nothing to do"
	case e.delay >= longDelay:
		return Slow, queueing, fmt.Sprintf("is slow: packets wait %.0f ms beyond this host, out of shaperd's reach", 1000*e.delay)
	case e.answer >= longAnswer && e.Rate.Source == "fixed":
		return Slow, queueing, fmt.Sprintf("is slow: readers answer after %.1f s; is shaperd's fixed rate too high?", e.answer)
	case queueing:
		return Overloaded, true, e.overload()
	case e.loss >= noticeableLoss:
		return Lossy, mending, fmt.Sprintf("has lately lost %.1f%% of packets; shaperd %s", 100*e.loss, e.mending())
	}
	state, text = Well, "is well at "+rate(e.SentBitRate)
	if !e.measured {
		state, text = Unknown, "takes "+rate(e.SentBitRate)+", unconfirmed by readers"
	}
	switch {
	case e.controlled || e.PerSecond.Filtered > 0:
		return state, true, text + "; shaperd applies your rules"
	case mending:
		return state, true, text + "; shaperd " + e.mending()
	}
	return state, false, text + "; shaperd holds nothing back"
}

func (e *evidence) overload() string {
	text := "is full at " + rate(e.SentBitRate)
	if room := max(e.SentBitRate, e.Rate.BitsPerSecond); room > 0 && e.OfferedBitRate*fullShare > room {
		text = fmt.Sprintf("is overloaded %.1fx", e.OfferedBitRate/room)
	}
	if e.loss >= noticeableLoss {
		text += fmt.Sprintf(", loses %.1f%%", 100*e.loss)
	}
	switch {
	case e.prompt > 0:
		return fmt.Sprintf("%s; shaperd keeps %d of %d topics on time", text, e.prompt, e.topics)
	case e.shedding:
		return text + "; shaperd sends the newest samples"
	}
	return fmt.Sprintf("%s; shaperd queues samples for %.0f ms", text, 1000*e.wait)
}

func (e *evidence) mending() string {
	switch {
	case e.PerSecond.Repairs > 0:
		return fmt.Sprintf("repairs %.0f packets a second", max(e.PerSecond.Repairs, 1))
	case e.PerSecond.Copies > 0:
		return "sends copies against loss"
	}
	return "has nothing to repair now"
}

// fault names the commonest of the drops that nobody wants, and its cure.
func (e *evidence) fault() string {
	switch d := e.Drops; max(d.Memory, d.Overrun, d.Send, d.Limit) {
	case d.Memory:
		return "limits.memory is full"
	case d.Overrun:
		return "it is short of CPU"
	case d.Send:
		return "the kernel refuses its packets"
	}
	return "it is past one of its limits"
}

func rate(bitsPerSecond float64) string {
	v, prefix := bitsPerSecond/1e3, " kbit/s"
	if v >= 999.5 {
		v, prefix = v/1e3, " Mbit/s"
	}
	decimals := 0
	if v < 99.95 {
		decimals = 1
	}
	return strconv.FormatFloat(v, 'f', decimals, 64) + prefix
}
