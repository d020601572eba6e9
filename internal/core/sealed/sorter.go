// Package sealed sorts datagrams that must leave as they are, as under DDS
// Security: whose each is, and where samples begin and end. It holds no keys, and
// goes by what each protection leaves in sight:
//
//	signed, or only payloads encrypted   every header                     readable.go
//	submessages encrypted                each endpoint's key id, lengths  submessages.go
//	messages encrypted                   the participant, one length      messages.go
//
// Readers check neither the order nor the count of what they decrypt, so a sealed
// datagram may be delayed or dropped like any other. Nothing may be added to it or
// taken out, and no GAP or heartbeat can be made for its writer.
package sealed

import (
	"net/netip"
	"time"

	"github.com/shaperd/shaperd/internal/core/dialect"
	"github.com/shaperd/shaperd/internal/core/intake"
	"github.com/shaperd/shaperd/rtps"
)

// A Role is what a datagram is to the queue that it joins.
type Role uint8

// The roles.
const (
	// Unsorted is a datagram of which nothing can be told.
	Unsorted Role = iota
	// Urgent is discovery, key exchange or a reader's answer, which waits for nothing.
	Urgent
	// Aside is heartbeats, GAPs or a mixture. It is never dropped, and must not
	// overtake what its writers have queued.
	Aside
	// Farewell is the withdrawal of a writer, which must overtake nothing of its participant's.
	Farewell
	// Begins is the first datagram of a sample or of a repair, and Continues a later one.
	Begins
	Continues
)

// An Origin is why a writer sent data.
type Origin uint8

// The origins.
const (
	Written Origin = iota // it is new, or cannot be told from what is
	Resent                // a whole sample that a reader asked for
	Repair                // part of one
)

// A Mark is what a datagram shows of itself and of its stream.
type Mark struct {
	Role   Role
	Origin Origin
	// Writer is its writer, or an alias if that is hidden.
	Writer rtps.GUID
	// Others are the further writers of an Aside, until the next Sort.
	Others []rtps.GUID
	// Samples is how many begin in it.
	Samples int
	// Precious says that it may hold something else than a value that a newer replaces.
	Precious bool
	// Piece is which data it holds, if that shows.
	Piece Piece
	// Tail, unless 0, says that it ends a sample of several datagrams, by a length
	// that the writer's repairs of that sample end with too.
	Tail int
	// Excess is how many datagrams at the start of what it ends are a repair with no tail.
	Excess int
	Traits
}

// A Piece is the first data in a datagram, and how far its data goes.
type Piece struct {
	Seq, LastSeq int64
	From, To     int64 // bytes of Seq and of LastSeq
	Reader       rtps.GUID
}

// Covers reports whether p holds all that o does, for the same reader.
func (p Piece) Covers(o Piece) bool {
	return o.Seq != 0 && p.Seq == o.Seq && p.LastSeq == p.Seq && o.LastSeq == o.Seq && p.From <= o.From && o.To <= p.To &&
		(p.Reader.Prefix == rtps.Prefix{} || p.Reader.Prefix == o.Reader.Prefix) && (p.Reader.Entity == 0 || p.Reader.Entity == o.Reader.Entity)
}

// Traits are what a stream has shown so far.
type Traits struct {
	// Hidden says that its headers are encrypted.
	Hidden bool
	// Discovery says that it seems to belong to a writer of secure discovery.
	Discovery bool
	// Reliable says that its writer sends heartbeats, or may.
	Reliable bool
	// Answered says that a reader has asked the writer for something.
	Answered bool
	// Disguised says that samples which are sent again look like new ones.
	Disguised bool
	// History is what its heartbeats say of its history, where only their lengths show.
	History History
	// Oldest is the first sample that the writer still has, if its heartbeats show.
	Oldest int64
}

// The kinds of entity in the aliases of hidden writers, which RTPS leaves unused.
const (
	keyKind   = 0x3f
	classKind = 0x3e
)

const (
	// maxTracks is the roster's limit on streams.
	maxTracks = 32768
	// A track is kept for long, as a reader may answer only once, when it matches.
	trackIdleTime   = time.Hour
	crowdedIdleTime = 3 * time.Second
	// backToBack is the longest pause between datagrams that one call has sent. The
	// data path may nap for most of it.
	backToBack = 2 * time.Millisecond
)

type trackKey struct {
	writer rtps.GUID
	dst    netip.AddrPort
}

// A track is what is remembered of one stream.
type track struct {
	Traits
	used     time.Duration
	resentAt time.Duration
	beats    beats
	numbers  numbers
	train    train
	lengths  *lengths // of a participant that encrypts whole messages
}

// A Sorter sorts the datagrams of one port. The zero value is ready.
type Sorter struct {
	tracks map[trackKey]*track
	others []rtps.GUID
	spare  track // for what does not fit the table
}

// Sort returns what an outbound datagram is.
func (s *Sorter) Sort(now time.Duration, d *intake.Datagram) Mark {
	s.others = s.others[:0]
	switch {
	case len(d.Ciphers) > 0 && d.Ciphers[0].Message:
		return s.sortMessage(now, d)
	case len(d.Ciphers) > 0:
		return s.sortSubmessages(now, d)
	case d.Content.Has(intake.User):
		return s.sortReadable(now, d)
	case d.Content.Has(intake.Goodbye):
		return Mark{Role: Farewell}
	case d.Content != 0:
		return Mark{Role: Urgent}
	}
	return Mark{}
}

func (s *Sorter) track(now time.Duration, writer rtps.GUID, d *intake.Datagram) *track {
	key := trackKey{writer, d.Route.Dst}
	t := s.tracks[key]
	switch {
	case t != nil:
	case len(s.tracks) >= maxTracks:
		s.spare = track{}
		t = &s.spare
	default:
		if s.tracks == nil {
			s.tracks = map[trackKey]*track{}
		}
		t = &track{}
		s.tracks[key] = t
	}
	t.used = now
	return t
}

// Sweep forgets streams that are idle.
func (s *Sorter) Sweep(now time.Duration) {
	idle := trackIdleTime
	if len(s.tracks) > maxTracks/8 {
		idle = crowdedIdleTime
	}
	for key, t := range s.tracks {
		if now-t.used > idle {
			delete(s.tracks, key)
		}
	}
}

// resend marks data from a writer that sends large samples again piece by piece.
func (t *track) resend(now time.Duration, m *Mark, whole bool) {
	if m.Role, m.Origin, t.Answered = Begins, Resent, true; whole {
		return
	}
	if m.Origin = Repair; now-t.resentAt <= backToBack {
		m.Role = Continues
	}
	t.resentAt = now
}

func habits(d *intake.Datagram) *dialect.Dialect { return dialect.Of(d.Header.Vendor) }
