package shaper_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/shaperd/shaperd/shaper"
)

// want checks the least share of the link used and the longest queue.
func (f simFigures) want(t *testing.T, when string, used float64, p99 time.Duration) {
	t.Helper()
	t.Logf("%s: %+v", when, f)
	if f.used < used || f.p99 > p99 {
		t.Errorf("%s: used %.2f of the link with p99 delay %v, want %.2f and %v", when, f.used, f.p99, used, p99)
	}
}

func TestEstimatorFindsTheRate(t *testing.T) {
	for _, c := range []struct {
		rate int64
		p99  time.Duration
	}{
		{simMbit, 80 * time.Millisecond},
		{2 * simMbit, 45 * time.Millisecond},
		{20 * simMbit, 15 * time.Millisecond},
		{60 * simMbit, 15 * time.Millisecond},
	} {
		l := newSimLink(c.rate)
		s := l.camera(30)
		l.run(3*time.Second + time.Duration(8*simMbit/c.rate)*time.Second) // a full buffer hides a slow link
		l.run(20*time.Second).want(t, fmt.Sprint(c.rate), 0.93, c.p99)
		if s.Signal() != shaper.ProbeSignal || s.Delay() > c.p99 {
			t.Errorf("%d bit/s: signal %v, delay %v", c.rate, s.Signal(), s.Delay())
		}
		if 66*s.probes > s.sent/25 {
			t.Errorf("%d bit/s: %d probes for %d bytes", c.rate, s.probes, s.sent)
		}
	}
}

func TestEstimatorFollowsSteps(t *testing.T) {
	for _, loss := range []float64{0, 0.05} {
		l := newSimLink(50 * simMbit)
		l.loss = loss
		l.camera(30)
		l.run(3 * time.Second)
		for range 5 {
			l.rate = 5 * simMbit
			l.run(1500 * time.Millisecond)
			l.run(4*time.Second).want(t, "after the fall", 0.9, 30*time.Millisecond)
			l.rate = 50 * simMbit
			l.run(2500 * time.Millisecond)
			l.run(2100*time.Millisecond).want(t, "after the rise", 0.9, 25*time.Millisecond)
		}
	}
}

func TestEstimatorOnPoorLinks(t *testing.T) {
	for _, c := range []struct {
		name         string
		base, jitter time.Duration
		loss, used   float64
		p99          time.Duration
	}{
		{"5% loss", 0, 0, 0.05, 0.93, 20 * time.Millisecond},
		{"20% loss", 0, 0, 0.2, 0.9, 25 * time.Millisecond},
		{"jitter", 0, 10 * time.Millisecond, 0, 0.9, 30 * time.Millisecond},
		{"mobile network", 50 * time.Millisecond, 30 * time.Millisecond, 0.01, 0.85, 70 * time.Millisecond},
		{"satellite", 600 * time.Millisecond, 2 * time.Millisecond, 0, 0.85, 200 * time.Millisecond},
	} {
		l := newSimLink(20 * simMbit)
		l.base += c.base
		l.jitter, l.loss = c.jitter, c.loss
		l.camera(30)
		l.run(3*time.Second + 10*c.base)
		l.run(30*time.Second).want(t, c.name, c.used, c.p99)
	}
}

func TestEstimatorThroughAnOutage(t *testing.T) {
	for _, outage := range []time.Duration{300 * time.Millisecond, 5 * time.Second} {
		l := newSimLink(20 * simMbit)
		s := l.camera(30)
		l.run(3 * time.Second)
		l.loss = 1
		l.run(200 * time.Millisecond)
		if f := l.run(outage); f.used > 0.1 || !s.Stalled() {
			t.Errorf("sent %.2f of the rate into an outage of %v", f.used, outage)
		}
		l.loss = 0
		l.run(100 * time.Millisecond)
		l.run(time.Second).want(t, "after the outage", 0.9, 20*time.Millisecond)
	}
}

func TestEstimatorAfterTheLinkPauses(t *testing.T) {
	l := newSimLink(20 * simMbit)
	l.camera(30)
	l.run(3 * time.Second)
	l.rate, l.buffer = 1, 1e7*time.Second // holds all that it is given
	l.run(time.Second)
	l.rate, l.buffer = 20*simMbit, 400*time.Millisecond
	l.run(time.Second)
	l.run(time.Second).want(t, "after the pause", 0.9, 25*time.Millisecond)
}

func TestEstimatorWhenTheBaseDelayChanges(t *testing.T) {
	l := newSimLink(20 * simMbit)
	l.camera(30)
	l.run(3 * time.Second)
	for _, base := range []time.Duration{6, 12, 80, 20, 2} {
		l.base = base * time.Millisecond
		l.run(4 * time.Second)
		l.run(5*time.Second).want(t, fmt.Sprint("base ", l.base), 0.9, 20*time.Millisecond+l.base/2)
	}
}

func TestEstimatorBesideTCP(t *testing.T) {
	for _, window := range []float64{16, 50, 200, 1e6} {
		for _, tcpFirst := range []bool{false, true} {
			l := newSimLink(20 * simMbit)
			if !tcpFirst {
				l.camera(30)
				l.run(3 * time.Second)
			}
			l.tcp = newSimTCP(window)
			l.run(2 * time.Second)
			if tcpFirst {
				l.camera(30)
			}
			l.run(3 * time.Second)
			f := l.run(30 * time.Second)
			t.Logf("window %v, TCP first %v: %+v", window, tcpFirst, f)
			if f.used < 0.2 || f.tcp < 0.2 {
				t.Errorf("window %v, TCP first %v: shares are %.2f for us and %.2f for TCP", window, tcpFirst, f.used, f.tcp)
			}
			l.tcp.limit = 0
			l.run(4 * time.Second)
			l.run(3*time.Second).want(t, "after TCP", 0.9, 25*time.Millisecond)
		}
	}
}

func TestEstimatorLeavesATrickleAloneBesideTCP(t *testing.T) {
	l := newSimLink(20 * simMbit)
	s := l.add(shaper.EstimatorOptions{Probe: true})
	s.burst, s.every = 300, 20*time.Millisecond
	l.run(time.Second)
	l.tcp = newSimTCP(1e6)
	l.run(20 * time.Second)
	if s.sent != 1000*s.burst || s.probes > 200 {
		t.Errorf("sent %d bytes of %d, and %d probes", s.sent, 1000*s.burst, s.probes)
	}
}

func TestEstimatorsShareABottleneck(t *testing.T) {
	l := newSimLink(20 * simMbit)
	l.camera(30)
	l.run(3 * time.Second)
	l.camera(30)
	l.camera(30)
	l.run(5 * time.Second)
	l.run(20*time.Second).want(t, "three paths", 0.9, 30*time.Millisecond)
	for i, s := range l.senders {
		if share := float64(s.carried) * 8 / 20 / float64(l.rate); share < 0.2 {
			t.Errorf("path %d got %.2f of the link", i, share)
		}
	}
}

func TestEstimatorKeepsTheRateOfASenderWithLittleToSend(t *testing.T) {
	for _, loss := range []float64{0, 0.05, 0.2} {
		l := newSimLink(50 * simMbit)
		l.loss = loss
		s := l.camera(10)
		l.run(3 * time.Second)
		slow := 0
		for range 200 {
			l.run(70 * time.Millisecond) // an image takes 48 ms
			if s.backlog > 0 {
				slow++
			}
			l.run(30 * time.Millisecond)
		}
		if slow > 2 {
			t.Errorf("loss %v: %d of 200 images were held up", loss, slow)
		}
		l.run(10*time.Second).want(t, fmt.Sprint("loss ", loss), 0.47, 25*time.Millisecond+time.Duration(loss*float64(75*time.Millisecond)))
	}
}

func TestEstimatorByAcknowledgements(t *testing.T) {
	for name, delay := range map[string]func(*simLink) time.Duration{
		"steady delay": func(*simLink) time.Duration { return 5 * time.Millisecond },
		"random delay": func(l *simLink) time.Duration { return time.Duration(l.random.Int64N(20)) * time.Millisecond },
		"some very late": func(l *simLink) time.Duration {
			return time.Duration(l.random.Int64N(5)/4) * 100 * time.Millisecond
		},
	} {
		for _, every := range []time.Duration{20 * time.Millisecond, 100 * time.Millisecond} {
			l := newSimLink(20 * simMbit)
			s := l.camera(30)
			s.silent, s.ackEvery, s.ackDelay = true, every, func() time.Duration { return delay(l) }
			l.run(6 * time.Second)
			l.run(30*time.Second).want(t, fmt.Sprint(name, " each ", every), 0.8, 60*time.Millisecond+every)
			if s.Signal() != shaper.AckSignal {
				t.Errorf("%s: signal %v", name, s.Signal())
			}
		}
	}
}

func TestEstimatorByAcknowledgementsOfAFullQueue(t *testing.T) {
	for _, rate := range []int64{5 * simMbit, 20 * simMbit} {
		l := newSimLink(rate)
		s := l.camera(30)
		s.silent = true
		l.run(2 * time.Second)
		s.ackEvery, s.oneAtATime, s.ackDelay = 20*time.Millisecond, true, func() time.Duration { return 5 * time.Millisecond }
		l.run(10 * time.Second)
		l.run(10*time.Second).want(t, fmt.Sprint(rate), 0.85, 80*time.Millisecond)
	}
}

func TestEstimatorWithNoSignal(t *testing.T) {
	l := newSimLink(20 * simMbit)
	s := l.camera(30)
	check := func(when string) {
		t.Helper()
		l.run(time.Minute)
		l.run(time.Minute)
		if s.Rate() != 0 || s.Signal() != shaper.NoSignal || s.probes == 0 || s.probes > 10 {
			t.Errorf("%s: rate %d, signal %v, %d probes a minute", when, s.Rate(), s.Signal(), s.probes)
		}
	}
	s.silent = true
	check("never answered")
	s.silent = false
	l.run(25 * time.Second)
	l.run(3*time.Second).want(t, "once answered", 0.9, 25*time.Millisecond)
	s.silent = true
	check("no longer answered")
}

func TestEstimatorDoesNotThrottleAFastLink(t *testing.T) {
	l := newSimLink(2000 * simMbit)
	s := l.camera(30)
	for range 100 {
		if l.run(50 * time.Millisecond); s.Rate() != 0 {
			t.Fatalf("rate %d at %v", s.Rate(), l.now)
		}
	}
}

func TestEstimatorKeepsItsBounds(t *testing.T) {
	o := shaper.EstimatorOptions{Floor: 4 * simMbit, Ceiling: 10 * simMbit, Probe: true}
	l := newSimLink(0)
	s := l.add(o)
	for _, c := range []struct{ link, rate int64 }{{50 * simMbit, o.Ceiling}, {simMbit, o.Floor}, {50 * simMbit, o.Ceiling}} {
		l.rate = c.link
		reached := false
		for range 500 {
			if l.run(10 * time.Millisecond); s.Rate() < o.Floor || s.Rate() > o.Ceiling {
				t.Fatalf("rate %d at %v", s.Rate(), l.now)
			}
			reached = reached || s.Rate() == c.rate
		}
		if !reached {
			t.Errorf("the rate never came to %d on a link of %d", c.rate, c.link)
		}
	}
}

func TestEstimatorProbesOnlyWhenAllowedAndBusy(t *testing.T) {
	l := newSimLink(20 * simMbit)
	off, idle := l.add(shaper.EstimatorOptions{Ceiling: simMbit}), l.camera(30)
	l.run(time.Second)
	idle.every = time.Hour
	l.run(2 * time.Second)
	l.run(10 * time.Second)
	if off.probes > 0 || idle.probes > 0 || idle.Busy() || idle.Signal() != shaper.ProbeSignal {
		t.Errorf("%d probes when off, %d when idle; busy %v, signal %v", off.probes, idle.probes, idle.Busy(), idle.Signal())
	}
}

// A fall overflows the buffer, and what is dropped there seems to have been
// delivered. Each case falls at several points of the estimator's round.
func TestEstimatorFollowsAFallThatOverflows(t *testing.T) {
	const ms = time.Millisecond
	for _, c := range []struct {
		rate                 int64
		loss                 float64
		buffer, within, then time.Duration
	}{
		{5 * simMbit, 0.2, 400 * ms, 2000 * ms, 50 * ms},
		{5 * simMbit, 0, 100 * ms, 1500 * ms, 50 * ms},
		{5 * simMbit, 0, 30 * ms, 1500 * ms, 28 * ms},
		{5 * simMbit, 0, 4000 * ms, 3000 * ms, 50 * ms},
		{2 * simMbit, 0, 400 * ms, 2500 * ms, 50 * ms},
		{simMbit, 0, 400 * ms, 8000 * ms, 80 * ms},
	} {
		for offset := time.Duration(0); offset < 400*ms; offset += 70 * ms {
			l := newSimLink(50 * simMbit)
			l.buffer, l.loss = c.buffer, c.loss
			l.camera(30)
			l.run(3*time.Second + offset)
			l.rate = c.rate
			l.run(c.within)
			l.run(3*time.Second).want(t, fmt.Sprintf("%+v at %v", c, offset), 0.85, c.then)
		}
	}
}

func TestEstimatorRecoversFromALinkBelowItsFloor(t *testing.T) {
	l := newSimLink(20 * simMbit)
	l.camera(30)
	l.run(3 * time.Second)
	l.rate = 100_000
	l.run(30 * time.Second)
	l.rate = 5 * simMbit
	l.run(15 * time.Second)
	l.run(5*time.Second).want(t, "afterwards", 0.9, 35*time.Millisecond)
}

func TestEstimatorOnALinkThatStutters(t *testing.T) {
	l := newSimLink(20 * simMbit)
	l.camera(30)
	l.run(3 * time.Second)
	var used float64
	for range 20 {
		l.rate, l.buffer = 1, 1e7*time.Second
		l.run(80 * time.Millisecond)
		l.rate, l.buffer = 20*simMbit, 400*time.Millisecond
		used += l.run(700*time.Millisecond).used / 20
	}
	simFigures{used: used}.want(t, "between pauses", 0.85, 0)
}

func TestEstimatorBesideTCPThatSurges(t *testing.T) {
	l := newSimLink(20 * simMbit)
	l.camera(30)
	l.tcp = newSimTCP(10)
	l.run(3 * time.Second)
	var used, tcp float64
	for i := range 40 {
		l.tcp.limit = []float64{10, 110}[i%2]
		l.tcp.window = l.tcp.limit
		f := l.run(500 * time.Millisecond)
		used, tcp = used+f.used/40, tcp+f.tcp/40
	}
	if used < 0.2 || tcp < 0.2 {
		t.Errorf("shares are %.2f for us and %.2f for TCP", used, tcp)
	}
}

func TestEstimatorCountsRandomLoss(t *testing.T) {
	for _, loss := range []float64{0, 0.01, 0.05} {
		l := newSimLink(20 * simMbit)
		s := l.camera(30)
		for _, l.loss = range []float64{loss, 1, loss} { // with an outage
			l.run(time.Second + time.Duration(1-l.loss+loss)*15*time.Second)
		}
		want := 1 - (1-loss)*(1-loss)
		if sent, lost := s.Loss(); sent < 1000 || lost < 0.7*want*sent || lost > 1.3*want*sent {
			t.Errorf("%.0f of %.0f probes lost, want %.3f of them", lost, sent, want)
		}
	}
}
