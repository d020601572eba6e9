package lab

import (
	"slices"
	"time"
)

// Samples returns what the topic's reader has received so far.
func (p *Peer) Samples(topic Topic) Samples {
	p.net.t.Helper()
	return slices.Clone(p.snapshot(p.reader(topic)).samples)
}

// Await waits until count samples have come in all, or for the timeout, and
// returns those that have. The caller judges them.
func (p *Peer) Await(topic Topic, count int, timeout time.Duration) Samples {
	p.net.t.Helper()
	i := p.reader(topic)
	Within(timeout, func() bool { return len(p.snapshot(i).samples) >= count })
	return p.Samples(topic)
}

// Expect fails unless the reader's samples become exactly 1 to count, in order,
// within the timeout.
func (p *Peer) Expect(topic Topic, count int, timeout time.Duration) Samples {
	p.net.t.Helper()
	samples := p.Await(topic, count, timeout)
	if !samples.Are(1, count) {
		p.net.t.Fatalf("%s: received %v, want 1-%d", topic.Name, samples, count)
	}
	return samples
}

// Settle waits until no sample has come for the quiet time, and returns them
// all. It is the way to show that nothing more arrives.
func (p *Peer) Settle(topic Topic, quiet time.Duration) Samples {
	p.net.t.Helper()
	samples := p.Samples(topic)
	for deadline := time.Now().Add(runTimeout); time.Now().Before(deadline); {
		before := len(samples)
		if samples = p.Await(topic, before+1, quiet); len(samples) == before {
			return samples
		}
	}
	p.net.t.Fatalf("%s is still arriving after %v", topic.Name, runTimeout)
	return nil
}

// Disposed returns the keys that the reader has seen disposed of.
func (p *Peer) Disposed(topic Topic) []int {
	p.net.t.Helper()
	return slices.Clone(p.snapshot(p.reader(topic)).disposed)
}

// LivelinessChange is a reader's new count of its writers that are alive, and not.
type LivelinessChange struct {
	At              time.Duration
	Alive, NotAlive int
}

// Liveliness is a reader's liveliness-changed events, in order.
type Liveliness []LivelinessChange

// Losses returns the events at which a writer's lease ran out. A writer that
// leaves in good order causes none.
func (l Liveliness) Losses() (losses Liveliness) {
	notAlive := 0
	for _, change := range l {
		if change.NotAlive > notAlive {
			losses = append(losses, change)
		}
		notAlive = change.NotAlive
	}
	return losses
}

// Alive reports whether a writer was alive at the latest event.
func (l Liveliness) Alive() bool { return len(l) > 0 && l[len(l)-1].Alive > 0 }

// Liveliness returns the events of the topic's reader so far.
func (p *Peer) Liveliness(topic Topic) Liveliness {
	p.net.t.Helper()
	return slices.Clone(p.snapshot(p.reader(topic)).liveliness)
}

func (p *Peer) reader(topic Topic) int {
	p.net.t.Helper()
	return len(p.node.Pub) + p.found(position(p.node.Sub, topic.Name), "subscribe to", topic)
}
