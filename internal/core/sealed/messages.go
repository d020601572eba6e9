package sealed

import (
	"time"

	"github.com/shaperd/shaperd/internal/core/intake"
	"github.com/shaperd/shaperd/rtps"
)

// Where whole messages are encrypted, a participant's writers cannot be told apart.
// Its datagrams are sorted into classes by their lengths, and each class counts as one writer.
const (
	smallClass     = iota // of one packet, which is where secure discovery and commands are
	mediumClass           // larger ones that keep their length, beside still larger
	largeClass            // fragments, and all else
	discoveryClass        // what goes to a port of discovery
)

const (
	largestSmall = 1200
	// The lengths of what a message holds, beside its data.
	infoSource, infoDest, heartbeat = 24, 16, 32
	// What sealing adds to a payload, and to a submessage.
	payloadSeal, submessageSeal = 44, 56
)

func classAlias(d *intake.Datagram, n int) rtps.GUID {
	return rtps.GUID{Prefix: d.Header.Prefix, Entity: rtps.EntityID(n)<<8 | classKind}
}

func (s *Sorter) sortMessage(now time.Duration, d *intake.Datagram) Mark {
	length, vendor := d.Ciphers[0].Length, habits(d)
	m := Mark{Role: Begins, Writer: classAlias(d, largeClass), Samples: 1}
	t := s.track(now, m.Writer, d)
	if t.lengths == nil {
		t.lengths = &lengths{}
	}
	m.Traits = Traits{Hidden: true, Reliable: true, Disguised: !vendor.Security.DirectsOnlyRepairs}
	// A small message may be discovery, whatever it seems to be.
	m.Precious = length <= largestSmall
	// A late fragment of the sample that has just ended would be lost anywhere else.
	amid := t.train.open(now) || t.train.usual > 0 && now-t.train.at <= backToBack
	switch fragment := int(vendor.Writer.RepairFragment); {
	case length == vendor.Security.WithdrawalMessage, toDiscoveryPort(d) && withdraws(length, vendor.Security.WithdrawalMessage):
		m.Role = Farewell
	case toDiscoveryPort(d):
		m.Writer, m.Discovery = classAlias(d, discoveryClass), true
	case onlyHeartbeats(length):
		m.Role = Aside
		for n := range largeClass {
			s.noteOther(classAlias(d, n))
		}
		m.Others = s.others
	case fragment > 0 && oneFragment(length, fragment) && t.train.full > length+fullSlack && !t.lengths.familiar(now, length):
		t.resend(now, &m, false)
	case length > largestSmall && !t.isBystander(now, length), amid && !t.lengths.familiar(now, length):
		if !amid {
			t.lengths.note(now, length)
		}
		t.train.add(now, &m, length, length, fullSlack)
		if t.train.count > 0 && fragment > 0 { // it is full, so it is not a tail
			t.Reliable = !bareFragments(length, fragment, m.Role == Begins)
		}
		if m.Reliable = t.Reliable || fragment == 0 || t.train.usual == 0; m.Role == Continues {
			m.Samples = 0
		}
	default:
		if !amid {
			t.lengths.note(now, length)
		}
		if length > largestSmall {
			m.Writer = classAlias(d, mediumClass)
		} else {
			m.Writer, m.Precious = classAlias(d, smallClass), !t.lengths.familiar(now, length)
		}
	}
	if vendor.Writer.BeatsWhenFull && (m.Role == Begins || m.Role == Continues) {
		m.History = s.track(now, m.Writer, d).beats.message(length)
	}
	return m
}

// isBystander reports whether a length is that of another topic than the one with
// the largest samples. One topic's samples must stay in one class, however they vary.
func (t *track) isBystander(now time.Duration, length int) bool {
	return length < t.train.full/2 && t.lengths.familiar(now, length) && !t.train.isTail(length)
}

// onlyHeartbeats reports whether a message has the length of a few heartbeats or short GAPs.
func onlyHeartbeats(length int) bool {
	const most = 4
	for _, each := range [...]int{heartbeat, heartbeat + submessageSeal} {
		for _, n := range [...]int{length - infoSource, length - infoSource - infoDest} {
			if n > 0 && n%each == 0 && n/each <= most {
				return true
			}
		}
	}
	return length <= infoSource+infoDest+longestControl
}

// withdraws reports whether a message has the length of a withdrawal, which is usual
// but for an INFO_DST or a heartbeat.
func withdraws(length, usual int) bool {
	switch length - usual {
	case 0, -infoDest, heartbeat + submessageSeal, heartbeat + submessageSeal - infoDest:
		return usual > 0
	}
	return false
}

// oneFragment reports whether a message has the length of a single fragment for one reader.
func oneFragment(length, fragment int) bool {
	const heartbeatFrag, keyHash = 28, 24
	extra := length - infoSource - infoDest - rtps.DataFragOverhead - fragment
	for _, first := range [...]int{0, rtps.InfoTimeLength, rtps.InfoTimeLength + keyHash} {
		if after := extra - first; after == 0 || after == heartbeatFrag || after == heartbeat {
			return true
		}
	}
	return false
}

// bareFragments reports whether a message has the length of whole fragments with no
// HEARTBEAT_FRAG, so that its writer is not reliable. A sample's first has an INFO_TS too.
func bareFragments(length, fragment int, first bool) bool {
	if first {
		length -= rtps.InfoTimeLength
	}
	extra := (length - infoSource - rtps.DataFragOverhead) % fragment
	return extra == 0 || extra == payloadSeal || extra == submessageSeal || extra == payloadSeal+submessageSeal
}

// lengths are those of messages that have lately come by themselves. One that comes
// amid a sample's fragments is another topic's, and not that sample's tail.
type lengths [32]struct {
	length, count int
	at            time.Duration
}

const lengthMemory = 2 * time.Second

func (l *lengths) note(now time.Duration, length int) {
	oldest := &l[0]
	for i := range l {
		e := &l[i]
		if e.length == length && now-e.at <= lengthMemory {
			e.count, e.at = e.count+1, now
			return
		}
		if e.at < oldest.at {
			oldest = e
		}
	}
	oldest.length, oldest.count, oldest.at = length, 1, now
}

func (l *lengths) familiar(now time.Duration, length int) bool {
	for _, e := range l {
		if e.length == length && now-e.at <= lengthMemory {
			return e.count > 1
		}
	}
	return false
}
