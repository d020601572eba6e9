package poll

import (
	"net/netip"
	"time"

	"github.com/shaperd/shaperd/rtps"
)

// A camera writes an image and its camera_info one after the other, and their
// subscriber pairs them by stamp. Thinned apart, they would hardly ever pair. So
// the first topic of a cohort to write in a tick leads, and those that keep its
// rhythm take over its verdict. Topics with a rhythm of their own decide alone.

const (
	maxCohorts = 1 << 14
	maxLeaders = 64 // in one cohort
)

// A cohort is the topics of one rule and one participant, toward one subscriber.
type cohort struct {
	leads []lead // the latest of each leader
	ticks uint64 // counts leads
	used  time.Duration
}

type cohortKey struct {
	group       string
	participant rtps.Prefix
	subscriber  netip.Addr
}

// A lead is a verdict that others may take over.
type lead struct {
	by      *flow
	tick    uint64
	at, gap time.Duration // gap is since the leader's sample before; 0 if none
	limits  limits
	verdict Verdict
	after   thinning
}

// member is a flow's place in its cohort.
type member struct {
	tick   uint64        // the last that it led or followed; 0 before its first sample
	at     time.Duration // of its last sample
	leader *flow         // whom it last followed; nil if it led
	lag    time.Duration // behind the leader, smoothed
	period time.Duration // the longest recent gap between its samples
}

func (t *Table) thinInCohort(now time.Duration, k Key, group string, f *flow, l limits) Verdict {
	key := cohortKey{group, k.Publisher.Prefix, host(k.Subscriber)}
	c := t.cohorts[key]
	if group == "" || l.none() || c == nil && len(t.cohorts) >= maxCohorts {
		return f.thin(now, l)
	}
	if c == nil {
		c = &cohort{}
		t.cohorts[key] = c
	}
	c.used = now
	m := &f.member
	var gap time.Duration
	if m.tick != 0 {
		gap = now - m.at
	}
	m.at, m.period = now, max(gap, m.period-m.period/8)
	for i := range c.leads {
		if d := &c.leads[i]; d.by != f && d.limits == l && m.follows(now, gap, d) {
			f.thinning = d.after
			return d.verdict
		}
	}
	c.ticks++
	m.tick, m.leader = c.ticks, nil
	verdict := f.thin(now, l)
	c.record(lead{f, c.ticks, now, gap, l, verdict, f.thinning})
	return verdict
}

// follows reports whether a sample that came at now, gap after the one before,
// was written together with the lead's. If so, the member takes its tick.
func (m *member) follows(now, gap time.Duration, d *lead) bool {
	lag, period := now-d.at, max(gap, d.gap)
	average := lag
	switch {
	case d.tick <= m.tick:
		return false
	case m.leader == d.by:
		// A write that the publisher's scheduler delays does not part them, nor
		// does the rush with which it then catches up.
		period = max(period, m.period)
		average = m.lag + (lag-m.lag)/4
	case gap != 0 && d.gap != 0 && (gap-d.gap).Abs() > period/8:
		return false
	}
	if average >= period/2 {
		return false
	}
	m.tick, m.leader, m.lag = d.tick, d.by, average
	return true
}

// record replaces the leader's last lead or, in a full cohort, the oldest.
func (c *cohort) record(d lead) {
	oldest := 0
	for i := range c.leads {
		if c.leads[i].by == d.by {
			c.leads[i] = d
			return
		}
		if c.leads[i].tick < c.leads[oldest].tick {
			oldest = i
		}
	}
	if len(c.leads) < maxLeaders {
		c.leads = append(c.leads, d)
	} else {
		c.leads[oldest] = d
	}
}
