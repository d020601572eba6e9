package main

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

// pick draws one dimension of a seed. Each option gets a score from the seed,
// the dimension's name and its own text, and the best wins. So no dimension
// depends on another, and a new option changes only the seeds that it wins.
// An option that is listed twice is twice as likely.
func pick[T any](seed uint64, dimension string, options ...T) (winner T) {
	var best uint64
	listed := map[string]int{}
	for _, option := range options {
		text := fmt.Sprint(option)
		listed[text]++
		sum := sha256.Sum256(fmt.Appendf(nil, "%d/%s/%s/%d", seed, dimension, text, listed[text]))
		if score := binary.BigEndian.Uint64(sum[:]); score >= best {
			winner, best = option, score
		}
	}
	return winner
}

// String is the name alone, so that a new field of link changes no draw.
func (l link) String() string { return l.name }

var links = []link{
	{name: "idle", load: 0.2},
	{name: "nearly full", load: 0.8},
	{name: "overloaded", load: 2},
	{name: "lossy", load: 0.3, loss: 0.02},
}

const keepAll = 0 // as a depth

// draw returns the case that a seed stands for.
func draw(seed uint64) testCase {
	c := testCase{
		seed:      seed,
		stack:     pick(seed, "writer's stack", lab.Stacks...),
		service:   pick(seed, "service", true, false, false, false, false, false),
		link:      pick(seed, "link", links...),
		rateGiven: pick(seed, "rate given", true, true, false),
	}
	c.protection = pick(seed, "protection", append(slices.Repeat([]lab.Protection{lab.Unprotected}, 20), lab.Protections...)...)
	size := pick(seed, "size", 200, 1000, 6000, 20_000, 60_000, 150_000)
	if c.service {
		c.topic = lab.NewService("compare", requestSize, size).Reply
	} else {
		c.topic = drawTopic(seed, size)
		c.exits = pick(seed, "exits", true, false, false, false)
	}
	c.drawReader("reader", false, stays, stays, stays, stays, joins, leaves)
	c.drawReader("second reader", false, absent, absent, absent, absent, absent, stays, joins, leaves)
	c.drawReader("local reader", true, absent, absent, absent, absent, stays, stays, joins, leaves)
	c.drawLoad()
	c.drawLiveliness()
	c.drawWeather()
	return c
}

func drawTopic(seed uint64, size int) lab.Topic {
	t := lab.Topic{
		Name:           "rt/compare",
		Size:           size,
		Reliable:       pick(seed, "writer's reliability", true, true, true, false),
		Depth:          pick(seed, "writer's depth", 1, 1, 5, 10, 10, 100, keepAll),
		TransientLocal: pick(seed, "writer's durability", true, false, false),
		Keys:           pick(seed, "keys", 0, 0, 0, 0, 4, 40),
		Lifespan:       pick(seed, "lifespan", 0, 0, 0, 0, time.Second),
	}
	t.KeepAll = t.Depth == keepAll
	if t.Keys > 0 {
		t.IdleKeys = pick(seed, "idle keys", 0, 1)
	}
	return t
}

// drawReader asks for no more than the writer offers, or they would not match.
func (c *testCase) drawReader(name string, local bool, presences ...presence) {
	r := reader{name: name, local: local, stack: c.stack, topic: c.topic, presence: pick(c.seed, name, presences...)}
	if r.presence == absent {
		return
	}
	// The stacks' handshakes succeed with each other only by chance.
	if !local && c.protection == lab.Unprotected {
		r.stack = pick(c.seed, "readers' stack", lab.Stacks...)
	}
	r.topic.TakeHz = pick(c.seed, name+"'s takes", 0, 0, 23.0)
	if !c.service {
		r.topic.Reliable = c.topic.Reliable && pick(c.seed, name+"'s reliability", true, true, false)
		r.topic.TransientLocal = c.topic.TransientLocal && pick(c.seed, name+"'s durability", true, true, true, false)
		r.topic.Depth = pick(c.seed, name+"'s depth", 1, 1, 5, 10, 100, keepAll)
		r.topic.KeepAll = r.topic.Depth == keepAll
	}
	c.readers = append(c.readers, r)
}

const (
	requestSize = 100
	// A sample goes in fragments of about this size, each with its headers.
	fragmentSize, headerSize = 1344, 120
	// controlSize is for the heartbeat of a sample, or the acknowledgement of a request.
	controlSize = 110
	// sealSize is the most that DDS Security adds to a sample and its heartbeat.
	sealSize = 340
	// The link's rate is moved within its bounds so that it carries enough
	// samples a second to count, and few enough to leave the processor idle.
	minRate, maxRate       = 2e6, 20e6
	minCarried, maxCarried = 15, 300
)

// wireBits is about what one copy of a sample costs.
func (c testCase) wireBits() float64 {
	size := c.topic.Size + (c.topic.Size/fragmentSize+1)*headerSize
	if c.topic.Reliable {
		size += controlSize
	}
	if c.service {
		size += controlSize
	}
	if c.protection != lab.Unprotected {
		size += sealSize
	}
	return 8 * float64(size)
}

// copies is how many of each sample cross the link, at the most. Between
// Cyclone nodes, several readers share one by multicast.
func (c testCase) copies() (count float64) {
	for _, r := range c.readers {
		if !r.local && (count == 0 || c.stack != lab.Cyclone || r.stack != lab.Cyclone) {
			count++
		}
	}
	return count
}

// drawLoad sets the link's rate, and the pace of writing that gives it its load.
func (c *testCase) drawLoad() {
	t, bits := &c.topic, c.copies()*c.wireBits()
	rate := pick(c.seed, "rate", 2e6, 5e6, 10e6, 20e6)
	rate = min(max(rate, minCarried*bits), maxCarried*bits)
	rate = min(max(math.Round(rate/1e5)*1e5, minRate), maxRate)
	c.link.rate = int64(rate)

	// An instance can be said to starve only if there is room for it.
	t.Keys = min(t.Keys, max(2, int(rate/bits/2)))
	hz := c.link.load * rate / bits
	if c.link.overloaded() && slices.ContainsFunc(c.readers, func(r reader) bool { return !r.local && r.presence != stays }) {
		hz *= c.copies() // so that one reader alone overloads it
	}
	if c.service {
		hz /= float64(len(c.readers))
	}
	t.Burst = 1
	if pick(c.seed, "bursts", true, false, false) {
		t.Burst = max(2, int(hz*pick(c.seed, "seconds between bursts", 0.25, 1, 2)))
	} else if pick(c.seed, "keys together", true, false) {
		t.Burst = max(1, t.Keys)
	}
	t.Hz = hz / float64(t.Burst)
}

func (c *testCase) drawLiveliness() {
	t := &c.topic
	kind := pick(c.seed, "liveliness", "none", "none", "none", "automatic", "by writes", "asserted")
	if kind != "none" && !c.service {
		t.Lease, t.ManualLiveliness = time.Second, kind != "automatic"
		if kind == "asserted" {
			t.AssertHz = 4
		}
		// An assertion travels as a heartbeat, which a best-effort reader may never get.
		deaf := slices.ContainsFunc(c.readers, func(r reader) bool { return !r.topic.Reliable })
		if kind == "by writes" || kind == "asserted" && deaf {
			t.Lease = max(t.Lease, time.Duration(2/t.Hz*float64(time.Second)).Round(time.Millisecond))
		}
	}
	for i := range c.readers {
		c.readers[i].topic.Lease, c.readers[i].topic.ManualLiveliness = t.Lease, t.ManualLiveliness
	}
}
