package lab

import (
	"fmt"
	"slices"
	"time"
)

// Forever makes Write go on until Stop.
const Forever = -1

// Match waits until each of the publisher's topics is matched, on both sides,
// with those of the subscribers that read it. It sends no sample.
func Match(pub *Peer, subs ...*Peer) {
	pub.net.t.Helper()
	for i, topic := range pub.node.Pub {
		readers := readersOf(topic, subs)
		pub.await(startTimeout, "match the readers of "+topic.Name, func() bool { return pub.endpoints[i].matched >= len(readers) })
		for _, sub := range readers {
			j := sub.reader(topic)
			sub.await(startTimeout, "match a writer of "+topic.Name, func() bool { return sub.endpoints[j].matched > 0 })
		}
	}
}

// Connect is Match, and then sends small warm-up samples until each reader has
// one: a stack may lose what is written just after a match. Readers do not
// list them, but shaperd sees samples like any others.
func Connect(pub *Peer, subs ...*Peer) {
	pub.net.t.Helper()
	Match(pub, subs...)
	pub.net.Eventually(startTimeout, "warm-up samples to arrive", func() bool {
		warm := true
		for _, topic := range pub.node.Pub {
			cold := func(sub *Peer) bool { return !slices.Contains(sub.snapshot(sub.reader(topic)).warmedBy, pub.ID) }
			if slices.ContainsFunc(readersOf(topic, subs), cold) {
				warm = false
				pub.command("warm", topic, 0)
			}
		}
		if !warm {
			time.Sleep(40 * time.Millisecond)
		}
		return warm
	})
}

func readersOf(topic Topic, subs []*Peer) []*Peer {
	return slices.DeleteFunc(slices.Clone(subs), func(sub *Peer) bool { return position(sub.node.Sub, topic.Name) < 0 })
}

// Write starts writing count more samples at the topic's rate, after any
// earlier command for that topic. Samples are numbered from 1.
func (p *Peer) Write(topic Topic, count int) {
	p.net.t.Helper()
	p.command("write", topic, count)
}

// Dispose disposes of an instance, after any earlier command for the topic.
func (p *Peer) Dispose(topic Topic, key int) {
	p.net.t.Helper()
	p.command("dispose", topic, key)
}

// Assert asserts the writer's liveliness now.
func (p *Peer) Assert(topic Topic) {
	p.net.t.Helper()
	p.send("assert", p.writer(topic), 0)
}

// Finish waits until the topic's commands are done, and returns all its writes.
func (p *Peer) Finish(topic Topic, timeout time.Duration) Writes {
	p.net.t.Helper()
	i := p.writer(topic)
	p.await(timeout, "finish writing "+topic.Name, func() bool { return p.endpoints[i].pending == 0 })
	return p.Writes(topic)
}

// Stop cancels what is left to write of the topics, and waits for the writers.
func (p *Peer) Stop(topics ...Topic) {
	p.net.t.Helper()
	for _, topic := range topics {
		p.send("stop", p.writer(topic), 0)
	}
	for _, topic := range topics {
		p.Finish(topic, startTimeout)
	}
}

// Acked finishes writing, and reports whether every reliable reader then
// acknowledges everything within the timeout.
func (p *Peer) Acked(topic Topic, timeout time.Duration) bool {
	p.net.t.Helper()
	p.command("acked", topic, int(timeout.Milliseconds()))
	p.Finish(topic, timeout+runTimeout)
	return p.snapshot(p.writer(topic)).ok
}

// Writes returns the topic's completed writes.
func (p *Peer) Writes(topic Topic) Writes {
	p.net.t.Helper()
	return slices.Clone(p.snapshot(p.writer(topic)).writes)
}

func (p *Peer) writer(topic Topic) int {
	p.net.t.Helper()
	return p.found(position(p.node.Pub, topic.Name), "publish", topic)
}

func (p *Peer) command(verb string, topic Topic, argument int) {
	p.net.t.Helper()
	i := p.writer(topic)
	p.mu.Lock()
	p.endpoints[i].pending++
	p.mu.Unlock()
	p.send(verb, i, argument)
}

func (p *Peer) send(verb string, index, argument int) {
	p.net.t.Helper()
	_, err := fmt.Fprintln(p.stdin, verb, index, argument)
	p.net.check(err, "command "+string(p.node.Stack))
}
