package shaper

import "time"

// An account joins one controller to one destination. It outlives its flows,
// so that closing and opening a flow wins no tokens.
type account struct {
	c        *Controller
	dest     *Destination
	own      bucket
	bucket   *bucket       // own, or the controller's common one
	ready    int           // flows with something to send
	waiting  queue[Flow]   // those that need a token, in the controller's order
	released time.Duration // the last batch covers samples that arrived up to this time
	inBucket entry[account]
}

// file puts a ready flow where it belongs: with the link if a batch covers its
// oldest sample, and otherwise in line for a token.
func (a *account) file(f *Flow) {
	p := &a.c.params
	f.covered = p.batched() && (a.bucket.limitless() || f.covered && f.head <= a.released)
	switch {
	case f.covered:
		a.waiting.remove(&f.inAccount)
		f.contend()
	case p.batched():
		f.withdraw()
		a.waiting.put(&f.inAccount, f.tokenPlace())
	default:
		a.waiting.put(&f.inAccount, f.tokenPlace())
		f.lane.put(f, f.inAccount.place)
	}
	a.refresh()
}

// release spends a batch token on all that had arrived by the time at.
func (a *account) release(at time.Duration) {
	a.released = max(a.released, at)
	for e := a.waiting.first(); e != nil; e = a.waiting.first() {
		f := e.owner
		a.waiting.remove(e)
		a.released = max(a.released, f.head)
		f.covered, f.tokenTurn = true, a.c.s.nextTurn()
		f.contend()
	}
	a.refresh()
}

// refresh lines the account up at its bucket, in the place of its first flow.
// One whose destination cannot take a packet stands aside for the others.
func (a *account) refresh() {
	first := a.waiting.first()
	if first == nil || a.dest.parked && a.bucket != &a.own && !a.c.params.batched() {
		a.bucket.waiting.remove(&a.inBucket)
		return
	}
	a.bucket.waiting.put(&a.inBucket, first.place)
}

// tokenPlace returns the flow's place in its controller's order.
func (f *Flow) tokenPlace() place {
	p := place{turn: f.tokenTurn}
	switch f.account.c.params.Scheduling {
	case EDF:
		p.rank = f.deadline()
	case HighestPriority:
		p.rank = priorityRank(f.opts.Priority)
	case RoundRobin:
	}
	return p
}
