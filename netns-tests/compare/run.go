package main

import (
	"fmt"
	"slices"
	"time"

	"github.com/shaperd/shaperd/internal/control/status"
	"github.com/shaperd/shaperd/netns-tests/internal/lab"
)

const (
	patience = 30 * time.Second
	never    = time.Hour // as a time in a run
	// heartbeat is a little over the period of a Fast DDS writer's, which a
	// reliable reader may have to wait for.
	heartbeat = 3500 * time.Millisecond
)

// run is what came of playing a case once. Times count from the first write.
type run struct {
	seen  []seen // by each of the case's readers
	drops status.Drops
	err   error
}

// seen is one reader's side of a run.
type seen struct {
	written lab.Writes // the topic's samples, or this client's calls
	got     lab.Samples
	crossed lab.Samples // what all the remote readers got
	// matched is when both ends knew of each other, and left when it went.
	matched, left time.Duration
	losses        []time.Duration // of liveliness
}

// setup is how a case is played.
type setup struct {
	shaped    bool
	alwaysCut bool   // leaves out the exception of needsWholeSamples
	keep      string // if set, the start of the names of the files to keep
}

// stage is a case being played.
type stage struct {
	testCase
	net    *lab.Network
	writer *lab.Peer
	nodes  []*node
	start  time.Duration
}

// node is a reader's process. A client is its own source.
type node struct {
	reader
	*lab.Peer
	source        *lab.Peer
	sourceTopic   lab.Topic
	matched, left time.Duration
}

func (c testCase) play(how setup) (r run) {
	r.err = lab.Scenario(func(n *lab.Network) {
		n.Secure(c.protection)
		harm := c.prepareLink(n)
		var shaperd *lab.Daemon
		if how.shaped {
			shaperd = n.Robot.ShaperdConfig(c.config(how))
		}
		if how.keep != "" {
			defer keep(how.keep, n.Robot.Capture(), shaperd, &r)
		}
		s := &stage{testCase: c, net: n}
		s.connect()
		harm() // last, so that discovery is not what is compared
		s.write()
		s.drain()
		var crossed lab.Samples
		for _, node := range s.nodes {
			r.seen = append(r.seen, s.observe(node))
			if !node.local {
				crossed = append(crossed, r.seen[len(r.seen)-1].got...)
			}
		}
		for i := range r.seen {
			r.seen[i].crossed = crossed
		}
		if how.shaped {
			for _, link := range shaperd.Status().Links {
				r.drops.Add(link.Drops)
			}
		}
	})
	return r
}

func (c testCase) config(how setup) string {
	rate := "auto"
	if c.rateGiven {
		rate = fmt.Sprint(c.link.rate*95/100/1000, "kbit") // a little under the link's, as the manual says
	}
	config := fmt.Sprintf("interfaces: [{name: %s, rate: %s}]\n", lab.Uplink, rate)
	if c.needsWholeSamples() && !how.alwaysCut {
		config += fmt.Sprintf("topics: [{match: %s, cut: false}]\n", c.topic.Name)
	}
	return config
}

func (c testCase) asService(reply lab.Topic) lab.Service {
	request := lab.NewService("compare", requestSize, 0).Request
	request.Hz, request.Burst = c.topic.Hz, c.topic.Burst
	return lab.Service{Request: request, Reply: reply}
}

// connect starts all but the readers that join.
func (s *stage) connect() {
	if s.service {
		s.writer = s.net.Robot.Server(s.stack, s.asService(s.topic))
	} else {
		s.writer = s.net.Robot.Publisher(s.stack, s.topic)
	}
	var present []*lab.Peer
	for _, r := range s.readers {
		n := &node{reader: r, matched: never, left: never}
		s.nodes = append(s.nodes, n)
		if r.presence != joins {
			s.launch(n)
			n.matched, present = 0, append(present, n.Peer)
			if s.service {
				lab.Connect(n.Peer, s.writer)
			}
		}
	}
	lab.Connect(s.writer, present...)
}

func (s *stage) launch(n *node) {
	host := s.net.Base
	if n.local {
		host = s.net.Robot
	}
	if s.service {
		service := s.asService(n.topic)
		n.Peer = host.Client(n.stack, service, s.topic.Hz).Peer
		n.source, n.sourceTopic = n.Peer, service.Request
	} else {
		n.Peer = host.Subscriber(n.stack, n.topic)
		n.source, n.sourceTopic = s.writer, s.topic
	}
}

func (s *stage) now() time.Duration { return lab.Now() - s.start }

// write runs the timetable. Where the load fits, every run writes the same
// samples, however long that takes; under overload, it writes for the same time.
func (s *stage) write() {
	s.start = lab.Now()
	if !s.service {
		s.writer.Write(s.topic, s.count())
		if s.exits && !s.link.overloaded() {
			s.writer.Leave()
		}
	}
	for _, n := range s.nodes {
		if s.service && n.Peer != nil {
			n.Write(n.sourceTopic, s.count())
		}
	}
	for ; s.now() < s.duration(); time.Sleep(10 * time.Millisecond) {
		for _, n := range s.nodes {
			s.comeAndGo(n)
		}
	}
	for _, n := range s.nodes {
		switch {
		case s.service && n.left != never:
		case s.link.overloaded():
			n.source.Stop(n.sourceTopic)
		default:
			n.source.Finish(n.sourceTopic, patience)
		}
	}
	if s.exits && s.link.overloaded() {
		s.writer.Leave()
	}
}

func (s *stage) comeAndGo(n *node) {
	switch {
	case n.Peer == nil:
		if s.now() >= margin {
			s.launch(n)
			if s.service {
				n.Write(n.sourceTopic, s.count()*int(s.duration()-margin)/int(s.duration()))
			}
		}
	case n.matched == never:
		// The writer only counts its readers, so it has to know them all.
		known, gone := s.writer.Matched(s.topic)
		if writers, _ := n.Matched(n.topic); writers > 0 && known+gone >= len(s.nodes) {
			n.matched = s.now()
		}
	case n.presence == leaves && n.left == never && s.now() >= s.duration()-margin:
		n.left = s.now()
		n.Quit()
	}
}

// drain waits until no reader has more to come: it has the last sample of
// each instance, or has heard nothing for longer than a repair could take.
func (s *stage) drain() {
	stopped := s.now()
	lab.Within(patience, func() bool {
		time.Sleep(50 * time.Millisecond)
		return !slices.ContainsFunc(s.nodes, func(n *node) bool {
			owed := s.owesLastValues(n.reader)
			if n.left != never || s.link.overloaded() && !owed {
				return false
			}
			quiet := time.Second
			if n.topic.Reliable && (owed || s.link.loss > 0) {
				quiet = 2 * heartbeat
			} else if n.topic.Reliable {
				quiet = heartbeat
			}
			seen, heard := s.observe(n), stopped
			if all := n.Samples(n.topic); len(all) > 0 {
				heard = max(heard, all[len(all)-1].At-s.start)
			}
			return seen.lacksLastValues() > 0 && s.now()-heard < quiet
		})
	})
}

func (s *stage) observe(n *node) seen {
	v := seen{written: n.source.Writes(n.sourceTopic), matched: n.matched, left: n.left}
	v.got = n.Samples(n.topic).Where(func(sample lab.Sample) bool { return sample.Publisher == n.source.ID || !sample.Intact })
	for i := range v.written {
		v.written[i].At -= s.start
	}
	for i := range v.got {
		v.got[i].At -= s.start
	}
	for _, loss := range n.Liveliness(n.topic).Losses() {
		v.losses = append(v.losses, loss.At-s.start)
	}
	return v
}
