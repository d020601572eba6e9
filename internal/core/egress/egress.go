// Package egress puts the backlog on the wire. It tells the scheduler which
// streams are ready, fills packets from those that it picks, and hands them to the
// port. It knows nothing of why a sample is kept.
package egress

import (
	"fmt"
	"hash/maphash"
	"math"
	"math/rand/v2"
	"time"

	"github.com/shaperd/shaperd/internal/core/agenda"
	"github.com/shaperd/shaperd/internal/core/backlog"
	"github.com/shaperd/shaperd/internal/core/list"
	"github.com/shaperd/shaperd/internal/core/meter"
	"github.com/shaperd/shaperd/internal/core/path"
	"github.com/shaperd/shaperd/internal/core/reliability"
	"github.com/shaperd/shaperd/internal/core/roster"
	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/rtps"
	"github.com/shaperd/shaperd/shaper"
)

// Port is what an Egress needs of a packet.Port.
type Port interface {
	Buffer() []byte
	Queue(ip []byte, hop packet.Hop)
	Flush() bool
}

// Parts are what an Egress works with.
type Parts struct {
	Port      Port
	Scheduler *shaper.Scheduler
	Paths     *path.Table
	Roster    *roster.Roster
	Protocol  *reliability.Machine
	Backlog   *backlog.Backlog
	Agenda    *agenda.Agenda
	Meters    *meter.Set
	// KernelFragments says that the port takes datagrams of any size.
	KernelFragments bool
}

// An Egress is the way out of one port.
type Egress struct {
	parts       Parts
	controllers map[string]*shaper.Controller
	limits      map[limitKey]*shaper.Controller
	open        bool // controllers are ignored, before a clean stop
	flows       list.Table[roster.Stream, flow]
	seed        maphash.Seed

	packet    openPacket
	bypass    bypass
	relayed   message // discovery and answers, repacked
	announced message // heartbeats and GAPs
	scratch   []byte
	ipID      uint32
	unsent    int // bytes that the scheduler has charged, and not yet seen leave

	departures map[rtps.GUID]*departure
	goodbyes   int // bytes in them
}

// A flow is a stream's place in the scheduler.
type flow struct {
	*shaper.Flow
	stream  *roster.Stream
	version uint32 // of the stream, when its options were set
	spare   *flow  // the stream's other flow, for spare room; nil until it is needed
	isSpare bool
	free    bool // it was set to wait for no token
}

// New returns an egress with no controllers.
func New(p Parts) *Egress {
	return &Egress{
		parts: p, controllers: map[string]*shaper.Controller{}, departures: map[rtps.GUID]*departure{},
		seed: maphash.MakeSeed(), scratch: make([]byte, 0, roster.MaxMessage), ipID: rand.Uint32(),
	}
}

// SetControllers adds, changes and removes controllers. Their buckets keep what tokens they can.
func (e *Egress) SetControllers(now time.Duration, all map[string]shaper.Params) (err error) {
	for name, params := range all {
		if c := e.controllers[name]; c == nil {
			c, err = e.parts.Scheduler.NewController(now, params)
			e.controllers[name] = c
		} else if c.Params() != params {
			err = c.Set(now, params)
		}
		if err != nil {
			return fmt.Errorf("controller %s: %w", name, err)
		}
	}
	for name, c := range e.controllers {
		if _, ok := all[name]; !ok {
			c.Close()
			delete(e.controllers, name)
		}
	}
	return nil
}

// Controller returns a controller, or nil.
func (e *Egress) Controller(name string) *shaper.Controller { return e.controllers[name] }

// OpenControllers lets all that controllers hold leave.
func (e *Egress) OpenControllers() { e.open = true }

// flow returns a stream's flow, up to date. With free set it waits for no token.
func (e *Egress) flow(now time.Duration, s *roster.Stream, free bool) *flow {
	f := e.flows.Find(s.Handle)
	if free = free || e.open; f != nil && f.version == s.Version() && f.free == free {
		return f
	}
	rule := s.Writer().Rule()
	o := shaper.FlowOptions{
		Urgent: s.Urgent(), Priority: rule.Priority, LatencyBudget: rule.LatencyBudget,
		Lane: maphash.Comparable(e.seed, *s.Envelope()) | 1, Tag: 2 * s.Index(),
	}
	if name, limits := s.Controller(); limits && !free {
		o.Controller = e.controllers[name]
	} else {
		o.Controller = e.limit(s)
	}
	if f == nil {
		f = e.flows.Put(s.Handle, &flow{Flow: e.parts.Scheduler.NewFlow(s.Path().Destination(), o), stream: s})
	} else {
		f.Set(now, o)
	}
	if f.spare != nil {
		f.spare.Set(now, e.spareOptions(s))
	}
	f.version, f.free = s.Version(), free
	return f
}

// CloseStream forgets a stream.
func (e *Egress) CloseStream(now time.Duration, s *roster.Stream) {
	if f := e.flows.Find(s.Handle); f != nil {
		if f.Close(now); f.spare != nil {
			f.spare.Close(now)
		}
		e.flows.Put(s.Handle, nil)
	}
}

// Schedule tells the scheduler whether a stream has anything to send.
func (e *Egress) Schedule(now time.Duration, s *roster.Stream) {
	queues := e.parts.Backlog
	if s.Writer().AwaitsName() {
		return
	}
	if d := queues.NextDatagram(now, s); d != nil {
		// The later IP fragments of a message have been paid for with the first.
		offset, _ := d.Progress()
		e.flow(now, s, offset > 0).Ready(now, d.Arrived())
	} else if entry, _ := queues.Next(now, s); entry != nil {
		e.flow(now, s, false).Ready(now, queues.Oldest(s, entry))
	} else if f := e.flows.Find(s.Handle); f != nil {
		f.Idle(now)
	}
	if entry, _ := queues.NextSpare(now, s); entry != nil {
		e.spareFlow(now, s).Ready(now, entry.Arrived())
	} else if f := e.flows.Find(s.Handle); f != nil && f.spare != nil {
		f.spare.Idle(now)
	}
}

// spareFlow returns the flow by which a stream uses the room that all others leave.
func (e *Egress) spareFlow(now time.Duration, s *roster.Stream) *flow {
	f := e.flows.Find(s.Handle)
	if f == nil || f.version != s.Version() {
		f = e.flow(now, s, f != nil && f.free)
	}
	if f.spare == nil {
		f.spare = &flow{Flow: e.parts.Scheduler.NewFlow(s.Path().Destination(), e.spareOptions(s)), stream: s, isSpare: true}
	}
	return f.spare
}

func (e *Egress) spareOptions(s *roster.Stream) shaper.FlowOptions {
	return shaper.FlowOptions{Controller: e.limit(s), Priority: math.MinInt32, Tag: 2*s.Index() + 1}
}

// flowOf returns the flow that the scheduler has picked.
func (e *Egress) flowOf(picked *shaper.Flow) *flow {
	f := e.flows.At(picked.Tag() / 2)
	if picked != f.Flow {
		return f.spare
	}
	return f
}
