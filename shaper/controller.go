package shaper

import (
	"slices"
	"time"
)

// A Controller holds its flows to a token bucket: one for each destination, or one for all.
type Controller struct {
	s      *Scheduler
	params Params
	// common is the bucket of all destinations if the scope is Shared. Otherwise
	// nothing draws on it, and it shows how a new destination's bucket stands.
	common   bucket
	accounts []*account
	closed   bool
}

// NewController adds a controller. Unless its period is Infinite, its first
// replenishment is at now, and the others follow on that grid.
func (s *Scheduler) NewController(now time.Duration, p Params) (*Controller, error) {
	if err := p.Validate(); err != nil {
		return nil, err
	}
	return s.newController(now, p), nil
}

func (s *Scheduler) newController(now time.Duration, p Params) *Controller {
	s.advance(now)
	c := &Controller{s: s, params: p}
	c.common.init(c, nil)
	c.common.adopt(&Params{Period: Infinite})
	return c
}

// Params returns the parameters in force.
func (c *Controller) Params() Params { return c.params }

// Set changes the parameters. Flows keep their place, and buckets their tokens
// as far as the new parameters allow. On an error nothing changes.
func (c *Controller) Set(now time.Duration, p Params) error {
	if err := p.Validate(); err != nil || p == c.params {
		return err
	}
	c.s.advance(now)
	c.eachBucket((*bucket).catchUp)
	c.eachFlow(func(f *Flow) {
		f.covered = f.covered && !f.account.bucket.limitless()
		f.unqueue()
	})
	old := c.params
	c.params = p
	if old.Scope != p.Scope {
		c.rescope()
	}
	c.eachBucket(func(b *bucket) { b.adopt(&old) })
	c.eachFlow((*Flow).enqueue)
	c.eachBucket(func(b *bucket) {
		b.catchUp()
		b.refresh()
	})
	return nil
}

// rescope moves every account to the other kind of bucket. Merged buckets stand as the emptiest did.
func (c *Controller) rescope() {
	for _, a := range c.accounts {
		c.s.timers.stop(&a.bucket.timer)
		if c.params.Scope == Shared {
			c.common.tokens = min(c.common.tokens, a.own.tokens)
			c.common.leakDue = c.common.leakDue || a.own.leakDue
		}
		a.chooseBucket()
	}
}

func (a *account) chooseBucket() {
	common := &a.c.common
	if a.bucket = common; a.c.params.Scope == PerDestination {
		a.bucket = &a.own
		a.own.tokens, a.own.next, a.own.leakDue = common.tokens, common.next, common.leakDue
	}
}

// adopt carries a bucket over from old parameters to its controller's present ones.
func (b *bucket) adopt(old *Params) {
	now, p := b.c.s.now, &b.c.params
	// A bucket that had no rhythm, or no count worth keeping, starts afresh.
	restart := old.Period == Infinite || b.tokens == endless || p.bottomless() && p.TokensLeaked != Unlimited
	switch {
	case b.tokens == endless && p.bottomless() && p.TokensLeaked == old.TokensLeaked && p.Period == old.Period:
	case b.tokens == endless:
		b.tokens = 0
	case p.TokensLeaked == Unlimited && old.TokensLeaked != Unlimited:
		b.tokens = min(b.tokens, 0)
	default:
		b.tokens = min(b.tokens, p.capacity())
	}
	if p.batched() { // a batch token is spent whole and at once, so it knows no debt and no late leak
		if b.tokens = max(b.tokens, 0); b.leakDue {
			b.tokens, b.leakDue = b.tokens.leaked(p), false
		}
	}
	switch {
	case p.Period == 0:
		b.tokens, b.next, b.leakDue = endless, Never, false
	case p.Period == Infinite:
		b.next = Never
	case restart:
		b.next = now
	default:
		b.next = min(b.next, satAdd(now, p.Period))
	}
}

// Trigger replenishes each bucket once, and leaves the periodic replenishments where they were.
func (c *Controller) Trigger(now time.Duration) {
	c.s.advance(now)
	if c.params.Period == 0 {
		return
	}
	c.eachBucket(func(b *bucket) {
		b.catchUp()
		b.replenish(c.s.now, 1)
		b.refresh()
	})
}

// Tokens returns what d's bucket holds: Unlimited, or a count that is 0 while
// the bucket is in debt. A nil d stands for a new destination.
func (c *Controller) Tokens(now time.Duration, d *Destination) int64 {
	c.s.advance(now)
	b := &c.common
	if d != nil {
		if a := d.account(c); a != nil {
			b = a.bucket
		}
	}
	b.catchUp()
	b.refresh()
	if b.tokens == endless {
		return c.params.MaxTokens // only a period of 0 makes a capped bucket endless
	}
	return int64(max(0, b.tokens))
}

// Close removes the controller. Flows that still use it carry on with none.
func (c *Controller) Close() {
	c.closed = true
	c.eachFlow(func(f *Flow) { f.Set(c.s.now, f.opts) })
	for len(c.accounts) > 0 {
		c.forget(c.accounts[len(c.accounts)-1])
	}
}

func (c *Controller) open(d *Destination) *account {
	a := d.account(c)
	if a == nil {
		a = &account{c: c, dest: d}
		a.inBucket.owner = a
		a.own.init(c, a)
		a.chooseBucket()
		c.accounts, d.accounts = append(c.accounts, a), append(d.accounts, a)
	}
	return a
}

// forget drops an account that has no flows. Its destination may come back as
// a new one, so new ones must not start with more than it had.
func (c *Controller) forget(a *account) {
	if a.bucket == &a.own {
		a.own.catchUp()
		c.common.catchUp()
		c.common.tokens = min(c.common.tokens, max(0, a.own.tokens))
	}
	c.accounts, a.dest.accounts = without(c.accounts, a), without(a.dest.accounts, a)
}

func (c *Controller) eachBucket(do func(*bucket)) {
	do(&c.common)
	if c.params.Scope == PerDestination {
		for _, a := range c.accounts {
			do(&a.own)
		}
	}
}

func (c *Controller) eachFlow(do func(*Flow)) {
	for _, a := range c.accounts {
		for _, f := range a.dest.flows {
			if f.account == a {
				do(f)
			}
		}
	}
}

func without[T comparable](s []T, v T) []T {
	if i := slices.Index(s, v); i >= 0 {
		return slices.Delete(s, i, i+1)
	}
	return s
}
