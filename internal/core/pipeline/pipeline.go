// Package pipeline shapes the traffic of one port.
//
// A turn of the pipeline reads what has arrived, sends what the scheduler
// allows, and then tidies the streams that it touched:
//
//	outbound.go  sorts each datagram into discovery, opaque and user traffic
//	admit.go     asks the poll table about each new sample; filter.go sets the gate
//	defer.go     keeps a refused sample that may be the last
//	enqueue.go   gathers a sample's bytes, and queues it on a stream
//	express.go   or sends a small one at once, if nothing is in its way
//	plan.go      chooses the size that a sample is cut to, once and for all
//	transmit.go  fills packets from the streams that the scheduler picks
//	announce.go  lets heartbeats and GAPs follow the data that they speak of
//	repair.go    answers readers' NACKs from the samples that are still held
//	shed.go      drops whole samples by rule or on a congested link
//
// A stream is one writer's traffic to one address and port. A sample belongs to
// its writer, and has a delivery on each stream that carries it.
//
// One goroutine, in Run, owns all of this. Others reach it through Do.
package pipeline

import (
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/internal/core/discovery"
	"github.com/shaperd/shaperd/internal/core/follow"
	"github.com/shaperd/shaperd/internal/core/policy"
	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/poll"
	"github.com/shaperd/shaperd/rtps"
	"github.com/shaperd/shaperd/shaper"
)

// The stated limits of one port. What lies past one is refused and counted.
const (
	maxSampleSize       = 256 << 20
	maxWriters          = 8192
	maxDestinations     = 1024
	maxStreams          = 32768
	maxStreamsPerWriter = 1024
	maxReadersPerWriter = 1024
)

// A turn reads and sends at most so many packets, so that neither starves.
const (
	readsPerTurn   = 128
	sendsPerTurn   = 192
	longestReceive = 20 * time.Millisecond
)

// Directory is what the pipeline needs of discovery.Table.
type Directory interface {
	Observe(now time.Duration, src, dst netip.AddrPort, payload []byte, inbound bool)
	Alive(now time.Duration, participant rtps.Prefix)
	Wanted(now time.Duration, guid rtps.GUID, src, dst netip.AddrPort, inbound bool)
	Version() uint64
	Writer(rtps.GUID) (discovery.Endpoint, bool)
	Reader(rtps.GUID) (discovery.Endpoint, bool)
	Readers(writer rtps.GUID) []discovery.Endpoint
	Gone(rtps.GUID) bool
}

// Options are the parts of a pipeline that last as long as it does.
type Options struct {
	Port      packet.Port
	Directory Directory
	Polls     *poll.Table
	Observe   bool // count, and send nothing
	Clock     func() time.Duration
	Log       *slog.Logger
}

// A Pipeline shapes the traffic of one port.
type Pipeline struct {
	Options
	settings Settings
	link     packet.Link
	ledger   packet.Ledger
	gate     packet.Gate
	requests chan func()
	stopped  chan struct{}

	sched       *shaper.Scheduler
	follow      *follow.Link // nil at a fixed rate
	controllers map[string]*shaper.Controller

	writers      map[rtps.GUID]*writer
	destinations map[netip.Addr]*destination
	streams      map[streamKey]*stream
	topics       map[string]*topic
	neighbours   map[netip.Addr][6]byte // the link address that each host was heard from
	tags         tagTable
	// control and opaque stand in as the writers of traffic that has none.
	control, opaque *writer

	store
	outbound, inbound *fragment.Reassembler
	parking           parking
	departures        map[rtps.GUID]*departure
	goodbyes          int // datagrams in them
	dirty             []*stream
	timers            timerHeap

	packer       fragment.Packer
	express      express
	packedData   bool      // the open packet holds more than GAPs
	contributors []*stream // to the open packet
	relayed      courier   // discovery and acknowledgements, repacked
	announced    courier   // heartbeats and GAPs
	scratch      []byte
	view         []policy.Sample
	ipID         uint32
	arrivals     uint64 // counts submessages, to order those of one turn

	meter            meter
	opaqueCount      uint64
	readCount        uint64
	pollVersion      uint64
	directoryVersion uint64
	started          time.Duration // or when diverting resumed after a lapse
	renewed          time.Duration
	swept            time.Duration
	pacing           bool // the last turn sent, and left more for the scheduler to release
	unread           bool // the last turn left frames to read
	draining         bool
	released         bool
}

// New returns a pipeline that diverts nothing until its first turn.
func New(o Options, s Settings) (*Pipeline, error) {
	now := o.Clock()
	p := &Pipeline{
		Options: o, link: o.Port.Link(), ledger: o.Port.Ledger(), gate: o.Port.Gate(),
		requests: make(chan func(), 16), stopped: make(chan struct{}),
		sched: shaper.New(shaper.Rate{}), controllers: map[string]*shaper.Controller{},
		writers: map[rtps.GUID]*writer{}, destinations: map[netip.Addr]*destination{},
		streams: map[streamKey]*stream{}, topics: map[string]*topic{}, neighbours: map[netip.Addr][6]byte{},
		departures: map[rtps.GUID]*departure{}, scratch: make([]byte, 0, maxMessage), ipID: rand.Uint32(),
		started: now, renewed: -packet.RenewEvery, swept: now,
	}
	p.control = &writer{guid: rtps.GUID{Entity: rtps.EntityParticipant}, standIn: true, verbatim: true, topic: &topic{}}
	p.opaque = &writer{standIn: true, verbatim: true, topic: p.topic("")}
	if err := p.Configure(s); err != nil {
		return nil, err
	}
	p.inherit(now)
	return p, nil
}

// turn does what is due, and returns when the next turn is.
func (p *Pipeline) turn() time.Duration {
	now := p.Clock()
	if now-p.renewed >= packet.RenewEvery {
		p.tick(now)
	}
	p.followPolls(now)
	before := p.meter.SentBytes
	p.unpark(now)
	p.unread = p.receive(now)
	p.endExpress(now)

	now = p.Clock()
	p.followDiscovery(now)
	goodbye := p.sayGoodbyes(now)
	for s := p.timers.due(now); s != nil; s = p.timers.due(now) {
		p.touch(s)
	}
	for i := 0; i < len(p.dirty); i++ {
		p.release(now, p.dirty[i])
		p.schedule(now, p.dirty[i])
	}
	sent := p.meter.SentBytes
	heldUntil := p.transmit(now)
	if p.meter.SentBytes > before {
		now = p.Clock()
		p.sched.Left(now, int(p.meter.SentBytes-before))
	}
	p.settle(now)

	next := min(p.renewed+packet.RenewEvery, p.timers.next(), p.pace(now), p.parking.next(now), goodbye)
	p.pacing = false
	switch {
	case p.unread || len(p.dirty) > 0:
		return now
	case heldUntil > now:
		return min(next, heldUntil)
	}
	wake := p.sched.Wake(now)
	p.pacing = wake <= next && p.meter.SentBytes > sent
	return min(next, wake)
}

// touch notes that a stream has changed, so that this turn looks at it.
func (p *Pipeline) touch(s *stream) {
	if !s.dirty {
		s.dirty = true
		p.dirty = append(p.dirty, s)
	}
}

// settle tidies the touched streams. Any that this touches wait a turn.
func (p *Pipeline) settle(now time.Duration) {
	n := len(p.dirty)
	for i := range n {
		s := p.dirty[i]
		if s.closed {
			continue
		}
		p.shed(now, s)
		p.schedule(now, s)
		p.announce(now, s, nil)
		p.assert(now, s)
		p.timers.bringForward(s, s.deadline(now))
		if s.parcels.len()+s.repairs.len()+s.queue.len() > 0 && s.dest.path != nil && s.controller == nil {
			s.dest.path.Waiting(now)
		}
		s.dirty = false
	}
	rest := copy(p.dirty, p.dirty[n:])
	clear(p.dirty[rest:])
	p.dirty = p.dirty[:rest]
}
