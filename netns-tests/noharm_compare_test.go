package netnstests

// The noharm files hold shaperd to what an application would have seen without
// it. This one has what they share.

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

// autoConfig gives no rate and no rule.
const autoConfig = "interfaces: [{name: eth0}]\n"

// setup is a link that pushes back, as Wi-Fi does, and what runs on the robot.
// Below 5 Mbit/s its buffer is smaller than a socket's, so overload is lost instead.
type setup struct {
	name   string
	rate   int64
	config string // empty for no shaperd
}

func plainDDS(rate int64) setup { return setup{"plain", rate, ""} }

func autoRate(rate int64) setup { return setup{"auto rate", rate, autoConfig} }

func givenRate(rate int64) setup {
	return setup{"given rate", rate, fmt.Sprintf("interfaces: [{name: eth0, rate: %dkbit}]\n", rate*95/100/1000)}
}

func (s setup) withRules(rules string) setup {
	s.config += rules
	return s
}

// start limits the link to the base, and returns the daemon if there is one.
func (s setup) start(n *lab.Network) *lab.Daemon {
	n.Base.SetLink(lab.Link{Rate: s.rate})
	if s.config == "" {
		return nil
	}
	return n.Robot.ShaperdConfig(s.config)
}

// eachSetup runs a test for each setup and stack.
func eachSetup(t *testing.T, setups []setup, test func(*testing.T, *lab.Network, lab.Stack, *lab.Daemon)) {
	t.Parallel()
	for _, s := range setups {
		t.Run(s.name, func(t *testing.T) {
			lab.EachStack(t, func(t *testing.T, n *lab.Network, stack lab.Stack) { test(t, n, stack, s.start(n)) })
		})
	}
}

// besidePlainDDS runs a scenario with shaperd on n, and without it on a network
// of its own. They run at once, so that a busy machine slows both.
func besidePlainDDS[R any](t *testing.T, n *lab.Network, s setup, scenario func(*testing.T, *lab.Network, *lab.Daemon) R) (plain, shaped R) {
	t.Helper()
	var running sync.WaitGroup
	defer running.Wait()
	finished := false
	running.Go(func() {
		t.Run("plain", func(t *testing.T) {
			n := lab.New(t)
			plain = scenario(t, n, plainDDS(s.rate).start(n))
			finished = true
		})
	})
	shaped = scenario(t, n, s.start(n))
	if running.Wait(); !finished {
		t.Fatal("there is no run without shaperd to compare with")
	}
	return plain, shaped
}

// watch writes a topic for two spans of time, and returns what arrived in the second.
func watch(pub, sub *lab.Peer, topic lab.Topic, ignored, counted time.Duration) lab.Samples {
	from := lab.Now() + ignored
	pub.Write(topic, lab.Forever)
	time.Sleep(ignored + counted)
	pub.Stop(topic)
	return sub.Samples(topic).Between(from, from+counted)
}

// A yardstick says how shaperd's samples fall short of plain DDS's, if they do.
type yardstick func(plain, shaped lab.Samples) error

// asMany asks for 85% as many samples, give or take the one at the edge of the
// time that was watched.
func asMany(plain, shaped lab.Samples) error {
	if len(plain) == 0 || len(shaped) == 0 || 100*(len(shaped)+1) < 85*len(plain) {
		return fmt.Errorf("%d samples came, and %d without shaperd", len(shaped), len(plain))
	}
	return nil
}

// asFresh asks that the median sample be at most 1.3 times as far behind the
// writer, plus slack samples. It counts the samples that fell due and not those
// written, since plain DDS blocks the writer.
func asFresh(topic lab.Topic, slack float64) yardstick {
	behind := func(s lab.Samples) float64 { return s.Age(50).Seconds() * topic.Hz }
	return func(plain, shaped lab.Samples) error {
		if behind(shaped) > 1.3*behind(plain)+slack {
			return fmt.Errorf("the reader is %.1f samples behind, and %.1f without shaperd", behind(shaped), behind(plain))
		}
		return nil
	}
}

// expectNoWorse fails unless a scenario's samples meet the yardsticks. What
// arrives in a span of time suffers when the machine stalls one of the two runs,
// so it has three tries. What the scenario itself asserts must hold in each.
func expectNoWorse(t *testing.T, n *lab.Network, s setup, scenario func(*testing.T, *lab.Network, *lab.Daemon) lab.Samples, yardsticks ...yardstick) {
	t.Helper()
	for try := 1; ; try++ {
		plain, shaped := besidePlainDDS(t, n, s, scenario)
		var short error
		for _, measure := range yardsticks {
			short = errors.Join(short, measure(plain, shaped))
		}
		t.Logf("%d samples of median age %v, and without shaperd %d of %v", len(shaped), shaped.Age(50), len(plain), plain.Age(50))
		if short == nil {
			return
		}
		if try == 3 || t.Failed() {
			t.Fatalf("%v\nreceived %v\nwithout shaperd %v", short, shaped, plain)
		}
		n = lab.New(t)
	}
}

// unbroken reports whether there are samples, and none is missing between them.
func unbroken(got lab.Samples) bool {
	return len(got) > 0 && got.Are(got[0].Seq, got[len(got)-1].Seq)
}

// expectRising fails if a sample came twice or out of order.
func expectRising(t *testing.T, got lab.Samples) {
	t.Helper()
	for i := 1; i < len(got); i++ {
		if got[i].Seq <= got[i-1].Seq {
			t.Fatalf("received %v", got)
		}
	}
}

// expectEndsOn fails unless the samples rise to the one numbered last, and returns them.
func expectEndsOn(t *testing.T, sub *lab.Peer, topic lab.Topic, last int) (got lab.Samples) {
	t.Helper()
	if !lab.Within(patience, func() bool {
		got = sub.Samples(topic)
		return slices.ContainsFunc(got, func(s lab.Sample) bool { return s.Seq == last })
	}) {
		t.Fatalf("%s: received %v, want it to end on %d", topic.Name, got, last)
	}
	expectRising(t, got)
	return got
}

// bestEffort returns the topics as readers with sensor-data QoS take them.
func bestEffort(topics ...lab.Topic) []lab.Topic {
	topics = slices.Clone(topics)
	for i := range topics {
		topics[i].Reliable = false
	}
	return topics
}

var reliabilities = map[string]bool{"best-effort": false, "reliable": true}
