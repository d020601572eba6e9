package follow

import (
	"cmp"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/shaperd/shaperd/internal/ports/packet"
)

var (
	laptop = netip.MustParseAddr("192.0.2.1")
	group  = netip.MustParseAddr("239.255.0.1")
)

// A modem is an echoer behind one queue that all destinations share.
type modem struct {
	link    *Link
	rate    float64 // bit/s
	now     time.Duration
	empty   time.Duration // when the queue will be
	answers []answer
	probes  map[netip.Addr]int
	credit  map[*Path]float64
}

func newModem(o Options) *modem {
	m := &modem{link: New(o), rate: 20 * mbit, now: time.Hour, probes: map[netip.Addr]int{}, credit: map[*Path]float64{}}
	if o.Probe {
		m.link.echo = m
	}
	return m
}

func (m *modem) delay() time.Duration { return max(m.empty-m.now, 0) }

func (m *modem) enqueue(bytes int) {
	m.empty = m.now + m.delay() + time.Duration(8*float64(bytes)/m.rate*float64(time.Second))
}

func (m *modem) send(p probe) {
	m.probes[p.to]++
	m.enqueue(p.size)
	m.answers = append(m.answers, answer{p, m.delay() + time.Millisecond, m.empty})
}

func (m *modem) receive() (answer, bool) {
	if len(m.answers) == 0 || m.answers[0].stamp+m.answers[0].rtt > m.now {
		return answer{}, false
	}
	a := m.answers[0]
	m.answers = m.answers[:copy(m.answers, m.answers[1:])]
	return a, true
}

func (m *modem) close() {}

// run offers each path a rate, and returns the share of the link that was used
// and the longest delay.
func (m *modem) run(span time.Duration, offers map[*Path]int64) (used float64, worst time.Duration) {
	const step = time.Millisecond
	for end := m.now + span; m.now < end; m.now += step {
		for p, rate := range offers {
			if p.Rate() > 0 && p.Rate() < rate {
				rate = p.Rate()
				p.Waiting(m.now)
			}
			for m.credit[p] += float64(rate) / 8 * step.Seconds(); m.credit[p] >= 1000; m.credit[p] -= 1000 {
				p.Sent(m.now, 1000)
				m.enqueue(1000)
				used += 8000 / m.rate / span.Seconds()
			}
		}
		worst = max(worst, m.delay())
		m.link.Tick(m.now)
	}
	return used, worst
}

// runAcknowledged runs for 8 s, with a heartbeat on a path each 20 ms.
func (m *modem) runAcknowledged(p *Path, offers map[*Path]int64) {
	for range 400 {
		m.send(probe{to: laptop, stamp: m.now})
		m.run(20*time.Millisecond, offers)
		for a, ok := m.receive(); ok; a, ok = m.receive() {
			p.RoundTrip(a.stamp+a.rtt, a.rtt)
		}
	}
}

func TestPathFollowsProbes(t *testing.T) {
	m := newModem(Options{Probe: true})
	p := m.link.Path(m.now, laptop)
	offers := map[*Path]int64{p: 70 * mbit}
	m.run(2*time.Second, offers)
	if used, worst := m.run(3*time.Second, offers); used < 0.9 || worst > 20*time.Millisecond {
		t.Errorf("used %.2f, delay %v", used, worst)
	}
	if s := m.link.Status(); s != p.Status() || s.Source != sourceProbe || s.BitsPerSecond < 19*mbit || s.BitsPerSecond > 21*mbit {
		t.Errorf("link %+v, path %+v", s, p.Status())
	}
	if allocs := testing.AllocsPerRun(3, func() { m.run(time.Second, offers) }); allocs > 0 {
		t.Errorf("%v allocations a second", allocs)
	}

	m.run(time.Second, nil)
	clear(m.probes)
	m.run(time.Second, nil)
	if _, next := m.link.Tick(m.now); next != packet.Never || len(m.probes) > 0 {
		t.Errorf("idle, yet the next tick is at %v and probes went to %v", next, m.probes)
	}
}

func TestPathFollowsAckNacksWithProbesOff(t *testing.T) {
	m := newModem(Options{})
	p := m.link.Path(m.now, laptop)
	offers := map[*Path]int64{p: 70 * mbit}
	if m.run(100*time.Millisecond, offers); p.Rate() != 0 || p.Status().Source != sourceNone {
		t.Errorf("with no signal: %+v", p.Status())
	}
	if !p.WantsRoundTrips() {
		t.Error("does not want round trips")
	}
	m.runAcknowledged(p, offers)
	if s := p.Status(); s.Source != sourceAckNack || s.BitsPerSecond < 10*mbit || m.delay() > 60*time.Millisecond {
		t.Errorf("status %+v, delay %v", s, m.delay())
	}
}

func TestGroupIsPacedByAHost(t *testing.T) {
	for _, unicast := range []int64{100_000, 70 * mbit} {
		m := newModem(Options{Probe: true})
		host, all := m.link.Path(m.now, laptop), m.link.Path(m.now, group)
		offers := map[*Path]int64{host: unicast, all: 70 * mbit}
		m.run(3*time.Second, offers)
		if used, worst := m.run(3*time.Second, offers); used < 0.9 || worst > 25*time.Millisecond {
			t.Errorf("beside %d bit/s of unicast: used %.2f, delay %v", unicast, used, worst)
		}
		if all.Status().Source != sourceProbe || m.probes[group] > 0 {
			t.Errorf("status %+v after %d probes to the group", all.Status(), m.probes[group])
		}

		host.Close()
		delete(offers, host)
		if m.run(100*time.Millisecond, offers); all.Rate() != 0 || all.Status().Source != sourceNone {
			t.Errorf("with no host left: %+v", all.Status())
		}
	}
}

func TestOnlyUserDataIsReasonToProbe(t *testing.T) {
	m := newModem(Options{Probe: true, Ceiling: 5 * mbit})
	p := m.link.Path(m.now, laptop)
	for range 100 {
		p.SentUrgent(1000)
		m.run(10*time.Millisecond, nil)
	}
	if len(m.probes) > 0 || p.Rate() != 5*mbit {
		t.Errorf("probes %v, rate %d", m.probes, p.Rate())
	}
}

func TestGroupFollowsItsAckNacks(t *testing.T) {
	m := newModem(Options{})
	p := m.link.Path(m.now, group)
	offers := map[*Path]int64{p: 70 * mbit}
	m.runAcknowledged(p, offers)
	if s := p.Status(); s.Source != sourceAckNack || s.BitsPerSecond < 10*mbit || m.delay() > 60*time.Millisecond {
		t.Errorf("status %+v, delay %v", s, m.delay())
	}
}

// uneven is an echoer for stations that each hold a steady queue.
type uneven struct {
	*modem
	delays map[netip.Addr]time.Duration
}

func (u uneven) send(p probe) {
	u.answers = append(u.answers, answer{p, time.Millisecond + u.delays[p.to], p.stamp + u.delays[p.to]})
}

func TestOnlyASlowerStationsBytesAreAllowedFor(t *testing.T) {
	m := newModem(Options{Probe: true})
	far := netip.MustParseAddr("192.0.2.9")
	u := uneven{m, map[netip.Addr]time.Duration{}}
	m.link.echo = u
	offers := map[*Path]int64{m.link.Path(m.now, laptop): 10 * mbit, m.link.Path(m.now, far): 8 * mbit}
	for _, c := range []struct {
		near, far time.Duration
		bytes     int
	}{{0, 0, 0}, {3, 3, 0}, {1, 4, 6000}} {
		u.delays[laptop], u.delays[far] = c.near*time.Millisecond, c.far*time.Millisecond
		m.run(time.Second, offers)
		if got := m.link.window.extra; got < c.bytes*9/10 || got > c.bytes*11/10 {
			t.Errorf("delays of %d and %d ms: %d bytes allowed, want %d", c.near, c.far, got, c.bytes)
		}
	}
}

// accessPoint is an echoer with one queue for groups, and none for hosts.
type accessPoint struct{ *modem }

func (a accessPoint) send(p probe) {
	if p.group.IsValid() {
		a.modem.send(p)
	} else {
		a.answers = slices.Insert(a.answers, 0, answer{p, 0, p.stamp})
	}
}

func TestGroupIsProbedThroughItsOwnQueue(t *testing.T) {
	m := newModem(Options{Probe: true})
	m.rate, m.link.echo = 3*mbit, accessPoint{m}
	all := m.link.Path(m.now, group)
	offers := map[*Path]int64{all: 6 * mbit}
	var used float64
	var worst time.Duration
	for range 4 { // the last is judged
		m.run(10*time.Millisecond, offers)
		all.Reaches(laptop)
		used, worst = m.run(1500*time.Millisecond, offers)
	}
	if s := all.Status(); used < 0.9 || worst > 40*time.Millisecond || s.BitsPerSecond < 2.7*mbit || s.BitsPerSecond > 3.3*mbit {
		t.Errorf("used %.2f, delay %v, status %+v", used, worst, s)
	}
}

func TestOthersAreToldFromOurOwnTraffic(t *testing.T) {
	var total int64
	var now time.Duration
	o := others{total: func() (int64, bool) { return total, true }}
	for _, c := range []struct{ ours, theirs, rate int64 }{{100_000, 5000, 0}, {0, 3000, 0}, {25_000, 100_000, 10 * mbit}} {
		o.ours, total, now = o.ours+c.ours, total+c.ours+c.theirs, now+100*time.Millisecond
		if rate, shared := o.rate(now); rate != c.rate || shared != (c.rate > 0) {
			t.Errorf("%+v: rate %d, shared %v", c, rate, shared)
		}
	}
}

// burst sends so many bytes as fast as the path allows, up to 1 Gbit/s, and returns
// how long that took and the most bytes that waited in the modem.
func (m *modem) burst(p *Path, bytes int) (took time.Duration, queued float64) {
	start := m.now
	for due := m.now; bytes > 0; m.now += 100 * time.Microsecond {
		for due = max(due, m.now); bytes > 0 && due < m.now+100*time.Microsecond; bytes -= 1000 {
			due += time.Duration(8000 * int64(time.Second) / cmp.Or(p.Rate(), 1000*mbit))
			p.Sent(m.now, 1000)
			m.enqueue(1000)
		}
		p.Waiting(m.now)
		queued = max(queued, m.delay().Seconds()*m.rate/8)
		m.link.Tick(m.now)
	}
	return m.now - start, queued
}

func TestAFirstBurstFitsAModemsBufferAndSoonFillsAFastLink(t *testing.T) {
	const size = 4_000_000
	for _, rate := range []float64{5 * mbit, 20 * mbit, 100 * mbit, 1000 * mbit} {
		m := newModem(Options{Probe: true})
		m.rate = rate
		p := m.link.Path(m.now, laptop)
		m.run(time.Second, map[*Path]int64{p: 100_000})
		least := time.Duration(8 * size / rate * float64(time.Second))
		if took, queued := m.burst(p, size); queued > 500_000 || took > least*11/10+60*time.Millisecond {
			t.Errorf("%.0f bit/s: it took %v of %v, and %.0f bytes waited", rate, took, least, queued)
		}
		m.run(time.Second, nil)
		if took, _ := m.burst(p, size); took > least*11/10 {
			t.Errorf("%.0f bit/s: the second took %v of %v", rate, took, least)
		}
	}
}

// silent is an echoer for a host that ignores probes.
type silent struct{ *modem }

func (silent) send(probe) {}

func TestAHostThatIgnoresProbesGetsBurstsAtOnce(t *testing.T) {
	m := newModem(Options{Probe: true})
	m.link.echo = silent{m}
	p := m.link.Path(m.now, laptop)
	m.run(unansweredFor+100*time.Millisecond, map[*Path]int64{p: 100_000})
	if took, _ := m.burst(p, 4_000_000); took > 35*time.Millisecond {
		t.Errorf("it took %v", took)
	}
}
