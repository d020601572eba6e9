package lab

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"sync"
	"time"
)

// Peer is a running node. The scenario fails if it ever receives a corrupt
// sample.
type Peer struct {
	*Process
	// ID is the Publisher of the samples that it writes.
	ID int

	node  Node
	stdin io.WriteCloser

	mu        sync.Mutex
	partial   []byte // the start of the next line of output
	ready     bool
	endpoints []endpoint // node.Pub, then node.Sub
}

// endpoint is what a writer or a reader has reported.
type endpoint struct {
	matched, unmatched int
	pending            int  // commands that are not done
	ok                 bool // how the last one went
	writes             Writes
	samples            Samples
	warmedBy           []int
	disposed           []int
	liveliness         Liveliness
}

// Publisher starts a stock node that can write the topics.
func (h *Host) Publisher(stack Stack, topics ...Topic) *Peer {
	h.net.t.Helper()
	return h.Peer(Node{Stack: stack, Pub: topics})
}

// Subscriber starts a stock node that reads the topics.
func (h *Host) Subscriber(stack Stack, topics ...Topic) *Peer {
	h.net.t.Helper()
	return h.Peer(Node{Stack: stack, Sub: topics})
}

// Peer starts a node and returns once its writers and readers exist.
func (h *Host) Peer(node Node) *Peer {
	n := h.net
	n.t.Helper()
	path, err := buildPeer(node.Stack)
	n.check(err, "build a peer")
	p := &Peer{ID: int(n.ids.Add(1)), node: node, endpoints: make([]endpoint, len(node.Pub)+len(node.Sub))}
	cmd := exec.Command(path, append(n.securityArguments(), node.arguments(p.ID)...)...)
	cmd.Env = append([]string{}, node.Env...) // the user's DDS settings stay out
	if node.Stack == FastDDS && node.FastDDSXML != "" {
		file := filepath.Join(n.Dir, fmt.Sprintf("profiles-%d.xml", p.ID))
		n.check(os.WriteFile(file, []byte("<profiles>"+node.FastDDSXML+"</profiles>"), 0o644), "write the profiles")
		cmd.Env = append(cmd.Env, "FASTRTPS_DEFAULT_PROFILES_FILE="+file, "FASTDDS_DEFAULT_PROFILES_FILE="+file)
	}
	cmd.Dir = n.Dir
	cmd.Stdout = (*eventStream)(p)
	p.stdin, err = cmd.StdinPipe()
	n.check(err, "make a pipe")
	p.mu.Lock() // events may come before Start returns
	func() {
		defer p.mu.Unlock()
		p.Process = h.Start(cmd)
	}()
	n.t.Cleanup(func() { p.review(h) })
	p.await(startTimeout, "start", func() bool { return p.ready })
	return p
}

// Close makes the node leave its domain in good order. Kill is the other way.
func (p *Peer) Close() {
	p.net.t.Helper()
	p.Quit()
	p.Wait(startTimeout)
}

// Quit is Close without the wait.
func (p *Peer) Quit() { p.stdin.Close() }

// Leave makes the node leave in good order straight after the last of the
// commands that it has been given. It returns at once; Wait sees the exit.
func (p *Peer) Leave() {
	p.net.t.Helper()
	_, err := io.WriteString(p.stdin, "leave\n")
	p.net.check(err, "command "+string(p.node.Stack))
}

// Matched returns how many remote endpoints match the topic now, and how many
// have been lost.
func (p *Peer) Matched(topic Topic) (now, lost int) {
	p.net.t.Helper()
	i := position(slices.Concat(p.node.Pub, p.node.Sub), topic.Name)
	e := p.snapshot(p.found(i, "use", topic))
	return e.matched, e.unmatched
}

func (p *Peer) found(index int, verb string, topic Topic) int {
	p.net.t.Helper()
	if index < 0 {
		p.net.t.Fatalf("node %d does not %s %s", p.ID, verb, topic.Name)
	}
	return index
}

// snapshot copies an endpoint. Its slices only grow, so they are safe to read.
func (p *Peer) snapshot(index int) endpoint {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.endpoints[index]
}

// await fails unless done, which is called with the lock held, becomes true.
func (p *Peer) await(timeout time.Duration, what string, done func() bool) {
	p.net.t.Helper()
	p.net.Eventually(timeout, string(p.node.Stack)+" to "+what, func() bool {
		p.mu.Lock()
		defer p.mu.Unlock()
		if !p.Running() && !done() {
			p.net.t.Fatalf("%s ended (%v) before it could %s", p.node.Stack, p.cmd.ProcessState, what)
		}
		return done()
	})
}

func (p *Peer) review(h *Host) {
	p.Kill()
	for i, topic := range p.node.Sub {
		samples := p.snapshot(len(p.node.Pub) + i).samples
		if bad := slices.IndexFunc(samples, func(s Sample) bool { return !s.Intact }); bad >= 0 {
			p.net.t.Errorf("%s on %s received a corrupt sample of %s: %+v", p.node.Stack, h.Name, topic.Name, samples[bad])
		}
	}
	if log := p.Stderr(); log != "" && p.net.t.Failed() {
		p.net.t.Logf("log of %s on %s:\n%s", p.node.Stack, h.Name, tail(log))
	}
}

// eventStream takes a peer's standard output.
type eventStream Peer

func (s *eventStream) Write(b []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.partial = append(s.partial, b...)
	for {
		line, rest, whole := bytes.Cut(s.partial, []byte("\n"))
		if !whole {
			return len(b), nil
		}
		s.partial = rest
		s.record(line)
	}
}

func (s *eventStream) record(line []byte) {
	var event struct {
		Event           string
		Topic, Count    int
		Alive, NotAlive int
		OK              bool
		Took            time.Duration
		Sample
	}
	if json.Unmarshal(line, &event) != nil {
		_, _ = s.stderr.Write(append(slices.Clip(line), '\n')) // Fast DDS logs to stdout
		return
	}
	e := &s.endpoints[event.Topic]
	switch event.Event {
	case "ready":
		s.ready = true
	case "match":
		e.unmatched += max(0, e.matched-event.Count)
		e.matched = event.Count
	case "liveliness":
		e.liveliness = append(e.liveliness, LivelinessChange{At: event.At, Alive: event.Alive, NotAlive: event.NotAlive})
	case "done":
		e.pending--
		e.ok = event.OK
	case "write":
		e.writes = append(e.writes, Write{Seq: event.Seq, Key: event.Key, At: event.At, Took: event.Took})
	case "sample":
		e.samples = append(e.samples, event.Sample)
	case "warm":
		e.warmedBy = append(e.warmedBy, event.Publisher)
	case "dispose":
		e.disposed = append(e.disposed, event.Key)
	}
}
