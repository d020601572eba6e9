package pipeline

import (
	"maps"
	"net/netip"
	"slices"
	"time"
)

const (
	sweepEvery = time.Second
	// What has been idle for idleTime is forgotten; after goneTime if discovery
	// says that it has gone, or its table is half full and it has no name.
	idleTime = time.Minute
	goneTime = 3 * time.Second
	// A reader that was cut off may come back with part of a recut sample.
	outageTime = 10 * time.Minute
	// Reading a path's MTU takes a system call or two, so a tick does few.
	pathsPerTick = 4
)

// tick renews the hook's lease, and follows the link.
func (p *Pipeline) tick(now time.Duration) {
	if !p.released && p.Port.Renew(now) && p.renewed >= 0 && !p.Observe {
		// Otherwise the hooks were off, with the interface.
		if pause := p.Clock() - p.renewed; pause > suspectPause {
			p.Log.Warn("the data path was held up, and traffic went by unshaped", "link", p.settings.Interface.Name, "for", pause)
		}
		p.resync(now)
	}
	p.renewed = now
	old := p.link
	if p.link = p.Port.Link(); old.Hook == "" {
		p.started = now
	}
	if p.link.MTU != old.MTU || !slices.Equal(p.link.Neighbours, old.Neighbours) {
		for _, d := range p.destinations {
			d.pathMTU = p.Port.PathMTU(d.addr)
		}
		p.reconfigure(now)
	}
	checks := pathsPerTick
	for _, d := range p.destinations {
		if checks > 0 && d.probedAt+outageTime > now && (d.checked <= d.probedAt || now-d.checked > 5*sweepEvery ||
			now-d.checked >= sweepEvery && d.meter.SentHz > 0) {
			p.checkPath(now, d)
			checks--
		}
	}
	if now-p.swept >= sweepEvery {
		p.sweep(now)
	}
}

// sweep forgets what is idle, and turns counts into rates.
func (p *Pipeline) sweep(now time.Duration) {
	elapsed := now - p.swept
	crowded := len(p.writers) > maxWriters/2 || len(p.streams) > maxStreams/2 || len(p.destinations) > maxDestinations/2
	for _, s := range p.streams {
		idle := now - s.lastUsed
		s.queue.shrink()
		s.parcels.shrink()
		if s.empty() && (idle > idleTime || crowded && !s.writer.named && idle > goneTime) {
			p.closeStream(now, s)
		} else if s.lastUsed >= p.swept && !s.writer.standIn {
			p.want(now, s)
		}
	}
	for _, w := range p.writers {
		p.sweepWriter(now, w, crowded)
	}
	for _, d := range p.destinations {
		if d.meter.sweep(elapsed); len(d.streams) == 0 {
			p.closeDestination(now, d)
		} else {
			p.speedUp(now, d, speedUpEachSweep)
		}
	}
	p.sweepTopics(now, elapsed)
	p.meter.sweep(elapsed)
	p.tidyShelves(now)
	p.pool.Trim()
	p.swept = now
}

// want tells discovery of a writer that it has yet to name, or find a reader of.
func (p *Pipeline) want(now time.Duration, s *stream) {
	if w := s.writer; (!w.named || !s.subscribed) && !w.protected && s.route.Src.IsValid() {
		p.Directory.Wanted(now, w.guid, s.route.Src, s.route.Dst, false)
	}
}

func (p *Pipeline) sweepWriter(now time.Duration, w *writer, crowded bool) {
	idle := now - w.lastHeard
	gone := idle > goneTime && p.Directory.Gone(w.guid)
	if gone || w.parked.len() == 0 && !slices.ContainsFunc(w.streams, func(s *stream) bool { return !s.empty() }) &&
		(idle > outageTime || (idle > idleTime || crowded && !w.named && idle > goneTime) && !p.awaited(w)) {
		p.readers -= len(w.readers)
		p.closeWriter(now, w)
		return
	}
	if w.lastHeard >= p.swept && len(w.streams) > 0 {
		p.Directory.Alive(now, w.guid.Prefix)
	}
	if w.version != p.Directory.Version() {
		p.refresh(now, w)
	}
	w.samples.shrink()
	before := len(w.readers)
	w.readers = slices.DeleteFunc(w.readers, func(r *reader) bool {
		switch {
		case r.lastHeard < p.swept:
			return now-r.lastHeard > outageTime || p.Directory.Gone(r.guid)
		case r.locators == nil && !r.guid.Entity.Builtin():
			p.Directory.Wanted(now, r.guid, r.src, r.dst, true)
		}
		p.Directory.Alive(now, r.guid.Prefix)
		return false
	})
	if len(w.readers) != before {
		p.readers -= before - len(w.readers)
		for _, s := range w.streams {
			s.findReaders()
		}
		p.recount(now, w)
	}
}

// sweepTopics keeps the counts of a topic, and of each of its subscribers,
// while there are streams for them, and the topic's for a while longer.
func (p *Pipeline) sweepTopics(now, elapsed time.Duration) {
	for _, w := range p.writers {
		w.topic.lastUsed = now
	}
	for _, s := range p.streams {
		s.meters[1].live = true
	}
	p.opaque.topic.lastUsed = now
	p.control.topic.sweep(elapsed)
	for name, t := range p.topics {
		if t.sweep(elapsed); now-t.lastUsed > idleTime || t.lastUsed != now && len(p.topics) > maxWriters {
			delete(p.topics, name)
		}
	}
}

func (t *topic) sweep(elapsed time.Duration) {
	t.meter.sweep(elapsed)
	maps.DeleteFunc(t.subscribers, func(_ netip.Addr, m *meter) bool {
		live := m.live
		m.sweep(elapsed)
		m.live = false
		return !live
	})
}
