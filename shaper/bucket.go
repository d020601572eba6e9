package shaper

import "time"

// A bucket holds tokens and decides which flows may ask the link for a turn.
//
// Where a token is a packet, only the front flow may, and it pays when its
// packet is sent. Where a token is a batch, it is spent at once on an account,
// and all of that account's flows may until they reach newer samples.
//
// Replenishment is lazy: catchUp applies what was due, and must come before any
// change to the tokens or to what waits. refresh must come after.
type bucket struct {
	c       *Controller
	only    *account // the one account that draws on it, if it is not the controller's common bucket
	tokens  balance
	next    time.Duration // of the next periodic replenishment
	leakDue bool          // the last replenishment has yet to empty the queue
	ready   int           // flows with something to send
	waiting queue[account]
	front   *Flow
	timer   timer
}

func (b *bucket) init(c *Controller, only *account) {
	b.c, b.only = c, only
	b.timer.init(b.expire)
}

func (b *bucket) expire() {
	b.catchUp()
	if b.c.params.batched() {
		b.releaseWaiting(b.c.s.now)
	}
	b.refresh()
}

// limitless reports whether the bucket can never run out again.
func (b *bucket) limitless() bool {
	p := &b.c.params
	return b.tokens == endless && (p.Period == 0 || p.TokensLeaked != Unlimited)
}

func (b *bucket) catchUp() {
	now, period := b.c.s.now, b.c.params.Period
	if now < b.next || b.next == Never {
		return
	}
	first, n := b.next, int64((now-b.next)/period)+1
	b.next = satAdd(first+time.Duration(n-1)*period, period)
	b.replenish(first, n)
}

// replenish applies n replenishments, a period apart, from the time at.
func (b *bucket) replenish(at time.Duration, n int64) {
	p := &b.c.params
	switch {
	case b.ready == 0 && !b.c.s.packet.owes(b):
		b.tokens = b.tokens.idled(p, n)
	case !p.batched():
		b.tokens, b.leakDue = b.tokens.added(p, n), true
	default:
		// Each of these rounds releases an account, so they are few.
		for ; n > 1 && !b.waiting.empty(); at, n = at+p.Period, n-1 {
			b.replenishBatches(at)
		}
		b.tokens = b.tokens.idled(p, n-1)
		b.replenishBatches(at + time.Duration(n-1)*p.Period)
	}
}

func (b *bucket) replenishBatches(at time.Duration) {
	p := &b.c.params
	b.tokens = b.tokens.added(p, 1)
	b.releaseWaiting(at)
	if p.TokensLeaked == 0 {
		return
	}
	// Behind a batch that the link is still sending there may be newer
	// samples. They are queued too, and get their token before it leaks.
	accounts := b.c.accounts
	if b.only != nil {
		accounts = []*account{b.only}
	}
	for _, a := range accounts {
		if b.tokens > 0 && a.ready > 0 && a.released < at {
			b.tokens = b.tokens.spent(1)
			a.release(at)
		}
	}
	b.tokens = b.tokens.leaked(p)
}

func (b *bucket) releaseWaiting(at time.Duration) {
	for b.tokens > 0 && !b.waiting.empty() {
		b.tokens = b.tokens.spent(1)
		b.waiting.first().owner.release(at)
	}
}

// refresh leaks if the time has come, sends the front flow to the link, and sets the timer.
func (b *bucket) refresh() {
	s, p := b.c.s, &b.c.params
	if b.leakDue && b.ready == 0 && !s.packet.owes(b) {
		b.tokens, b.leakDue = b.tokens.leaked(p), false
	}
	var front *Flow
	due, alarm := Never, Never
	switch first := b.waiting.first(); {
	case first == nil:
	case b.tokens <= 0:
		due, alarm = b.nextToken()
	case p.batched():
		due, alarm = s.now, s.now // left to Next, so that flows that become ready together share a token
	default:
		front = first.owner.waiting.first().owner
	}
	s.timers.set(&b.timer, due, alarm)
	b.setFront(front)
}

func (b *bucket) setFront(f *Flow) {
	if b.front != nil && b.front != f {
		b.front.group.leave(b.front)
	}
	if b.front = f; f != nil {
		f.group.enter(f)
	}
}

// nextToken returns when an empty bucket gets a token, and when to come for it.
// Very short periods that leak nothing are taken several at a time, up to half a bucketful.
func (b *bucket) nextToken() (due, alarm time.Duration) {
	if b.next == Never {
		return Never, Never
	}
	p := &b.c.params
	due = satAdd(b.next, time.Duration(satMul(b.tokens.periodsToToken(p)-1, int64(p.Period))))
	if p.TokensLeaked != 0 {
		return due, due
	}
	periods := min(int64(batchDelay/p.Period), int64(p.capacity())/p.income()/2)
	return due, satAdd(due, time.Duration(max(0, periods-1))*p.Period)
}

// pay charges for a packet that has left.
func (b *bucket) pay(c Cost) {
	switch p := &b.c.params; {
	case p.bytewise():
		b.tokens = b.tokens.spent(clampSize(c.WireBytes))
	case !p.batched() && c.MessageBytes > 0:
		b.tokens = b.tokens.spent((clampSize(c.MessageBytes)-1)/p.BytesPerToken + 1)
	}
}
