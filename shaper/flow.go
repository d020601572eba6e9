package shaper

import "time"

// FlowOptions describes a flow.
type FlowOptions struct {
	// Controller must belong to the same Scheduler. With none, only the rates limit the flow.
	Controller *Controller
	// Priority orders flows at the link and in a HighestPriority controller. Higher goes strictly first.
	Priority int
	// LatencyBudget, added to a sample's arrival, is its deadline in an EDF controller.
	// At the link, a destination's flows that have a budget go by deadline, and
	// ahead of those that have none, which keep a quarter of the bytes.
	LatencyBudget time.Duration
	// Urgent flows ignore the three fields above and go before all others, but
	// take no more than half of a rate that others are waiting for.
	Urgent bool
	// Flows with the same non-zero Lane, destination and controller may share a packet.
	Lane uint64
	// Tag is the caller's own.
	Tag int
}

// A Flow stands for one of the caller's queues: one sender's samples for one destination.
type Flow struct {
	// What every packet touches comes first, in 128 bytes: with thousands of
	// flows, cache misses are most of a packet's cost.
	inGroup entry[Flow]
	used    int64  // bytes, on its group's clock
	turn    uint64 // when it last sent
	head    time.Duration
	budget  time.Duration // 0 for none
	tag     int
	took    int32 // bytes in the open packet
	ready   bool
	covered bool // by a batch token
	offered bool // a place in the open packet
	closed  bool
	dest    *Destination
	group   *group
	account *account // nil with no controller
	lane    *lane

	inLane    entry[Flow]
	inAccount entry[Flow]
	tokenTurn uint64 // when it last had a token
	opts      FlowOptions
	index     int // in dest.flows
}

// NewFlow adds an idle flow.
func (s *Scheduler) NewFlow(d *Destination, o FlowOptions) *Flow {
	f := &Flow{dest: d, index: len(d.flows), turn: s.nextTurn()}
	f.tokenTurn = f.turn
	f.inGroup.owner, f.inLane.owner, f.inAccount.owner = f, f, f
	d.flows = append(d.flows, f)
	f.bind(o)
	return f
}

// bind joins what the options name, and then quits what the flow had joined before.
func (f *Flow) bind(o FlowOptions) {
	d, oldGroup, oldLane := f.dest, f.group, f.lane
	f.opts, f.tag, f.budget, f.account = o, o.Tag, max(0, o.LatencyBudget), nil
	if o.Urgent {
		f.budget = 0
	}
	if c := o.controller(); c != nil {
		f.account = c.open(d)
	}
	f.group, f.lane = d.joinGroup(&o), d.joinLane(laneKey{o.Lane, f.account})
	if f.group != oldGroup {
		f.used = f.group.clock - sparseCredit
	}
	if oldGroup != nil {
		d.quitGroup(oldGroup)
		d.quitLane(oldLane)
	}
}

func (o *FlowOptions) controller() *Controller {
	if o.Urgent || o.Controller == nil || o.Controller.closed {
		return nil
	}
	return o.Controller
}

// Set changes the flow's options. If it was ready, it stays so.
func (f *Flow) Set(now time.Duration, o FlowOptions) {
	if f.closed {
		return
	}
	f.dest.s.advance(now)
	old := f.account
	f.catchUp()
	f.unqueue()
	f.bind(o)
	f.covered = f.covered && f.account == old
	f.catchUp()
	f.enqueue()
	if old != nil {
		old.bucket.refresh()
	}
	f.refreshBucket()
}

// Tag returns the Tag of the flow's options.
func (f *Flow) Tag() int { return f.tag }

// Close removes the flow. Later calls on it do nothing.
func (f *Flow) Close(now time.Duration) {
	if f.closed {
		return
	}
	f.Idle(now)
	f.closed = true
	d, n := f.dest, len(f.dest.flows)-1
	d.quitGroup(f.group)
	d.quitLane(f.lane)
	d.flows[n].index = f.index
	d.flows[f.index], d.flows[n] = d.flows[n], nil
	d.flows = d.flows[:n]
}

// Ready says that the flow has something to send, and that the oldest of it
// arrived at head. Call it again whenever head changes.
func (f *Flow) Ready(now, head time.Duration) {
	f.dest.s.advance(now)
	if f.closed || f.ready && f.head == head {
		return
	}
	f.catchUp()
	f.head = head
	switch {
	case !f.ready:
		f.ready = true
		f.dest.ready++
		f.enqueue()
	case f.took > 0: // it is filed when the packet closes
		return
	default:
		f.file()
	}
	f.refreshBucket()
}

// Idle says that the flow has nothing to send. That ends its part in a batch.
func (f *Flow) Idle(now time.Duration) {
	f.dest.s.advance(now)
	if !f.ready {
		return
	}
	f.catchUp()
	f.unqueue()
	f.ready, f.covered = false, false
	f.refreshBucket()
	if f.dest.ready--; f.dest.ready == 0 {
		f.dest.setParked(false)
	}
}

// Released returns the arrival time of the newest sample that the flow may put
// in the open packet. It is Never unless a token has released a batch.
func (f *Flow) Released() time.Duration {
	if a := f.account; a != nil && a.c.params.batched() && !a.bucket.limitless() {
		return a.released
	}
	return Never
}

func (f *Flow) timed() bool { return f.budget > 0 }

func (f *Flow) deadline() int64 { return int64(satAdd(f.head, f.budget)) }
