package pipeline

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/internal/core/coretest"
	"github.com/shaperd/shaperd/internal/core/discovery"
	"github.com/shaperd/shaperd/internal/support/radio"
	"github.com/shaperd/shaperd/rtps"
)

// A crossing is the pipeline between models of writers and readers, across a radio.
type crossing struct {
	*rig
	start  time.Duration
	up     *radio.Channel[[]byte]
	down   *radio.Channel[func()]
	topics []*modelTopic
}

// A modelTopic is a writer that behaves as its vendor's, and its one reader.
type modelTopic struct {
	*source
	radio.Load
	samples   int
	reader    *coretest.Reader
	writtenAt []time.Duration // from sample 1
	acked     int64
	beatAt    time.Duration
	unbeaten  int            // bytes since the last heartbeat
	group     netip.AddrPort // if valid, takes all but repairs
	directs   bool           // the heartbeat that answers a NACK_FRAG names the reader
}

func newCrossing(t *testing.T, link radio.Link, seed uint64, rules string) *crossing {
	r := newRig(t, fmt.Sprintf("interfaces: [{name: eth0, rate: %dbit}]\n%s", link.Up.Rate, rules))
	return &crossing{rig: r, start: r.now, up: radio.NewChannel[[]byte](link.Up, seed), down: radio.NewChannel[func()](link.Down, seed+1)}
}

// add makes a topic of so many samples. A depth of 0 is KEEP_ALL, and 0 Hz is all at once.
func (c *crossing) add(from, to rtps.Vendor, load radio.Load, samples int) *modelTopic {
	w := c.source(fmt.Sprint("rt/", len(c.topics)), load.Reliable)
	if w.readers = to; from == rtps.VendorCyclone {
		w.cyclone()
	}
	if from == rtps.VendorCyclone && load.Reliable && load.Depth == 0 {
		c.directory.AddWriter(discovery.Endpoint{GUID: w.guid, Topic: fmt.Sprint("rt/", len(c.topics)), Reliable: true, History: rtps.KeepAll})
	}
	w.to = netip.AddrPortFrom(base.Addr(), base.Port()+uint16(2*len(c.topics)))
	guid := rtps.GUID{Prefix: rtps.Prefix{byte(to >> 8), byte(to), byte(len(c.topics))}, Entity: 0x104}
	c.directory.AddReader(discovery.Endpoint{GUID: guid, Reliable: load.Reliable, Addr: base.Addr(), Unicast: []netip.AddrPort{w.to}})
	m := &modelTopic{source: w, Load: load, samples: samples, reader: coretest.NewReader(guid), acked: 1}
	m.reader.DepthOne = !load.Reliable || load.Depth == 1 && to == rtps.VendorFastDDS
	if c.topics = append(c.topics, m); load.Reliable {
		m.sendHeartbeat()
	}
	return m
}

func (m *modelTopic) first() int64 {
	if m.Depth == 0 {
		return m.acked
	}
	return max(m.acked, int64(len(m.writtenAt)-m.Depth+1))
}

func (m *modelTopic) sendHeartbeat() {
	m.beat(m.first(), int64(len(m.writtenAt)))
	m.beatAt, m.unbeaten = m.now, 0
}

func (m *modelTopic) send(seq int64, first, last int) {
	cyclone := m.vendor == rtps.VendorCyclone
	for _, d := range m.datagrams(seq, m.Size, first, last) {
		m.offer(m.to, d)
		full := m.Depth > 0 && int64(len(m.writtenAt))-m.acked+1 >= int64(m.Depth)
		if m.unbeaten += len(d); m.Reliable && !cyclone && (full || m.unbeaten > 200_000) {
			m.sendHeartbeat()
		}
	}
	if m.Reliable && cyclone && (last > 1 || !m.directs) && (m.Size > m.fragment || seq < int64(len(m.writtenAt))) {
		m.sendHeartbeat()
	}
}

func (m *modelTopic) tick(since time.Duration) {
	if unicast := m.to; m.group.IsValid() {
		m.to = m.group
		defer func() { m.to = unicast }()
	}
	for len(m.writtenAt) < m.samples && (m.Hz == 0 || since.Seconds()*m.Hz >= float64(len(m.writtenAt))) {
		m.writtenAt = append(m.writtenAt, m.now)
		m.send(int64(len(m.writtenAt)), 1, m.Size)
	}
	period := 3 * time.Second
	if m.vendor == rtps.VendorCyclone {
		period = 100 * time.Millisecond
	}
	if m.Reliable && m.acked <= int64(len(m.writtenAt)) && m.now-m.beatAt >= period {
		m.sendHeartbeat()
	}
}

// answered is the ingress hook's copy of an answer, and the writer's resending.
func (m *modelTopic) answered(a rtps.AckNack, nacks []rtps.NackFrag) {
	a.Writer = m.guid.Entity
	b := a.Append(rtps.AppendInfoDest(rtps.Header{Version: 0x0203, Vendor: m.readers, Prefix: m.reader.GUID.Prefix}.Append(nil), m.guid.Prefix))
	for _, n := range nacks {
		n.Writer = m.guid.Entity
		b = n.Append(b)
	}
	m.frames = append(m.frames, framesOf(fragment.Route{Src: m.to, Dst: robot}, b, true)...)
	m.acked = max(m.acked, a.Missing.Base)
	resend := func(seq int64, fragments int) {
		if gap := (rtps.Gap{Reader: a.Reader, Writer: a.Writer, Start: seq, Also: setOf(seq + 1)}); seq >= m.first() {
			m.send(seq, 1, fragments)
		} else if m.vendor == rtps.VendorCyclone {
			m.offer(m.to, gap.Append(rtps.AppendInfoDest(m.message(), m.reader.GUID.Prefix)))
		}
	}
	for from, to := a.Missing.Run(0); from < to; from, to = a.Missing.Run(from + 1) {
		resend(from, m.Size)
	}
	for _, n := range nacks {
		// Of what shaperd still has, one fragment stands for all that it will discard.
		if cached, _ := m.backlog.Cached(m.roster.Find(m.guid), n.Seq); cached.Whole {
			resend(n.Seq, 1)
		} else {
			resend(n.Seq, m.Size)
		}
	}
	if len(nacks) > 0 && m.directs {
		m.count++
		h := rtps.Heartbeat{Reader: a.Reader, Writer: a.Writer, First: m.first(), Last: int64(len(m.writtenAt)), Count: m.count}
		m.offer(m.to, h.Append(rtps.AppendInfoDest(m.message(), m.reader.GUID.Prefix)))
	}
}

func (c *crossing) deliver(message []byte) {
	for _, sub := range (traffic{{Datagram: fragment.Datagram{Payload: message}}}).submessages() {
		for _, m := range c.topics {
			if writer, ok := sub.Writer(); !ok || writer != m.guid {
				continue
			}
			if h, _ := rtps.ParseHeartbeat(sub); sub.Kind == rtps.KindHeartbeat && h.Count > m.count {
				c.Fatalf("%+v, with the writer at count %d", h, m.count)
			} else if sub.Kind == rtps.KindHeartbeat {
				m.reader.Heartbeat(c.now, &h)
			} else if g, _ := rtps.ParseGap(sub); sub.Kind == rtps.KindGap {
				m.reader.Gap(c.now, sub.Dest, &g)
			} else if d, err := rtps.ParseData(sub); err == nil {
				if !m.Reliable {
					m.reader.Gap(c.now, m.reader.GUID.Prefix, &rtps.Gap{Start: 1, Also: setOf(d.Seq)})
				}
				m.reader.Data(c.now, &d)
			}
		}
	}
}

func (c *crossing) play(span time.Duration) {
	for end := c.now + span; c.now < end; {
		for _, m := range c.topics {
			m.tick(c.now - c.start)
		}
		for _, s := range c.run(500 * time.Microsecond) {
			c.up.Send(s.at-c.start, len(s.Payload)+28, s.Payload)
		}
		for message, _, ok := c.up.Receive(c.now - c.start); ok; message, _, ok = c.up.Receive(c.now - c.start) {
			c.deliver(message)
		}
		for _, m := range c.topics {
			if a, nacks, ok := m.reader.Answer(c.now); ok {
				c.down.Send(c.now-c.start, 100, func() { m.answered(a, nacks) })
			}
		}
		for arrive, _, ok := c.down.Receive(c.now - c.start); ok; arrive, _, ok = c.down.Receive(c.now - c.start) {
			arrive()
		}
	}
}

// between returns how many samples arrived between two times, and their staleness.
func (m *modelTopic) between(c *crossing, from, to time.Duration) (n int, staleness radio.Ages) {
	var got []radio.Delivery
	for i, seq := range m.reader.Got {
		at := m.reader.GotAt[i] - c.start
		if got = append(got, radio.Delivery{Written: m.writtenAt[seq-1] - c.start, Arrived: at}); at > from && at <= to {
			n++
		}
	}
	return n, radio.Staleness(got, from, to)
}

var vendors = map[string]rtps.Vendor{"cyclone": rtps.VendorCyclone, "fastdds": rtps.VendorFastDDS}

func lossy(rate int64, delay time.Duration, loss float64) radio.Link {
	return radio.Uplink(radio.Config{Rate: rate, Delay: delay, Loss: loss})
}

// The pipeline has a fixed rate here, and so no probes: it takes a few seconds to learn the loss.
const learnt = 4 * time.Second

func TestALossyOverloadedLinkCarriesWholeSamples(t *testing.T) {
	for name, v := range vendors {
		for _, size := range []int{100_000, 300_000} {
			c := newCrossing(t, lossy(20e6, 10*time.Millisecond, 0.02), 1, "")
			camera := c.add(v, v, radio.Load{Size: size, Hz: 30, Reliable: true, Depth: 1}, 1000)
			odometry := c.add(v, v, radio.Odometry, 1000)
			c.play(learnt + 5*time.Second)
			images, _ := camera.between(c, learnt, learnt+5*time.Second)
			_, staleness := odometry.between(c, learnt, learnt+5*time.Second)
			// A sample costs its bytes and 12% for headers and repairs, and a reader that evicts half a round trip more.
			each := float64(size) * 8 * 1.14 / 20e6
			if camera.reader.DepthOne {
				each += 0.0125
			}
			if float64(images) < 0.95*5/each || staleness.Percentile(95) > 60*time.Millisecond {
				t.Errorf("%s, %d bytes: %d images of %.0f, and odometry is %v stale", name, size, images, 5/each, staleness.Percentile(95))
			}
		}
	}
}

func TestAReaderThatEvictsIsFoundOnAnyLinkAndADeepOneIsNotMistakenForIt(t *testing.T) {
	for seed, link := range []radio.Link{
		lossy(1e6, time.Millisecond, 0.05), lossy(3e6, 10*time.Millisecond, 0.05), lossy(6e6, 3*time.Millisecond, 0.03), lossy(10e6, 30*time.Millisecond, 0.02),
	} {
		for _, depthOne := range []bool{true, false} {
			c := newCrossing(t, link, uint64(seed), "")
			size := int(link.Up.Rate / 8 / 5) // a fifth of a second
			camera := c.add(rtps.VendorFastDDS, rtps.VendorFastDDS, radio.Load{Size: size, Hz: 10, Reliable: true, Depth: 1}, 1000)
			c.add(rtps.VendorFastDDS, rtps.VendorFastDDS, radio.Load{Size: 200, Hz: 20, Reliable: true, Depth: 10}, 1000)
			camera.reader.DepthOne = depthOne
			c.play(20 * time.Second)
			// The image with its headers and repairs, in what 150 kbit/s of repeated odometry leave.
			each := 0.2 * (1.1 + 3*link.Up.Loss) / (1 - 150e3/float64(link.Up.Rate))
			if depthOne {
				each += 2*link.Up.Delay.Seconds() + 0.02
			}
			if images, _ := camera.between(c, 10*time.Second, 20*time.Second); float64(images) < 0.85*10/each {
				t.Errorf("%d bit/s, depth one %t: %d images of %.0f", link.Up.Rate, depthOne, images, 10/each)
			}
		}
	}
}

// With no probes and no other topic, only this reader can tell of the loss.
func TestAReaderThatEvictsIsFoundOnATopicThatFlowsAlone(t *testing.T) {
	for _, loss := range []float64{0, 0.005, 0.02} {
		c := newCrossing(t, lossy(10e6, 10*time.Millisecond, loss), 1, "")
		camera := c.add(rtps.VendorFastDDS, rtps.VendorFastDDS, radio.Load{Size: 250_000, Hz: 10, Reliable: true, Depth: 1}, 1000)
		c.play(learnt + 6*time.Second)
		// Headers take 8%, and under loss repairs and the repeated tail another 10%.
		want := 6 / (0.2 * 1.08)
		if loss > 0 {
			want /= 1.1
		}
		if images, _ := camera.between(c, learnt, learnt+6*time.Second); float64(images) < 0.95*want {
			t.Errorf("%g loss: %d images of %.0f", loss, images, want)
		}
	}
}

// The end of the last sample is lost, from before its early question on.
func TestALongLostTailIsRepairedForAReaderThatEvicts(t *testing.T) {
	c := newCrossing(t, lossy(10e6, 10*time.Millisecond, 0.02), 1, "")
	camera := c.add(rtps.VendorFastDDS, rtps.VendorFastDDS, radio.Load{Size: 250_000, Hz: 10, Reliable: true, Depth: 1}, 30)
	c.play(4 * time.Second)
	camera.samples++
	c.play(120 * time.Millisecond)
	camera.tick(c.now - c.start)
	c.run(150 * time.Millisecond) // nothing of this arrives
	c.play(5 * time.Second)
	if got := camera.reader.Got; got[len(got)-1] != 31 {
		t.Errorf("received %v of 31", got)
	}
}

func TestADeepReaderOnAFarLinkIsNotWaitedFor(t *testing.T) {
	for name, v := range vendors {
		for _, link := range []string{"far-lossy", "satellite", "bursty"} {
			s, _ := radio.Named(link)
			c := newCrossing(t, s.Link, 2, "")
			camera := c.add(v, v, s.Camera, 150)
			c.add(v, v, radio.Odometry, 750)
			c.play(17 * time.Second)
			_, staleness := camera.between(c, learnt, 15*time.Second)
			// A period, the sample's own time, its way, and two rounds of repair.
			want := 100*time.Millisecond + time.Duration(float64(s.Camera.Size)*9e9/float64(s.Link.Up.Rate)) + 5*s.Link.Up.Delay + 40*time.Millisecond
			if len(camera.reader.Got) < 148 || staleness.Percentile(95) > want {
				t.Errorf("%s on %s: %d of 150, %v stale, want %v", name, link, len(camera.reader.Got), staleness.Percentile(95), want)
			}
		}
	}
}

func TestBestEffortIsSentAgainOnlyAgainstLossAndInSpareRoom(t *testing.T) {
	for name, want := range map[string]struct {
		loss, load  float64
		rules       string
		least, most int // of 50
		copies      bool
	}{
		"clean":          {0, 0.3, "", 50, 50, false},
		"roomy":          {0.02, 0.3, "", 47, 50, true},
		"half full":      {0.02, 0.5, "", 38, 50, true},
		"turned off":     {0.02, 0.3, "topics: [{match: /0, copies: off}]", 0, 20, false},
		"set, and clean": {0, 0.3, "topics: [{match: /0, copies: 2}]", 50, 50, true},
	} {
		c := newCrossing(t, lossy(int64(8e6/want.load), 3*time.Millisecond, want.loss), 3, want.rules)
		camera := c.add(rtps.VendorFastDDS, rtps.VendorFastDDS, radio.Load{Size: 100_000, Hz: 10}, 1000)
		// It shows the loss, and must lose nothing to the copies.
		scan := c.add(rtps.VendorCyclone, rtps.VendorCyclone, radio.Load{Size: 10_000, Hz: 20, Reliable: true, Depth: 10}, 1000)
		c.play(learnt + 5*time.Second)
		images, _ := camera.between(c, learnt-time.Second/20, learnt+5*time.Second-time.Second/20)
		scans, _ := scan.between(c, 0, time.Hour/100)
		link := c.Report().Link
		if images < want.least || images > want.most || scans < 178 || (link.CopyPackets > 0) != want.copies || want.loss == 0 && link.RepairPackets > 0 {
			t.Errorf("%s: %d images, %d scans, %d copies and %d repairs", name, images, scans, link.CopyPackets, link.RepairPackets)
		}
	}
}

func TestNothingWaitsForASlowHeartbeat(t *testing.T) {
	for seed := range uint64(10) {
		for name, v := range vendors {
			c := newCrossing(t, lossy(50e6, 3*time.Millisecond, 0.05), seed, "")
			burst := c.add(rtps.VendorFastDDS, v, radio.Load{Size: 3000, Reliable: true}, 100)
			if c.play(1500 * time.Millisecond); len(burst.reader.Got) != 100 {
				t.Errorf("seed %d, to %s: %d of a burst of 100", seed, name, len(burst.reader.Got))
			}
		}
	}
	for name, v := range vendors {
		c := newCrossing(t, lossy(50e6, 10*time.Millisecond, 0.05), 4, "")
		odometry := c.add(v, v, radio.Odometry, 10_000)
		c.play(time.Minute)
		if _, staleness := odometry.between(c, learnt, time.Minute); staleness.Percentile(99) > 100*time.Millisecond {
			t.Errorf("%s: odometry is %v stale", name, staleness.Percentile(99))
		}
	}
}

func TestAReaderThatAsksForOneSampleAtATimeDoesNotFallBehind(t *testing.T) {
	const delay, written = 300 * time.Millisecond, 300
	load := radio.Load{Size: 40_000, Hz: 10, Reliable: true, Depth: 10}
	for seed := range uint64(3) {
		// Too little room is spare to send samples twice.
		c := newCrossing(t, lossy(4e6, delay, 0.008), seed, "")
		camera := c.add(rtps.VendorCyclone, rtps.VendorCyclone, load, written)
		c.play(33 * time.Second)
		_, staleness := camera.between(c, learnt, 30*time.Second)
		// A sample is given up after two and a half round trips, in the next round of repair.
		want := 5*delay + 2*delay + delay
		if got := len(camera.reader.Got); got < written*9/10 || staleness.Percentile(95) > want {
			t.Errorf("seed %d: %d of %d, %v stale, want %v", seed, got, written, staleness.Percentile(95), want)
		}
	}
}

// A second of long runs of loss leaves it with part of nearly every sample, and its writer soon gives those up.
func TestAReaderThatAsksForOneSampleAtATimeCatchesUpAfterAFade(t *testing.T) {
	const delay = 100 * time.Millisecond
	for seed := range uint64(3) {
		link := lossy(20e6, delay, 0)
		c := newCrossing(t, link, seed, "")
		camera := c.add(rtps.VendorFastDDS, rtps.VendorCyclone, radio.Load{Size: 40_000, Hz: 50, Reliable: true, Depth: 10}, 1000)
		if seed > 0 {
			camera.group = group
		}
		c.play(time.Second)
		c.up.Set(c.now-c.start, radio.Config{Rate: link.Up.Rate, Delay: delay, Loss: 0.5, LossRun: 12})
		c.play(time.Second)
		c.up.Set(c.now-c.start, link.Up)
		c.play(4 * time.Second)
		if _, staleness := camera.between(c, 3500*time.Millisecond, 6*time.Second); staleness.Percentile(95) > 3*delay {
			t.Errorf("seed %d: from 1.5 s after the fade, it is %v stale", seed, staleness.Percentile(95))
		}
	}
}

// Its writer has two counts for each sample, and the reader needs both to gain on it.
func TestAReaderThatAsksForOneSampleAtATimeSoonMakesUpForALostAnswer(t *testing.T) {
	s, _ := radio.Named("far-lossy")
	for seed := range uint64(3) {
		c := newCrossing(t, s.Link, seed, "")
		camera := c.add(rtps.VendorCyclone, rtps.VendorCyclone, s.Camera, 1000)
		camera.directs = true
		c.play(20 * time.Second)
		// A period, the sample's own time, its way, and one round of repair.
		want := 100*time.Millisecond + time.Duration(float64(s.Camera.Size)*9e9/float64(s.Link.Up.Rate)) + 3*s.Link.Up.Delay + 20*time.Millisecond
		if _, staleness := camera.between(c, learnt, 20*time.Second); staleness.Percentile(95) > want {
			t.Errorf("seed %d: %v stale, want %v", seed, staleness.Percentile(95), want)
		}
	}
}

// A small first sample, for which nothing waits, must not put off the look for loss.
func TestAReaderThatEvictsLosesFewOfItsFirstImages(t *testing.T) {
	for seed := range uint64(3) {
		c := newCrossing(t, lossy(20e6, 10*time.Millisecond, 0.02), seed, "")
		camera := c.add(rtps.VendorFastDDS, rtps.VendorFastDDS, radio.Load{Size: 5000, Hz: 30, Reliable: true, Depth: 1}, 1000)
		camera.tick(0)
		for range 4 { // these wait together, which saves counts
			camera.sendHeartbeat()
		}
		c.play(50 * time.Millisecond)
		camera.Size = 300_000
		if c.play(1100 * time.Millisecond); len(camera.reader.Got) < 2+4 {
			t.Errorf("seed %d: it got %v", seed, camera.reader.Got)
		}
	}
}

// A Fast DDS writer's heartbeats are 3 s apart, and a Cyclone DDS reader answers each with one partial sample.
func TestKeepAllArrivesWholeAfterAnOutageOnALossyLink(t *testing.T) {
	const count = 60
	for writer, from := range vendors {
		for reader, to := range vendors {
			for seed := range uint64(6) {
				link := lossy(10e6, 10*time.Millisecond, 0.1)
				link.Up.Outage = radio.Outage{At: 300 * time.Millisecond, For: 5 * time.Second}
				c := newCrossing(t, link, seed, "")
				topic := c.add(from, to, radio.Load{Size: []int{300, 6000, 30_000}[seed%3], Hz: 50, Reliable: true}, count)
				if seed >= 3 {
					topic.group = group
				}
				for c.now-c.start < 20*time.Second && len(topic.reader.Got) < count {
					c.play(time.Second)
				}
				if len(topic.reader.Got) != count {
					t.Errorf("%s to %s, seed %d: %d of %d", writer, reader, seed, len(topic.reader.Got), count)
				}
			}
		}
	}
}
