package main

import (
	"fmt"
	"strings"
	"time"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

// Readers join this long after the first write, and leave this long before the last.
const margin = time.Second

// testCase is one writer on the robot, its readers, and the link between them.
// For a service the writer is the server's, and the readers are the clients.
type testCase struct {
	seed    uint64
	stack   lab.Stack
	topic   lab.Topic // the writer's; for a service, Hz and Burst are each client's
	service bool
	exits   bool // straight after the last write
	readers []reader
	link    link
	// protection is that of DDS Security, on every node.
	protection lab.Protection
	// rateGiven tells shaperd the link's rate, which it otherwise has to find.
	rateGiven bool
}

// link is the radio between the robot and the base, where the remote readers are.
type link struct {
	name string
	load float64 // what is offered, as a share of rate
	loss float64
	rate int64
	weather
}

func (l link) overloaded() bool { return l.load > 1 }

func (l link) inLab() lab.Link { return lab.Link{Rate: l.rate, Loss: l.loss} }

// presence says when a reader exists.
type presence string

const (
	absent presence = "absent"
	stays  presence = "stays"
	joins  presence = "joins"
	leaves presence = "leaves"
)

// reader is a process of its own.
type reader struct {
	name     string
	local    bool // on the robot
	stack    lab.Stack
	topic    lab.Topic
	presence presence
}

// samples reports whether the reader sees only what its history holds at each take.
func (r reader) samples() bool { return r.topic.TakeHz > 0 && !r.topic.KeepAll }

// onset is how long overload cannot be told from bursts, which must arrive
// whole however old they get: until the third finds the link still busy.
func (c testCase) onset() time.Duration {
	return max(time.Second, time.Duration(2/c.topic.Hz*float64(time.Second)).Round(time.Second))
}

// duration is how long the writer writes.
func (c testCase) duration() time.Duration {
	if c.link.overloaded() {
		return max(4*time.Second, c.onset()+3*time.Second, 2*c.onset())
	}
	return 4 * time.Second
}

// count is how many samples are written, unless the link holds the writer back.
func (c testCase) count() int {
	return max(1, int(c.topic.Hz*c.duration().Seconds())) * max(1, c.topic.Burst)
}

// owesLastValues reports whether DDS promises r the last sample of each instance.
func (c testCase) owesLastValues(r reader) bool {
	return r.topic.TransientLocal && r.topic.Reliable && r.presence != leaves && !c.exits && c.topic.Lifespan == 0
}

// marks names what, beside the drop policy, may be behind a failure.
func (c testCase) marks() (marks string) {
	if c.link.loss > 0 {
		marks += " [lossy]"
	}
	if c.link.onRadio() {
		marks += " [radio]"
	}
	if c.protection != lab.Unprotected {
		marks += " [secured: " + string(c.protection) + "]"
	}
	if !c.rateGiven {
		marks += " [no rate]"
	}
	return marks
}

func (c testCase) String() string {
	t := c.topic
	role, unit := "writer", "samples"
	if c.service {
		role, unit = "server", "replies to each client"
	}
	words := []string{describeQoS(t)}
	say := func(when bool, format string, args ...any) {
		if when {
			words = append(words, fmt.Sprintf(format, args...))
		}
	}
	say(t.Keys > 0, "%d keys (%d idle)", t.Keys, t.IdleKeys)
	say(t.Lifespan > 0, "lifespan %v", t.Lifespan)
	say(t.Lease > 0 && !t.ManualLiveliness, "automatic liveliness of %v", t.Lease)
	say(t.ManualLiveliness, "manual liveliness of %v", t.Lease)
	say(t.AssertHz > 0, "asserted at %g Hz", t.AssertHz)
	say(true, "%d B %s", t.Size, unit)
	say(t.Burst <= 1, "steady at %.4g Hz", t.Hz)
	say(t.Burst > 1, "in bursts of %d at %.3g Hz", t.Burst, t.Hz)
	say(c.protection != lab.Unprotected, "protection %s", c.protection)
	say(c.exits, "exits after the last")
	text := fmt.Sprintf("%s: %s, %s\n", role, c.stack, strings.Join(words, ", "))
	for _, r := range c.readers {
		words = []string{string(r.stack), describeQoS(r.topic), string(r.presence)}
		say(r.topic.TakeHz > 0, "polls at %g Hz", r.topic.TakeHz)
		text += fmt.Sprintf("%s: %s\n", r.name, strings.Join(words, ", "))
	}
	words = []string{c.link.name, fmt.Sprintf("%.3g Mbit/s", float64(c.link.rate)/1e6), fmt.Sprintf("%.0f%% offered", 100*c.link.load)}
	say(c.link.loss > 0, "%g%% loss", 100*c.link.loss)
	say(c.link.onRadio(), "%s", c.link.describe())
	say(c.rateGiven, "rate given")
	say(!c.rateGiven, "no rate given")
	say(c.needsWholeSamples(), "cut: false")
	return text + "link: " + strings.Join(words, ", ")
}

func describeQoS(t lab.Topic) string {
	text := "best-effort"
	if t.Reliable {
		text = "reliable"
	}
	if t.TransientLocal {
		text += " transient-local"
	}
	if t.KeepAll {
		return text + " keep-all"
	}
	return fmt.Sprint(text, " depth ", t.Depth)
}
