package status

import "testing"

// healthy is a camera and odometry on a link that carries both.
func healthy() Status {
	flowing := Traffic{OfferedHz: 10, SentHz: 10, OfferedBitRate: 3.7e6, SentBitRate: 3.9e6}
	topic := func(acknowledged float64) Topic {
		sub := Subscriber{Link: "wlan0", Address: "192.0.2.7", Traffic: flowing}
		sub.PerSecond.Acknowledged = acknowledged
		return Topic{Subscribers: []Subscriber{sub}}
	}
	rate := Rate{BitsPerSecond: 20e6, Source: "fixed"}
	return Status{
		Links:        []Link{{Name: "wlan0", Up: true, Hook: "tcx", Rate: rate, Traffic: flowing}},
		Destinations: []Destination{{Link: "wlan0", Rate: rate, Traffic: flowing}},
		Topics:       []Topic{topic(0), topic(10)},
	}
}

func TestVerdicts(t *testing.T) {
	var s Status
	var link *Link
	var to *Destination
	var camera, odom *Subscriber
	overload := func() { link.OfferedBitRate, link.SentBitRate, camera.PerSecond.Shed = 72e6, 20e6, 22 }
	for _, c := range []struct {
		change  func()
		state   State
		helping bool
		text    string
	}{
		{func() {}, Well, false, "wlan0 is well at 3.9 Mbit/s; shaperd holds nothing back"},
		{func() { camera.QueuedSamples, camera.QueueDelaySeconds = 2, 0.1 }, Well, false, "wlan0 is well at 3.9 Mbit/s; shaperd holds nothing back"},
		{func() { odom.PerSecond.Acknowledged = 0 }, Unknown, false, "wlan0 takes 3.9 Mbit/s, unconfirmed by readers; shaperd holds nothing back"},
		{func() { odom.PerSecond.Acknowledged, to.Rate.Source = 0, "probe" }, Well, false, "wlan0 is well at 3.9 Mbit/s; shaperd holds nothing back"},
		{func() { s.Observe = true }, Unknown, false, "wlan0 carries 3.9 Mbit/s; shaperd only observes (try shaperd doctor)"},
		{func() { s.Topics = nil }, Idle, false, "wlan0 carries no samples now; shaperd has nothing to do"},
		{func() { link.PerSecond.Filtered = 5 }, Well, true, "wlan0 is well at 3.9 Mbit/s; shaperd applies your rules"},
		{func() { camera.Controlled, camera.QueuedSamples, camera.QueueDelaySeconds = true, 30, 29 }, Well, true, "wlan0 is well at 3.9 Mbit/s; shaperd applies your rules"},
		{overload, Overloaded, true, "wlan0 is overloaded 3.6x; shaperd keeps 1 of 2 topics on time"},
		{func() { overload(); camera.Controlled = true }, Overloaded, true, "wlan0 is overloaded 3.6x; shaperd keeps 1 of 2 topics on time"},
		{func() { overload(); to.Loss, odom.QueueDelaySeconds = 0.02, 0.1 }, Overloaded, true, "wlan0 is overloaded 3.6x, loses 2.0%; shaperd sends the newest samples"},
		{func() { s.Topics, link.SentBitRate, camera.QueueDelaySeconds = s.Topics[:1], 19.9e6, 0.2 }, Overloaded, true, "wlan0 is full at 19.9 Mbit/s; shaperd queues samples for 200 ms"},
		{func() { to.Loss, link.PerSecond.Repairs = 0.05, 120 }, Lossy, true, "wlan0 has lately lost 5.0% of packets; shaperd repairs 120 packets a second"},
		{func() { to.Loss = 0.05 }, Lossy, false, "wlan0 has lately lost 5.0% of packets; shaperd has nothing to repair now"},
		{func() { to.Rate.DelaySeconds = 0.4 }, Slow, false, "wlan0 is slow: packets wait 400 ms beyond this host, out of shaperd's reach"},
		{func() { to.AnswerSeconds = 1.8 }, Slow, false, "wlan0 is slow: readers answer after 1.8 s; is shaperd's fixed rate too high?"},
		{func() { odom.SilentSeconds = 6 }, Silent, false, "wlan0 has had no answer from 192.0.2.7 for 6 s; shaperd cannot help"},
		{func() { link.PerSecond.Faults, link.Drops.Overrun = 3, 90 }, Failing, false, "wlan0 loses traffic in shaperd itself: it is short of CPU"},
		{func() { link.Up = false }, Down, false, "wlan0 is down; shaperd waits for it"},
		{func() { s.Links = append(s.Links, Link{Name: "wwan0"}) }, Well, false, "wlan0 is well at 3.9 Mbit/s; shaperd holds nothing back; wwan0 is down"},
		{func() { s.Links, s.Topics = append(s.Links, Link{Name: "wwan0"}), nil }, Down, false, "wwan0 is absent; shaperd waits for it"},
		{func() { s.Links = nil }, Down, false, "Nothing is shaped: the config names no interface or relay"},
	} {
		s = healthy()
		link, to, camera, odom = &s.Links[0], &s.Destinations[0], &s.Topics[0].Subscribers[0], &s.Topics[1].Subscribers[0]
		c.change()
		if v := Judge(s); v.State != c.state || v.Helping != c.helping || v.Text != c.text || len(v.Text) > 80 {
			t.Errorf("got %+v, want %s, %v, %q", v, c.state, c.helping, c.text)
		}
	}
}
