package pipeline

import (
	"time"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/rtps"
)

// While the writer's heartbeat is held, the readers hear of progress at most
// every progressEvery, and of none every stallEvery.
const (
	progressEvery = 5 * time.Millisecond
	stallEvery    = 100 * time.Millisecond
)

// An unanswered heartbeat is repeated after twice the usual time for an answer
// and some slack, and then at doubling intervals.
const (
	lossySlack = 4 * time.Millisecond
	cleanSlack = 50 * time.Millisecond // here the reader is more likely just slow
	maxRetries = 4
)

// announcements are the heartbeats and GAPs that a stream has yet to send.
type announcements struct {
	held      []held // oldest first
	hasBeat   bool   // the writer has sent a heartbeat this way
	usedCount int32
	beatAt    time.Duration

	gaps    []heldGap
	owed    fragment.Ranges
	gapsDue bool

	progressed bool  // a sample has left since the last heartbeat
	solicit    bool  // a sample in pieces, or a repair, has: ask what is missing
	awaiting   int64 // the highest such
	// assured is set after a repair so redundant that the next heartbeat has nothing to find.
	assured bool
	askedAt time.Duration
	retryAt time.Duration // when to ask again; 0 if not
	retries int

	// The last heartbeat that ran ahead of the queue, and whether a sample has come since.
	askedWriter time.Duration
	askedUpTo   int64
	unasked     bool

	// A heartbeat whose answer is being timed: the first to speak of timedSeq.
	timedSeq int64
	timedAt  time.Duration // 0 if none
}

// An announcer writes one stream's heartbeats and GAPs: into the open packet
// while they fit, and after that into the control queue.
type announcer struct {
	now          time.Duration
	stream       *stream
	open         *fragment.Packer
	lowestQueued int64
	twice        bool
}

// announce sends what is due on a stream. open, if not nil, is a packet that
// the stream has just added to.
func (p *Pipeline) announce(now time.Duration, s *stream, open *fragment.Packer) {
	if s.retryAt != 0 && now >= s.retryAt {
		s.retryAt = 0
		s.solicit = s.solicit || s.acked() <= s.awaiting
	}
	if now >= s.askedWriter+askWriterEvery && s.wantsWritersWord() {
		p.askWriter(now, s, open)
		open = nil
	}
	if len(s.held)+len(s.gaps) == 0 && !s.gapsDue && !s.solicit || s.parcels.len() > 0 {
		return
	}
	a := announcer{now: now, stream: s, open: open, lowestQueued: s.lowestQueued()}
	repairing := s.repairs.len() > 0
	solicit := s.solicit && !repairing
	a.twice = !repairing && s.acked() <= s.awaiting && s.dest.loss.lossy()
	interim := solicit || now-s.beatAt >= stallEvery || s.progressed && !repairing && now-s.beatAt >= progressEvery
	p.announceGaps(&a, false)

	spoke := false
	for i := 0; i < len(s.held); {
		h := s.held[i]
		switch {
		case h.Last < a.lowestQueued && !repairing:
			if s.held = append(s.held[:i], s.held[i+1:]...); s.assured {
				s.assured = false
				continue
			}
		case s.beatAt == longAgo || interim && s.spareCount():
			i++
		default:
			i++
			continue
		}
		if h.Final = h.Final && !solicit; p.sayHeartbeat(&a, h.dest, h.Heartbeat, s.takeCount()) >= s.awaiting {
			spoke = true
		}
	}
	if solicit {
		if !spoke && (s.spareCount() || p.draining && s.hasBeat && len(s.held) == 0) {
			p.ask(&a)
		}
		s.solicit = false
		p.expectAnswer(now, s)
	}
	p.dispatch(now, &p.announced)
}

// ask sends a heartbeat of our own to each reader that may miss something.
// Cyclone DDS repeats a NACK at once only for one that names it.
func (p *Pipeline) ask(a *announcer) {
	s, w := a.stream, a.stream.writer
	h := rtps.Heartbeat{Writer: w.guid.Entity, First: max(w.first, 1), Last: max(s.highest, s.awaiting, w.first-1)}
	count := s.takeCount()
	if len(s.readers) == 0 {
		p.sayHeartbeat(a, s.peer, h, count)
	}
	for _, r := range s.readers {
		if h.Reader = r.guid.Entity; r.acked <= h.Last {
			p.sayHeartbeat(a, r.guid.Prefix, h, count)
		}
	}
}

// expectAnswer arranges to ask again, in case the question is lost.
func (p *Pipeline) expectAnswer(now time.Duration, s *stream) {
	slack := cleanSlack
	if p.draining || s.dest.loss.lossy() {
		slack = lossySlack
	}
	if s.retries == 0 {
		s.askedAt = now
	}
	if p.draining || s.retries < maxRetries {
		s.retryAt = now + (2*s.dest.answerTime+slack)<<min(s.retries, maxRetries)
		s.retries++
	}
}

// sayHeartbeat sends a heartbeat, clamped, and returns its last sample.
func (p *Pipeline) sayHeartbeat(a *announcer, dest rtps.Prefix, h rtps.Heartbeat, count int32) int64 {
	const longestAnswer = 2 * time.Second
	s := a.stream
	p.announceGaps(a, true)
	s.clamp(a.now, &h, a.lowestQueued)
	h.Count = count
	if a.twice && h.Reader == 0 && len(s.readers) == 1 && !s.silent && !s.route.Dst.Addr().IsMulticast() {
		dest, h.Reader = s.readers[0].guid.Prefix, s.readers[0].guid.Entity // as in ask
	}
	if p.say(a, dest, &h, nil); a.twice {
		p.start(a.now, &p.announced, s.dest, &s.lane, s.limit)
		a.open = nil
		p.say(a, dest, &h, nil)
	}
	s.beatAt, s.progressed = a.now, false
	if !h.Final && h.Last > s.timedSeq && (s.timedAt == 0 || a.now-s.timedAt > longestAnswer) {
		s.timedSeq, s.timedAt = h.Last, a.now
	}
	return h.Last
}

// say writes a heartbeat or a GAP, whichever is not nil.
func (p *Pipeline) say(a *announcer, dest rtps.Prefix, h *rtps.Heartbeat, g *rtps.Gap) {
	put := func(pk *fragment.Packer) bool {
		if h != nil {
			return pk.Heartbeat(dest, h)
		}
		return pk.Gap(dest, g)
	}
	if a.open != nil && put(a.open) {
		return
	}
	a.open = nil
	if c, s := &p.announced, a.stream; c.to == nil || !put(&c.Packer) {
		p.start(a.now, c, s.dest, &s.lane, s.limit)
		put(&c.Packer)
	}
}

// Where only the writer knows which queued samples are stale, a heartbeat tells
// the readers of them all. They ask for each, and the writer answers with a GAP
// for those that it has given up. Cyclone DDS repeats a NACK no more often than this.
const askWriterEvery = 100 * time.Millisecond

func (s *stream) wantsWritersWord() bool {
	keep := s.writer.rule.KeepLatest
	return s.unasked && (s.deferred.len() > 1 || s.queue.len() > 1 && s.overloaded() || keep > 0 && s.queue.len() > keep) &&
		len(s.readers) > 0 && !s.silent && s.beatAt != longAgo && s.contract().NeedsWritersWord()
}

func (p *Pipeline) askWriter(now time.Duration, s *stream, open *fragment.Packer) {
	if !s.spareCount() || s.queue.len() > 0 && s.queue.at(0).started {
		return // a reader that holds part of a sample asks for no later one
	}
	w := s.writer
	a := announcer{now: now, stream: s, open: open, lowestQueued: s.lowestQueued()}
	p.announceGaps(&a, true)
	h := rtps.Heartbeat{Writer: w.guid.Entity, First: max(w.first, 1), Last: s.written, Count: s.takeCount()}
	s.clamp(now, &h, a.lowestQueued)
	h.Last = s.written
	for _, r := range s.readers {
		h.Reader = r.guid.Entity
		p.say(&a, r.guid.Prefix, &h, nil)
	}
	p.dispatch(now, &p.announced)
	s.askedWriter, s.askedUpTo, s.unasked = now, h.Last, false
}

// inFlight reports whether readers ask for a sample only because they heard of
// it before it left: they lack all from it up to the queue.
func (s *stream) inFlight(now time.Duration, seq int64) bool {
	if seq > s.askedUpTo || now-s.sentAt > 2*s.dest.answerTime+cleanSlack {
		return false
	}
	for _, r := range s.readers {
		if from, to := r.missing.Run(seq); from == seq && to > from && to <= min(s.highest, s.askedUpTo, r.missing.Base+rtps.MaxSetBits-1) {
			return false
		}
	}
	return true
}
