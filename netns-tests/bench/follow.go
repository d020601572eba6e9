package main

import (
	"io"
	"sync/atomic"
	"time"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

// followScenarios show how auto copes with a link that changes or is shared.
func followScenarios() []*scenario {
	var list []*scenario
	for _, modem := range []bool{false, true} {
		suffix, where := "", ""
		if modem {
			suffix, where = "-modem", ", behind a modem"
		}
		steps := steady{lab.Link{Rate: 50e6, Modem: modem}, 1500, lab.Images}
		shared := steady{lab.Link{Rate: 20e6, Modem: modem}, 1500, lab.Images}
		list = append(list, &scenario{
			name: "steps" + suffix, about: "as overload, while the link steps 50, 5, 50 Mbit/s" + where,
			stacks: lab.Stacks, modes: []mode{auto}, duration: 6 * time.Second, measure: steps.step,
			targets: []target{atMost(auto, fallRecovery, 2), atMost(auto, riseRecovery, 5)},
		}, &scenario{
			name: "tcp" + suffix, about: "as overload, beside a TCP upload" + where,
			stacks: lab.Stacks, modes: []mode{stock, auto}, duration: 10 * time.Second, measure: shared.besideTCP,
			targets: []target{atLeast(auto, tcpRate, 2), atLeast(auto, odometryShare, 100)},
		})
	}
	return list
}

// step holds each later rate for the trial's duration. A recovery that does not
// come in that time is left out of the figures.
func (r steady) step(t *trial) {
	pub, sub := r.setUp(t)
	pub.Write(r.camera, lab.Forever)
	pub.Write(lab.Odometry, lab.Forever)
	time.Sleep(settling + time.Second)

	slow := r.link
	slow.Rate /= 10
	t.Base.SetLink(slow)
	fall := lab.Now()
	time.Sleep(t.duration)
	if d, ok := recovery(sub.Samples(lab.Odometry), fall, lab.Now()); ok {
		t.figures[fallRecovery] = d.Seconds()
	}

	t.Base.SetLink(r.link)
	type reading struct {
		at    time.Duration
		bytes uint64
	}
	var readings []reading
	for rise := lab.Now(); lab.Now()-rise < t.duration; time.Sleep(100 * time.Millisecond) {
		now := reading{lab.Now(), t.Base.Wire().ReceivedBytes}
		if readings = append(readings, now); len(readings) <= 5 {
			continue
		}
		// Over the last half second, which is longer than the link's queue lasts.
		then := readings[len(readings)-6]
		if megabits(float64(now.bytes-then.bytes), now.at-then.at) > 0.8*float64(r.link.Rate)/1e6 {
			t.figures[riseRecovery] = (now.at - rise).Seconds()
			return
		}
	}
}

// recovery returns how long after the fall the last late sample came, if prompt
// ones then kept coming for at least a second, until the end.
func recovery(odometry lab.Samples, fall, end time.Duration) (time.Duration, bool) {
	const late = 50 * time.Millisecond
	lastLate, last := fall, fall
	for _, s := range odometry.Between(fall, end) {
		if last = s.At; s.Age >= late {
			lastLate = s.At
		}
	}
	return lastLate - fall, last-lastLate >= time.Second && end-last < 2*late
}

func (r steady) besideTCP(t *trial) {
	pub, sub := r.setUp(t)
	up, down := t.Robot.ConnectTCP(t.Base)

	var received counter
	go func() { _, _ = io.Copy(up, zeros{}) }() // both end when their connections close
	go func() { _, _ = io.Copy(&received, down) }()
	transferred := make(chan int64, 1)
	go func() {
		time.Sleep(t.settling())
		before := received.Load()
		time.Sleep(t.duration)
		transferred <- received.Load() - before
		up.Close()
	}()
	r.publish(t, pub, sub)
	t.figures[tcpRate] = megabits(float64(<-transferred), t.duration)
	delete(t.figures, overhead) // the wire carried TCP too
}

type zeros struct{}

func (zeros) Read(b []byte) (int, error) { clear(b); return len(b), nil }

type counter struct{ atomic.Int64 }

func (c *counter) Write(b []byte) (int, error) { c.Add(int64(len(b))); return len(b), nil }
