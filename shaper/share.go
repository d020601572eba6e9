package shaper

// The link is shared by start-time fair queueing, among destinations and then
// among the flows of each. Every contender has a count of bytes used, and the
// lowest count goes next. A clock follows the lowest count. One that comes back
// from idleness is set no further than sparseCredit behind the clock: enough to
// put a sparse flow ahead of all bulk, and all that pausing can ever gain.
const (
	sparseCredit = fullPacket
	// sparseLead is how far a destination may overdraw its share to let a sparse flow by.
	sparseLead = 3 * fullPacket
)

// A level is all the traffic of one priority, or all urgent traffic.
type level struct {
	priority int
	urgent   bool
	users    int // groups
	clock    int64
	groups   queue[group]
	inLink   entry[level]
}

// priorityRank turns the order round without overflow.
func priorityRank(priority int) int64 { return ^int64(priority) }

func (l *level) first() *group {
	e := l.groups.first()
	l.clock = max(l.clock, e.rank)
	return e.owner
}

// A group is one destination's part of a level.
type group struct {
	level    *level
	dest     *Destination
	users    int // flows
	used     int64
	lastSize int64
	turn     uint64
	clock    int64
	fair     queue[Flow] // flows with no latency budget, by bytes used
	timed    queue[Flow] // flows with one, by deadline
	budgeted precedence  // of timed over fair
	inLevel  entry[group]
}

func (g *group) empty() bool { return g.fair.empty() && g.timed.empty() }

// enter lets f contend for the link, or updates its place.
func (g *group) enter(f *Flow) {
	if f.timed() {
		g.timed.put(&f.inGroup, place{f.deadline(), f.turn})
	} else {
		f.used = max(f.used, g.clock-sparseCredit)
		g.fair.put(&f.inGroup, place{f.used, f.turn})
	}
	g.refresh()
}

func (g *group) leave(f *Flow) {
	if f.timed() {
		g.timed.remove(&f.inGroup)
	} else {
		g.fair.remove(&f.inGroup)
	}
	g.refresh()
}

func (g *group) first() *Flow {
	fair := g.fair.first()
	if timed := g.timed.first(); fair == nil || timed != nil && g.budgeted.holds() {
		return timed.owner
	}
	g.clock = max(g.clock, fair.rank)
	return fair.owner
}

// refresh updates the group's place in its level, and the level's at the link.
func (g *group) refresh() {
	l := g.level
	if g.empty() || g.dest.parked {
		l.groups.remove(&g.inLevel)
	} else {
		g.used = max(g.used, l.clock-sparseCredit)
		rank := g.used
		if fair := g.fair.first(); !g.timed.empty() || fair.rank < g.clock {
			rank -= g.lastSize + sparseLead
		}
		l.groups.put(&g.inLevel, place{rank, g.turn})
	}
	switch levels := &g.dest.s.levels; {
	case l.urgent:
	case l.groups.empty():
		levels.remove(&l.inLink)
	case !l.inLink.queued():
		levels.put(&l.inLink, place{rank: priorityRank(l.priority)})
	}
}

// A precedence lets a favoured class go first without starving the other. It
// is the favoured class's debt, in bytes sent while the other waited.
type precedence int64

const (
	precedenceBurst = 4 * fullPacket
	urgentWeight    = 1 // urgent traffic may take half of a contended link
	budgetWeight    = 3 // flows with a latency budget, three quarters of their destination's share
)

func (p precedence) holds() bool { return p < precedenceBurst }

// record notes a packet. Each byte of the other class earns the favoured one weight bytes.
func (p *precedence) record(favoured, otherWaits bool, bytes, weight int64) {
	if !favoured {
		*p = max(0, *p-precedence(bytes*weight))
	} else if otherWaits && p.holds() {
		*p += precedence(bytes)
	}
}
